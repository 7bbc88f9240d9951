"""Avro and Protobuf on a real broker, written and read by confluent-kafka's own serializers."""

import json
import random

import pytest
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
from confluent_kafka.serialization import SerializationContext

from stream_ranker.client import Ranker
from stream_ranker.engine import Engine, Impression, Policy, RelevanceUpdate
from stream_ranker.kafka.partitioner import home
from tests.formats.registry import Registry, as_guid
from tests.formats.writers import (
    BY_TOPIC,
    array,
    avro_writer,
    message_class,
    proto_writer,
    published_avro,
    published_proto,
    published_writer,
    record,
)
from tests.gateway.support import gateway_of

SCORES = {"a": 0.9, "b": 0.8, "c": 0.0}
ITEMS = [{"id": item, "relevance": score} for item, score in SCORES.items()]


@pytest.fixture
def registry():
    with Registry() as front:
        yield front


def start(stack, registry, *flags, **options):
    return stack.start("--schema-registry-url", registry.url, "--min-ndcg", 0, *flags, **options)


def expected(count):
    engine = Engine(Policy(min_ndcg=0))
    engine.update(RelevanceUpdate("q", SCORES))
    return [list(engine.rank(Impression("q", "i")).ranking) for _ in range(count)]


def ranking_reader(registry, form):
    """Return a function from a record to its impression id, sequence and ranking."""
    if form == "avro":
        deserialize = AvroDeserializer(registry.client, conf=BY_TOPIC)
    else:
        kind = message_class(published_proto("ranking"), "stream_ranker.Ranking")
        deserialize = ProtobufDeserializer(kind, BY_TOPIC, registry.client)

    def read(found):
        context = SerializationContext(found.topic(), "value", found.headers())
        answer = deserialize(found.value(), context)
        get = answer.get if form == "avro" else lambda name: getattr(answer, name)
        return get("impression_id"), get("sequence"), list(get("ranking"))

    return read


def reasons(records):
    return [dict(found.headers())["reason"].decode() for found in records]


@pytest.mark.parametrize("form", ["avro", "protobuf"])
def test_three_formats_share_a_topic_and_a_client_speaks_each(stack, registry, form):
    replies = f"{stack.group}-replies"
    stack.create_topic(replies, 1)
    stack.topics.append(replies)
    start(stack, registry, "--rankings-format", form, "--reply-topics", replies)
    # An encoded key, off its query's partition: the record is forwarded as it is.
    key = avro_writer(registry, {"type": "string"}, "relevance", "key")("q")
    update = published_writer(registry, form, "relevance")({"items": ITEMS})
    away = (home("q", stack.partitions) + 1) % stack.partitions
    stack.produce(stack.relevance, [(key, update)], partition=away)
    assert [(r.key(), r.value()) for r in stack.read(stack.reroute, 1)] == [(key, update)]

    writers = [
        json.dumps,
        *(published_writer(registry, f, "impression") for f in ("avro", "protobuf")),
    ]
    values = [writers[n % 3]({"impression_id": str(n)}) for n in range(30)]
    damaged = values[1][:-2]
    stack.produce(stack.impressions, [("q", value) for value in [damaged, *values]])
    registry.has_guids = True
    value = writers[1]({"impression_id": "30"})
    headers = [("trace", b"t"), ("__value_schema_id", as_guid(value[:5])), ("__TypeId__", b"Ask")]
    stack.produce(stack.impressions, [("q", value[5:])], headers=headers)

    rankings = stack.read(stack.rankings, 31)
    pages = [(str(n), n, page) for n, page in enumerate(expected(31))]
    assert list(map(ranking_reader(registry, form), rankings)) == pages
    assert (rankings[-1].key(), rankings[-1].headers()) == (b"q", [("trace", b"t")])
    letters = stack.read(stack.dead_letters, 1)
    assert (reasons(letters), letters[0].value()) == (["undecodable"], damaged)

    options = {"impressions_topic": stack.impressions, "rankings_topic": stack.rankings}
    options |= {"schema_registry_url": registry.url, "reply_topic": replies, "timeout": 60}
    for number, written in enumerate(("json", "avro", "protobuf")):
        with Ranker(stack.bootstrap, impressions_format=written, **options) as ranker:
            answer = ranker.rank("q", pinned={7: 1}, exclude={"a"}, policy={"depth": "all"})
            assert (answer.ranking, answer.sequence) == (["7", "b", "c"], 31 + number)
            answer = ranker.rank(5, candidates={1: 0.0, "x": {"score": "1"}}, holdout=True)
            assert (answer.status, answer.ranking, answer.sequence) == ("holdout", ["x", "1"], None)
            answer = ranker.rank("q", candidates={"a": -1}, impression_id="bad")
            assert (answer.status, "'a'" in answer.cause) == ("invalid", True)
    assert ranking_reader(registry, form)(stack.read(replies, 9)[-1])[0] == "bad"
    sent = [r.value() for r in stack.read(stack.impressions) if r.key() == b"5"]
    assert len({value[:5] for value in sent}) == 3


