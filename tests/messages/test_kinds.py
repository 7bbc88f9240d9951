"""Keys, envelopes, deletion marks and encodings as real systems write them, in every format."""

import base64
import json
import random

import msgspec
import pytest

from stream_ranker.messages import (
    Concern,
    Impression,
    InvalidMessage,
    Reader,
    RelevanceUpdate,
    decode_event,
    passed_on,
)
from stream_ranker.messages.policy import Policy
from tests.messages.support import FORMATS, Map, Producer, from_plain, meaning

SCORES = {"oak": 0.75, "elm": 0.0}
ITEMS = [{"id": name, "score": score} for name, score in SCORES.items()]
UPDATE = {"query_id": "desk", "items": ITEMS}
STORED = {"query_id": "desk", "items": SCORES}
DELETED = {"query_id": "desk", "mode": "delete"}
EVENT = {"specversion": "1.0", "id": "e-9", "source": "/ltr", "type": "scores.changed"}
GONE = {"id": "ash", "score": 1.0, "__deleted": "true"}

every_format = pytest.mark.parametrize("form", FORMATS)


def with_items(items):
    return {"query_id": "desk", "items": items}, STORED


UPDATES = {
    "Connect's envelope": ({"schema": {"type": "struct"}, "payload": UPDATE}, STORED),
    "a CloudEvent": (EVENT | {"data": UPDATE}, STORED),
    "a CloudEvent of text": (EVENT | {"data": json.dumps(UPDATE)}, STORED),
    "a CloudEvent in Base64": (
        EVENT | {"data_base64": base64.b64encode(json.dumps(UPDATE).encode()).decode()},
        STORED,
    ),
    "CloudEvents' Avro format": ({"attribute": Map(EVENT), "data": json.dumps(UPDATE)}, STORED),
    "CloudEvents' Protobuf format": (
        {"spec_version": "1.0", "text_data": json.dumps(UPDATE)},
        STORED,
    ),
    "Debezium's change": ({"op": "u", "before": {"query_id": "old"}, "after": UPDATE}, STORED),
    "Debezium's deletion": ({"op": "d", "before": UPDATE, "after": None}, DELETED),
    "a deleted row": (UPDATE | {"__deleted": "true", "version": 0}, DELETED),
    "a deleted row of defaults": ({"query_id": "desk", "items": "", "__deleted": True}, DELETED),
    "a deletion by its operation": (UPDATE | {"__op": "d"}, DELETED),
    "a row that is not deleted": (UPDATE | {"__deleted": "false", "__op": "c"}, STORED),
    "a deleted item": with_items([*ITEMS, GONE]),
    "a deleted item of a merge": (
        {"query_id": "desk", "mode": "merge", "items": [*ITEMS, GONE]},
        STORED | {"mode": "merge", "remove": ["ash"]},
    ),
    "a map": with_items(Map(SCORES)),
    "a map's entries": with_items([{"key": k, "value": v} for k, v in SCORES.items()]),
    "entries that hold items": with_items([{"KEY": i["id"], "VALUE": i} for i in ITEMS]),
    "a JSON column": with_items(json.dumps(SCORES)),
    "a JSON column for each item": with_items([json.dumps(item) for item in ITEMS]),
    "a policy as text": (UPDATE | {"policy": '{"depth": 2}'}, STORED | {"policy": Policy(depth=2)}),
    "decimals of variable scale": with_items(
        [
            {"id": "oak", "score": {"scale": 2, "value": "Sw=="}},
            {"id": "elm", "score": {"scale": 0, "value": "AA=="}},
        ]
    ),
    "Avro's unions in JSON": (
        {
            "query_id": {"string": "desk"},
            "version": {"long": 4},
            "items": {"array": [{"id": k, "score": {"double": v}} for k, v in SCORES.items()]},
        },
        STORED | {"version": 4},
    ),
    "a map in a union": with_items({"map": Map(SCORES)}),
    "an enum's symbols": (
        UPDATE | {"mode": "MODE_MERGE", "policy": {"fairness": "DEMOGRAPHIC"}},
        STORED | {"mode": "merge", "policy": Policy(fairness="demographic")},
    ),
    "an enum's zero": (UPDATE | {"mode": "UPDATE_MODE_UNSPECIFIED"}, STORED),
    "Algolia's hits": with_items([{"objectID": k, "_score": v} for k, v in SCORES.items()]),
    "Qdrant's ids": (
        {"query_id": "desk", "items": [{"id": {"num": 0}, "score": 0.5}]},
        {"query_id": "desk", "items": {"0": 0.5}},
    ),
    "items that are named like a wrapper": (
        {"query_id": "desk", "items": Map(value=0.5)},
        {"query_id": "desk", "items": {"value": 0.5}},
    ),
    "an item that is named map": (
        {"query_id": "desk", "items": Map(map={"score": 0.5, "title": "Of Peru"})},
        {"query_id": "desk", "items": {"map": 0.5}},
    ),
}


