"""What the client writes, and what it does while the registry fails. Neither needs a broker."""

import contextlib
import math

import numpy as np
import pytest

from stream_ranker.client import Ranker, SettingError
from stream_ranker.client.wire import Codec, RegistryCodec
from stream_ranker.engine import Engine, InvalidMessage, decode_impression
from stream_ranker.messages import RegistryUnavailable
from stream_ranker.messages.formats import published
from stream_ranker.settings import Config
from tests.formats.registry import UNKNOWN, own
from tests.kafka.process import wait_for
from tests.support import free_port

REQUESTS = [
    {"candidates": {7: np.float32(0.5), "b": "0.9", "c": {"score": 0, "title": "x"}}, "length": 3},
    {"candidates": [{"id": 1, "score": 1}, {"id": 2, "score": -math.inf}], "pinned": {9: 2}},
    {"items": {"a": 1, "b": 0.9}, "version": 0, "policy": {"depth": "all", "exposure": [1, 0.9]}},
    {"items": {"a": 1, "b": 0.5}, "exclude": {"a"}, "holdout": True},
    {
        "candidates": [
            {"id": n, "score": n, "provider": [n // 2], "groups": "new"} for n in range(5)
        ],
        "policy": {"max_per_provider": 1, "min_page_ndcg": 0.9, "depth": 3},
    },
]


@pytest.fixture(params=["avro", "protobuf"])
def codec(registry, request):
    with contextlib.closing(
        RegistryCodec(registry.url, Config(impressions_topic=own()), request.param)
    ) as made:
        made.prepare()
        yield made


def test_a_request_gets_the_answer_that_it_gets_as_json(read, codec):
    for request in REQUESTS:
        as_json = codec.encode(request | {"query_id": 5})
        assert (binary := codec.for_topic(as_json))[0] == 0
        assert Engine().rank(read.impression(binary)) == Engine().rank(decode_impression(as_json))
        assert codec.warning(as_json) is None


def test_nothing_is_dropped_in_silence(codec):
    for request, said in [
        ({"policy": {"min_ndgc": 0.9}}, "min_ndgc"),
        ({"items": [{"id": "a", "score": 1, "merrit": 1}]}, "did you mean merit"),
        ({"exclude": [True]}, "exclude"),
        ({"exclude": "abc"}, "exclude"),
    ]:
        assert codec.for_topic(as_json := codec.encode(request | {"query_id": "q"}))
        assert said in codec.warning(as_json)
    for item, said in [({"score": 1}, "needs an id"), ({"id": 1, "provider": [1, 2]}, "provider")]:
        with pytest.raises(ValueError, match=said):
            codec.for_topic(codec.encode({"query_id": "q", "items": [item]}))


@pytest.mark.parametrize("form", ["avro", "protobuf"])
def test_a_client_that_may_not_register_keeps_to_the_earlier_schema(registry, read, form):
    config = Config(impressions_topic=own())
    earlier = (published.avro if form == "avro" else published.proto)("impression", added=False)
    tag = registry.register(earlier, form.upper(), subject=f"{config.impressions_topic}-value")
    registry.fault = lambda method, _: 403 if method == "POST" else None
    request = {"query_id": "q", "candidates": [{"id": "a", "score": 1, "groups": ["x"]}]}
    with contextlib.closing(RegistryCodec(registry.url, config, form)) as codec:
        codec.prepare()
        value = codec.for_topic(codec.encode(request))
        assert (value[:5], read.impression(value).candidates[0].id) == (tag, "a")
        with pytest.raises(ValueError, match="has no profile"):
            codec.for_topic(codec.encode(request | {"policy": {"profile": "app"}}))


def test_protobuf_refuses_a_list_that_would_arrive_as_none(registry):
    with contextlib.closing(
        RegistryCodec(registry.url, Config(impressions_topic=own()), "protobuf")
    ) as codec:
        codec.prepare()
        with pytest.raises(ValueError, match="empty list"):
            codec.for_topic(codec.encode({"query_id": "q", "candidates": []}))


def test_a_number_that_json_lacks_reaches_the_worker():
    def rank(items):
        return Engine().rank(decode_impression(Codec().encode({"query_id": "q", "items": items})))

    assert rank({"a": np.float64(-np.inf), 2: 0.1}).ranking[0] == "2"
    with pytest.raises(InvalidMessage, match="merit"):
        rank({"a": {"score": 1, "merit": math.nan}})


def test_a_reply_that_cannot_be_read_says_why(registry, codec):
    registry.fail(503)
    with pytest.raises(RegistryUnavailable, match="answers 503"):
        codec.decode(UNKNOWN + b"\0")
    with pytest.raises(ValueError, match="needs a schema_registry_url"):
        Codec().decode(UNKNOWN + b"\0")


def test_a_search_falls_back_while_the_registry_fails(registry):
    registry.fail(503)
    broker = f"127.0.0.1:{free_port()}"
    options = {"schema_registry_url": registry.url, "impressions_format": "avro"}
    with contextlib.closing(Ranker(broker, **options)) as ranker:
        wait_for(lambda: "answers 503" in ranker.rank("q").cause, "the cause", 20)
        answer = ranker.rank("q", candidates={"a": 1})
        assert (answer.status, answer.ranking) == ("unavailable", ["a"])
    with pytest.raises(SettingError, match="needs a schema_registry_url"):
        Ranker(broker, impressions_format="avro")