@pytest.mark.parametrize(("form", "sent_as"), [("avro", "json"), ("protobuf", "protobuf")])
def test_a_gateway_speaks_each_format(stack, registry, form, sent_as):
    start(stack, registry, "--rankings-format", form)
    env = stack.env | {"STREAM_RANKER_IMPRESSIONS_FORMAT": sent_as}
    flags = ("--schema-registry-url", registry.url, "--rankings-format", form)
    with gateway_of(stack, *flags, env=env) as gateway:
        gateway.wait_connected()
        answers = [gateway.rank(items=SCORES, impression_id=n, own="x") for n in range(3)]
        pages = [(str(n), n, page) for n, page in enumerate(expected(3))]
        assert [(a["impression_id"], a["sequence"], a["ranking"]) for a in answers] == pages
        assert list(map(ranking_reader(registry, form), stack.read(stack.rankings, 3))) == pages

        shaped = {"pinned": {"ad": 1}, "exclude": [7], "policy": {"profile": "nobody"}}
        answer = gateway.rank(5, candidates={"m": "-inf", "7": 2, "x": 0}, holdout=True, **shaped)
        assert (answer["status"], answer["ranking"]) == ("holdout", ["ad", "x", "m"])
        assert answer["sequence"] is None and "nobody" in answer["warning"]
        assert gateway.rank("new")["status"] == "unknown_query"
        status, refused = gateway.post("/v1/rank", {"query_id": "q", "candidates": {"a": -1}})
        assert status == 400 and "negative score" in refused["cause"]
        assert gateway.post("/v1/feedback", {"impression_id": 0, "item": "a"})[0] == 202
    is_json = {record.value().startswith(b"{") for record in stack.read(stack.impressions)}
    assert is_json == {sent_as == "json"}


def test_a_registry_that_fails_loses_nothing_and_holds_up_only_what_it_must(stack, registry):
    other = next(q for q in "rstuvw" if home(q, stack.partitions) != home("q", stack.partitions))
    worker = start(stack, registry, "--stuck-seconds", 4)
    known = published_writer(registry, "avro", "impression")
    stack.produce(stack.impressions, [(other, known({"items": ITEMS}))])
    stack.read(stack.rankings, 1)

    registry.fail(503)
    update = published_writer(registry, "protobuf", "relevance")({"items": ITEMS})
    stack.produce(stack.relevance, [("q", update)])
    # By its clock it comes first, so only looking ahead can tell that it has relevance.
    stack.produce(stack.impressions, [("q", known({}))], timestamp=1)
    stack.produce(stack.impressions, [("q", {}), ("q", known({})), (other, known({}))])
    worker.until(lambda: "answers 503" in worker.get("/readyz")[1], "the cause on /readyz")
    assert [r.key().decode() for r in stack.read(stack.rankings, 2)] == [other, other]
    # Long enough for a stall to be declared, if this were taken for one.
    worker.until(
        lambda: worker.metric("schema_registry_requests_total", result="failed") > 5, "8 s"
    )
    assert (worker.get("/readyz")[0], worker.get("/healthz")[0]) == (503, 200)
    assert (worker.metric("schema_registry_waiting"), worker.metric("stalled")) == (1, 0)
    assert worker.stop() == 0
    assert "answers 503" in worker.log()
    assert "replacing" not in worker.log()

    # The next worker finds the records where they were. In a backlog, timestamps decide the order.
    worker = start(stack, registry, ready=False)
    worker.until(lambda: "answers 503" in worker.get("/readyz")[1], "the cause on /readyz")
    registry.fail(None)
    answers = [a for a in stack.read_json(stack.rankings, 5) if a["query_id"] == "q"]
    assert [answer["ranking"] for answer in answers] == [[], *expected(2)]
    worker.wait_ready()
    assert stack.read(stack.dead_letters) == []
    assert worker.metric("schema_registry_waiting") == 0


