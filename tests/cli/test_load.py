"""What `load` does before any broker answers. tests/kafka/test_load.py has the rest."""

import io
import json

import pytest
from click.testing import CliRunner

from stream_ranker.cli import main
from stream_ranker.cli.load.publisher import Publisher
from stream_ranker.engine import Limits, Policy
from stream_ranker.files.kafka_records import pack
from tests.forecast.support import COSINES, GRADES
from tests.support import free_port


def load(content, *flags):
    arguments = ["load", "-", "--bootstrap-servers", f"127.0.0.1:{free_port()}", *flags]
    return CliRunner().invoke(main, arguments, content, catch_exceptions=False)


def stop(_publisher):
    raise KeyboardInterrupt


def packed(messages, send_policy=True, **settings):
    limits = Limits(max_items=5000)
    file = io.BytesIO(json.dumps(messages).encode())
    return pack(file, Policy(**settings), limits, send_policy=send_policy)


def policies(file):
    return [value and json.loads(value).get("policy") for _, value in file.records]


def test_the_policy_given_travels_below_that_of_the_file():
    messages = [
        {"query_id": "plain", "items": {"a": 1}},
        {"query_id": "own", "items": {"a": 1}, "policy": {"alpha": 0.5}},
        {"query_id": "own", "mode": "merge", "items": {"b": 1}},
        {"query_id": "new", "mode": "merge", "items": {"b": 1}},
        {"query_id": "plain", "mode": "delete"},
    ]
    given = {"depth": 3, "min_ndcg": 0.9}
    own = {"depth": 3, "alpha": 0.5}
    assert policies(packed(messages, **given)) == [given, own, None, given, None]
    untouched = [None, {"alpha": 0.5}, None, None, None]
    assert policies(packed(messages)) == policies(packed(messages, False, **given)) == untouched


def test_a_deletion_is_a_tombstone_unless_it_has_a_version():
    deletion = {"query_id": 7, "mode": "delete"}
    plain, versioned = packed([deletion, deletion | {"version": 3}]).records
    assert plain == (b"7", None)
    assert json.loads(versioned[1]) == deletion | {"query_id": "7", "version": 3}


def test_limits_that_a_worker_must_raise_are_noted():
    assert packed([{"query_id": "q", "items": dict.fromkeys(range(2000), 1)}]).needs == {}
    large = [{"query_id": "q", "items": dict.fromkeys(range(2001), 1)}]
    assert packed(large).needs == {"max_items": 2001}


@pytest.mark.parametrize(
    ("content", "flags", "status", "words"),
    [
        ("q,a,1\nr,a,-1\n", [], 1, "line 2: query 'r': item 'a' has the negative score"),
        ("q,a,1\nq,b,1\nq,c,1\n", ["--max-message-bytes", "60"], 1, "over max_message_bytes (60)"),
        ("q,a,1\n", ["--kafka", "partitioner=random"], 2, "--kafka partitioner is refused"),
    ],
    ids=range(3),
)
def test_a_fault_is_found_without_a_broker(content, flags, status, words):
    result = load(content, *flags)
    assert result.exit_code == status
    assert words in result.stderr
    assert "Sending" not in result.stderr


@pytest.mark.parametrize(
    ("flags", "variables", "words"),
    [
        (["--config", "shared.toml"], {}, "pinned to depth in shared.toml"),
        ([], {"STREAM_RANKER_MIN_NDCG": "0.9"}, "pinned to STREAM_RANKER_MIN_NDCG"),
        (["--score-transform", "minmax", "--no-send-policy"], {}, "workers need it too"),
        (["--config", "shared.toml", "--depth", "2"], {}, None),
        (["--config", "shared.toml", "--send-policy"], {}, None),
        (["--config", "shared.toml", "--no-send-policy"], {}, None),
    ],
    ids=range(6),
)
def test_shared_settings_are_not_pinned_in_silence(flags, variables, words, tmp_path, monkeypatch):
    monkeypatch.setattr(Publisher, "connect", stop)  # the warning must come before this
    monkeypatch.chdir(tmp_path)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "shared.toml").write_text("depth = 5\n")
    warnings, checked, _ = load("q,a,1\n", *flags).stderr.partition("Checked 1 message")
    assert checked
    assert words in warnings if words else warnings == ""


@pytest.mark.parametrize(("frequency", "level"), [(1, "Note"), (100, "Warning")])
def test_one_narrow_query_is_a_warning_if_it_is_asked_most(frequency, level, monkeypatch):
    monkeypatch.setattr(Publisher, "connect", stop)
    queries = [(f"q{n}", GRADES, 1) for n in range(9)] + [("x", COSINES, frequency)]
    content = "query,item,score,frequency\n" + "".join(
        f"{query},{item},{score},{often}\n"
        for query, scores, often in queries
        for item, score in scores.items()
    )
    assert load(content, "--depth", "5").stderr.startswith(f"{level}: On query 'x'")


@pytest.mark.slow
def test_no_broker_is_a_clear_failure():
    result = load("q,a,1\n")
    assert (result.exit_code, result.stdout) == (1, "")
    assert all(
        s in result.stderr for s in ("unreachable", "Nothing was sent", "--bootstrap-servers")
    )
