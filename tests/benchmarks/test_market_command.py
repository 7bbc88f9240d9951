"""The market's benchmark still drives workers. Its figures mean nothing at this size."""

import signal

from benchmarks.traffic.log import Log
from benchmarks.worker import market


def test_every_impression_is_judged_also_through_a_restart(bootstrap, monkeypatch):
    monkeypatch.setitem(market.SCENARIOS, "small", (1, True, signal.SIGTERM))
    log = Log(market.busy_queries(300))
    assert len({request.query for request in log.requests}) == market.QUERIES
    _, ndcg, _, misallocation = market.measure(bootstrap, log, "small", rate=300)
    assert 0.94 < float(ndcg) < 1 and 0 < float(misallocation) < 0.2