def test_a_flood_of_unknown_ids_is_refused_with_few_requests(stack, registry):
    worker = start(stack, registry)
    ids = random.Random(1).sample(range(10**6, 2**31), 4000)
    flood = [(str(n % 50), b"\0" + number.to_bytes(4) + b"\2q") for n, number in enumerate(ids)]
    registry.has_list = True
    real = registry.register(record("New", query_id="string")) + b"\2q"
    stack.produce(stack.relevance, [*flood[:2000], ("q", {"items": SCORES})])
    stack.produce(stack.impressions, [*flood[2000:], ("q", real)])
    assert stack.read_json(stack.rankings, 1)[0]["ranking"] == expected(1)[0]
    letters = stack.read(stack.dead_letters, 4000)
    assert set(reasons(letters)) == {"unknown_schema"}
    assert sorted(letter.value() for letter in letters) == sorted(value for _, value in flood)
    assert len(registry.requests) < 100
    worker.wait_ready()


def test_a_worker_that_may_not_register_waits_for_its_schema(stack, registry, tmp_path):
    registry.authorization = "Bearer a-secret-token"
    registry.fault = lambda method, _: 403 if method == "POST" else None
    (token := tmp_path / "token").write_text("a-secret-token\n")
    flags = ("--rankings-format", "avro", "--schema-registry-file", f"bearer.auth.token={token}")
    worker = start(stack, registry, *flags, ready=False)
    advice = f"register schemas/ranking.avsc under the subject {stack.rankings}-value"
    worker.until(lambda: advice in worker.get("/readyz")[1], "the advice on /readyz")
    registry.register(published_avro("ranking"), subject=f"{stack.rankings}-value")
    worker.wait_ready()
    stack.produce(stack.impressions, [("q", {"impression_id": "i", "items": SCORES})])
    [answer] = stack.read(stack.rankings, 1)
    assert ranking_reader(registry, "avro")(answer) == ("i", 0, expected(1)[0])
    assert "a-secret-token" not in worker.log()


def test_odd_records_neither_stop_a_worker_nor_block_a_partition(stack, registry):
    replies = f"{stack.group}-replies"
    stack.create_topic(replies, 1)
    stack.topics.append(replies)
    start(stack, registry, "--reply-topics", replies)
    source = """syntax = "proto3";
        message I { string impression_id = 1; map<bool, string> flags = 2; sint32 length = 3; }"""
    proto = proto_writer(registry, message_class(source, "I"))
    schema = record("I", impression_id="string", items=array(record("Item", id="string")))
    values = [
        b"\1" + b"starts like a GUID, which Apicurio lacks",
        proto({"impression_id": "map", "flags": {True: "x"}}),
        proto({"impression_id": "bad", "flags": {True: "x"}, "length": -1}),
        avro_writer(registry, ["null", schema])({"impression_id": "empty", "items": []}),
    ]
    stack.produce(stack.relevance, [("q", {"items": SCORES})])
    headers = [("kafka_replyTopic", replies.encode())]
    stack.produce(stack.impressions, [("q", value) for value in values], headers=headers)
    answers = {a["impression_id"]: a for a in stack.read_json(replies, 4)}
    assert [answers[name]["ranking"] for name in ("map", "empty")] == expected(2)
    assert answers["bad"]["status"] == "invalid"
    assert reasons(stack.read(stack.dead_letters, 2)) == ["unknown_schema", "invalid_field"]