@every_format
@pytest.mark.parametrize(("document", "expected"), UPDATES.values(), ids=UPDATES)
def test_an_update(form, document, expected):
    producer = Producer(strict=True)
    value = producer.write(document, form)
    for _ in range(3):  # and again once the reader has learned its names
        assert meaning(producer.reader.update(value)[0]) == expected


@pytest.mark.parametrize("form", ["avro", "protobuf"])
def test_bytes_are_a_decimals_digits_or_text(form):
    item = {"id": "é".encode(), "score": {"scale": 0, "value": b"1"}}
    producer = Producer()
    update, _ = producer.reader.update(producer.write({"items": [item]}, form), b"q")
    assert meaning(update)["items"] == {"é": 49}


@every_format
def test_a_cloudevents_exclusion_is_not_lost(form):
    producer = Producer(strict=True)
    for _ in range(3):  # a producer's own `data` does not hide a later event's
        producer.reader.impression(producer.write({"id": "1", "data": {"a": 1}}, form), b"desk")
    value = producer.write(EVENT | {"data": {"exclude": ["oak"]}}, form)
    assert producer.reader.impression(value, b"desk")[0].exclude == ["oak"]


def test_an_events_type_may_be_inside_or_outside_its_envelope():
    for event in ({"type": "relevance", "data": UPDATE}, {"data": UPDATE | {"type": "relevance"}}):
        assert meaning(decode_event(json.dumps(EVENT | event).encode())) == STORED


def test_named_branches_of_avros_json_encoding():
    document = UPDATE | {"policy": {"shop.Policy": {"depth": {"int": 2}}}}
    update, _ = from_plain(Reader(strict=True).update, document | {"mode": {"shop.Mode": "MERGE"}})
    assert (update.mode, update.policy) == ("merge", Policy(depth=2))


@pytest.mark.parametrize("symbol", ["DO_NOT_DELETE", "MERGE_OR_REPLACE", "UNDELETE"])
def test_a_symbol_that_only_ends_like_a_choice_is_refused(symbol):
    with pytest.raises(InvalidMessage, match="mode must be one of replace, merge, delete"):
        from_plain(Reader().update, UPDATE | {"mode": symbol})


def test_entries_may_not_name_an_item_twice():
    with pytest.raises(InvalidMessage, match="'oak' is repeated"):
        from_plain(Reader().update, UPDATE | {"items": [["oak", 1], ["oak", 2]]})


def test_a_score_that_protobufs_json_left_out_is_zero_with_a_warning():
    value = json.dumps({"queryId": "desk", "candidates": [ITEMS[0], {"id": "elm"}]}).encode()
    reader = Reader()
    reader.impression(json.dumps({"queryId": "desk", "candidates": ITEMS}).encode())
    impression, [notice] = reader.impression(value)
    assert (meaning(impression)["candidates"], notice.reason) == (SCORES, Concern.NO_SCORE)
    # A score under a name that we do not know is not a zero.
    with pytest.raises(InvalidMessage, match="It has 'id', 'ctr'"):
        from_plain(
            reader.impression, {"queryId": "q", "candidates": [ITEMS[0], {"id": "elm", "ctr": 1}]}
        )


@pytest.mark.parametrize(
    "key",
    [
        b'{"query_id": "desk"}',
        b'{"shop": 3, "QUERY_ID": {"string": "desk"}}',
        b'{"id": "desk"}',
        b'{"schema": {"type": "struct"}, "payload": {"query_id": "desk"}}',
        b"Struct{query_id=desk}",
        b"Struct{shop=3,query_id=desk}",
    ],
)
def test_a_structured_key_names_its_query(key):
    reader = Reader(strict=True)
    assert meaning(reader.update(None, key)[0]) == DELETED
    assert reader.impression(b"{}", key)[0].query_id == reader.ids(b"?", key)[0] == "desk"
    assert reader.glance(b"{}", key).query_id == "desk"


