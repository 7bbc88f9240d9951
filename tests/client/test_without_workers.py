"""What the client does by itself: with no broker, and with requests that cannot be sent."""

import asyncio
import json
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stream_ranker.client import AsyncRanker, Ranker, Request, SettingError
from stream_ranker.client.wire import Codec
from stream_ranker.engine import Impression
from tests.support import free_port

NEVER = 3600
FIFTY = dict.fromkeys(range(50), 0.5)
OFFERS = [{"id": item, "score": 1, "provider": seller} for item, seller in ("ax", "bx", "cy")]


@pytest.fixture(scope="module")
def nowhere():
    return f"127.0.0.1:{free_port()}"


@pytest.fixture(scope="module")
def ranker(nowhere):
    client = Ranker(nowhere, reply_topic="replies", timeout=0.01)
    yield client
    client.close()


def test_it_imports_nothing_heavy():
    code = "import sys, stream_ranker.client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "stream_ranker.engine"} & set(loaded)


def test_it_takes_every_field_of_an_impression():
    assert Request.__optional_keys__ | {"query_id"} == set(Impression.__struct_fields__)


@pytest.mark.parametrize(
    ("request_", "order"),
    [
        ({}, []),
        ({"fallback": (7, "b"), "candidates": {"a": 1}, "exclude": [7]}, ["7", "b"]),
        ({"fallback": [], "candidates": {"a": 1}}, []),
        ({"candidates": {"b": 1, "a": 2}}, ["b", "a"]),
        ({"items": [{"id": 2, "score": 1}, {"id": 1, "score": 0}], "exclude": {"2"}}, ["1"]),
        ({"items": {"a": 1}, "mode": "merge"}, []),
        ({"candidates": dict.fromkeys("abc", 1), "pinned": {"c": 2, "ad": 1}}, ["ad", *"cab"]),
        ({"candidates": [{"score": 1}]}, []),
        ({"candidates": FIFTY, "policy": {"depth": 6}, "length": 6}, [*"012345"]),
        ({"candidates": FIFTY, "policy": {"depth": 3}, "exclude": [0], "pinned": {9: 1}}, [*"912"]),
        ({"candidates": FIFTY, "policy": {"depth": 2, "min_ndcg": 7}, "exclude": [0]}, [*"12"]),
        ({"candidates": {"a": float("-inf"), "b": 0}}, ["b", "a"]),
        ({"candidates": [{"_id": "b", "_score": 1}, {"_id": "a", "_score": 2}]}, ["b", "a"]),
        ({"candidates": OFFERS, "policy": {"depth": 2, "max_per_provider": 1}}, ["a", "c"]),
        ({"candidates": dict.fromkeys(range(3000), 1)}, list(map(str, range(3000)))),
    ],
)
def test_the_fallback_order(ranker, request_, order):
    answer = ranker.rank("q", **request_)
    assert (answer.ranking, answer.status, answer.is_fallback) == (order, "unavailable", True)


@pytest.mark.parametrize(("query", "scores"), [("q", {"a": object()}), ("\ud800", {"a": 1})])
def test_a_request_that_cannot_be_sent_falls_back_at_once(ranker, query, scores):
    answer = ranker.rank(query, candidates=scores, timeout=NEVER)
    assert (answer.status, answer.ranking) == ("invalid", ["a"])
    assert "cannot be sent" in answer.cause


def test_feedback_that_kafka_does_not_have_is_reported(ranker):
    assert ranker.feedback("r-1", "a") is False


def test_values_from_other_libraries_are_sent_as_plain_ones():
    scores = types.MappingProxyType({np.str_("a"): np.float32(0.5), np.int64(7): np.float64(1)})
    sent = Codec().encode({"candidates": scores, "exclude": np.array([1]), "remove": {2: 0}.keys()})
    assert json.loads(sent) == {"candidates": {"a": 0.5, "7": 1}, "exclude": [1], "remove": [2]}


def test_mistakes_in_the_program_raise(ranker, nowhere):
    with pytest.raises(TypeError, match="'excluded'"):
        ranker.rank("q", excluded=["a"])
    with pytest.raises(ValueError, match="timeout"):
        ranker.rank("q", timeout=float("nan"))
    with pytest.raises(SettingError, match="property"):
        Ranker(nowhere, kafka={"no.such.property": 1})
    for topic in ("replies-*", "rankings"):
        with pytest.raises(SettingError, match="reply_topic"):
            Ranker(nowhere, reply_topic=topic)


def test_a_wrong_argument_is_a_wrong_setting_and_shows_no_password(nowhere):
    with pytest.raises(SettingError, match=r"impressions_topic must be a name .*, not 'a b'"):
        Ranker(nowhere, impressions_topic="a b")
    with pytest.raises(SettingError, match="schema_registry_url must be a URL") as raised:
        Ranker(nowhere, schema_registry_url=f"http://user:secret@{nowhere}")
    assert "secret" not in str(raised.value)
    assert isinstance(raised.value, ValueError)  # as released programs catch it


def test_closing_ends_every_wait(nowhere):
    ranker = Ranker(nowhere, timeout=NEVER)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(ranker.rank, "q", fallback="ab")
        assert not ranker.wait_ready(0.1)
        ranker.close()
        for answer in (waiting.result(), ranker.rank("q", fallback="ab")):
            assert (answer.ranking, answer.cause) == (["a", "b"], "the client is closed")


def test_a_cancelled_or_late_request_leaves_nothing_behind(nowhere):
    async def main():
        ranker = AsyncRanker(nowhere)
        waiting = asyncio.create_task(ranker.rank("q", timeout=NEVER))
        assert (await ranker.rank("q", timeout=0.01)).status == "unavailable"
        waiting.cancel()
        with pytest.raises(asyncio.CancelledError):
            await waiting
        connection = ranker._connection()
        assert connection._awaited == connection._held == {}
        await ranker.close()

    asyncio.run(main())
