"""The latency benchmark still drives the gateway. Its timings mean nothing at this size."""

from benchmarks.gateway import latency


def test_latency(bootstrap, capsys):
    latency.compare(bootstrap, seconds=0.1, rounds=1, warming=0)
    assert "| Added by HTTP |" in capsys.readouterr().out