@every_format
def test_a_keys_field_may_have_the_users_name(form):
    producer = Producer(fields={"query_id": "term"})
    key = producer.write({"shop": 3, "term": "desk"}, form)
    assert meaning(producer.reader.update(None, key)[0]) == DELETED


@pytest.mark.parametrize("key", ['{"colour": "red"}', '"desk"', "Struct{a=1,b=2}"])
def test_any_other_key_is_the_id_itself_and_its_tombstone_says_so(key):
    update, [notice] = Reader().update(None, key.encode())
    assert (update.query_id, notice.reason) == (key, Concern.ODD_KEY)
    impression, notices = Reader().impression(b"{}", key.encode())
    assert (impression.query_id, notices) == (key, ())


def test_no_header_about_the_requests_bytes_is_passed_on():
    kept = ["traceparent", "kafka_correlationId", "ce_id", "spring_json_header_types", "type"]
    dropped = ["__TypeId__", "__ContentTypeId__", "__Key_TypeId__", "json__TypeId__"]
    dropped += ["__value_schema_id", "__key_schema_id", "apicurio.value.globalId"]
    dropped += ["content-type", "contentType", "Content-Encoding", "ce_dataschema"]
    assert passed_on([(name, b"x") for name in dropped + kept]) == [(name, b"x") for name in kept]


def random_message(draw):
    """A kind of message, the message in plain JSON, and the same as some producer writes it."""
    maybe = lambda fields: {k: v for k, v in fields.items() if draw.random() < 0.5}  # noqa: E731
    ids = draw.sample(["oak", "7", "007", "é 靴", 'a"b:c', "value", "x" * 300], draw.randint(1, 5))
    extra = maybe({"merit": 0.0, "provider": "p", "groups": ["new", "local"]})
    items = [{"id": i, "score": draw.choice([0.0, 1.0, draw.random()])} | extra for i in ids]
    policy = {"depth": 3} | maybe({"alpha": 0.0, "profile": "app", "max_per_provider": 2})
    lasting = {"items": items} | maybe({"version": 0, "policy": policy, "mode": "merge"})
    once = {"candidates": items, "exclude": ids[:2], "pinned": Map(ad=1), "policy": policy}
    once = maybe(once | {"length": 9, "holdout": draw.random() < 0.5, "deadline_ms": 0})
    kind, fields = draw.choice([("update", lasting), ("impression", lasting), ("impression", once)])
    plain = {"query_id": draw.choice(ids)} | fields
    if kind == "impression":
        plain |= maybe({"impression_id": "r-1"})

    style = draw.choice([str, str.upper, lambda name: name.title().replace("_", "")])
    styled = lambda fields: {style(name): value for name, value in fields.items()}  # noqa: E731
    foreign = maybe({"title": "x", "_source": {"a": [1]}})
    entries = [styled(item) | foreign for item in items]
    by_id = Map(zip(ids, entries if extra else [item["score"] for item in items], strict=True))
    pairs = [{"key": key, "value": value} for key, value in by_id.items()]
    written = dict(plain)
    for name in plain.keys() & {"items", "candidates"}:
        written[name] = draw.choice([entries, entries, by_id, pairs, json.dumps(by_id)])
    if "policy" in plain:
        written["policy"] = draw.choice([styled(policy), json.dumps(policy)])
    written = styled(written) | maybe({"user": "u-1", "data": {"length": 1}})
    envelopes = [EVENT | {"data": written}, {"schema": "s", "payload": written}]
    return kind, plain, draw.choice([written, written, *envelopes])


def test_one_message_means_the_same_in_every_format():
    draw, producer = random.Random(19), Producer(strict=True)
    for _ in range(150):
        kind, plain, written = random_message(draw)
        model = {"update": RelevanceUpdate, "impression": Impression}[kind]
        expected = meaning(msgspec.convert(plain, model))  # with none of our reading
        for form in FORMATS:
            found, _ = getattr(producer.reader, kind)(producer.write(written, form))
            assert meaning(found) == expected, (form, written)
