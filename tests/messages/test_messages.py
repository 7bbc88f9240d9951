"""Messages as people really send them."""

import codecs
import json
import tracemalloc

import pytest

from stream_ranker.engine import (
    Engine,
    Impression,
    InvalidMessage,
    Limits,
    decode_event,
    decode_impression,
    decode_update,
    revise,
)
from tests.engine.support import pages, rank, stored, update

CLEAN = '{"query_id": "7", "version": 3, "items": [{"id": "1", "relevance": 0.5}, {"id": "é", "relevance": 2}]}'  # noqa: E501
IMPRESSION = '{"query_id": "7", "impression_id": "r"}'
SCHEMA_HEADER = b"\0\0\0\1{"  # the id's last byte happens to be a brace


def envelope(payload):
    return json.dumps({"schema": {"type": "struct"}, "payload": payload}).encode()


WRAPPINGS = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "white space": lambda text: f"\r\n {text}\r\n".encode(),
    "connect": lambda text: envelope(json.loads(text)),
    "connect around text": envelope,
    "schema header": lambda text: SCHEMA_HEADER + text.encode(),
    "both": lambda text: SCHEMA_HEADER + envelope(json.loads(text)),
    "a field named payload": lambda text: text[:-1].encode() + b', "payload": {"query_id": 1}}',
    "NaN in an unknown field": lambda text: text[:-1].encode() + b', "took": NaN}',
}


def meaning(value, key=None):
    message = decode_update(value, key)
    return message.query_id, revise(None, message)


@pytest.mark.parametrize("wrap", WRAPPINGS.values(), ids=WRAPPINGS)
def test_wrapping_changes_nothing(wrap):
    assert meaning(wrap(CLEAN), b"another key") == meaning(CLEAN.encode())
    assert decode_impression(wrap(IMPRESSION), b"\0\0\0\xff") == Impression("7", "r")


@pytest.mark.parametrize(
    "message",
    [
        {"query_id": 7, "version": "3", "items": {"é": "2", "1": " 5e-1 "}},
        {"version": 3, "items": [{"id": 1, "score": ".5"}, {"id": "é", "score": 2, "title": "x"}]},
        {"version": 3, "items": {"1": {"relevance": 0.5}, "é": {"score": 2, "merit": None}}},
        json.loads(CLEAN) | dict.fromkeys(["query_id", "mode", "remove", "policy"]),
        json.loads(CLEAN) | {"policy": {"depth": None}, "remove": [], "source": {"a": [1]}},
    ],
)
def test_spelling_changes_nothing(message):
    assert meaning(json.dumps(message).encode(), b"7") == meaning(CLEAN.encode())


@pytest.mark.parametrize(
    ("key", "query_id"),
    [
        (b"007", "007"),
        (b'"exact phrase"', '"exact phrase"'),
        (b"{not json", "{not json"),
        (envelope("red shoes"), "red shoes"),
        (envelope(7), "7"),
    ],
)
def test_the_key_names_the_query_when_the_value_does_not(key, query_id):
    assert decode_impression(b"{}", key).query_id == query_id


@pytest.mark.parametrize("value", [None, b"null", envelope(None), SCHEMA_HEADER + envelope(None)])
def test_a_tombstone_however_it_is_serialized(value):
    assert decode_update(value, b"q").mode == "delete"
    assert decode_update(b'{"items": [], "payload": null}', b"q").mode is None


def test_an_impression_without_items_may_use_version_and_policy_for_itself():
    value = b'{"query_id": "q", "version": "2.1.0", "policy": "default"}'
    assert decode_impression(value) == Impression("q")
    with pytest.raises(InvalidMessage, match="version"):
        decode_impression(b'{"query_id": "q", "version": "2.1.0", "items": []}')


def test_ids_stay_as_they_are():
    ids = ['say "hi"', "two\nlines", "靴", "🥾", "007", "7", "<b>", "\0", " "]
    engine = Engine()
    update(engine, dict.fromkeys(ids, 1), query=ids[1])
    assert sorted(rank(engine, ids[1]).ranking) == sorted(ids)


def items(text):
    return b'{"items": %b}' % text.encode()


REFUSED = [
    (b"", "invalid_json", "empty"),
    (b'{"items": [', "invalid_json", "not valid JSON"),
    (b"[1]", "invalid_json", "got an array"),
    (b'{"items": {"caf\xe9": 1}}', "invalid_json", "not UTF-8"),
    (b'{"x": ' + b"[" * 100_000, "invalid_json", "nested too deeply"),
    (b'{"x": ' + b"[" * 100_000 + b"]" * 100_000 + b"}", "invalid_json", "nested too deeply"),
    (b"\0\0\0\0\x07\x12red shoes\x02", "unsupported_format", "Avro or Protobuf"),
    (b"\n\tred shoes\x12\x04r-81", "unsupported_format", "Avro or Protobuf"),
    (b"Obj\x01\x04\x14avro.codec", "unsupported_format", "Avro or Protobuf"),
    (b"{}", "invalid_field", "items is missing"),
    (b'{"query_id": true, "items": []}', "invalid_field", "query_id"),
    (b'{"query_id": 1.5, "items": []}', "invalid_field", "query_id"),
    (b'{"query_id": "\\ud800", "items": []}', "invalid_field", "Unicode"),
    (b'{"items": [], "mode": "upsert"}', "invalid_field", "mode"),
    (b'{"items": [], "remove": ["a"]}', "invalid_field", "merge"),
    (b'{"items": [], "version": 1%b}' % (b"0" * 30), "invalid_field", "version"),
    (b'{"items": [], "policy": {"min_dcg": 1}}', "invalid_field", "min_dcg"),
    (b'{"items": [], "policy": {"min_ndcg": 2}}', "invalid_field", "min_ndcg must be from 0 to 1"),
    (b'{"items": [], "policy": {"alpha": NaN}}', "invalid_field", "alpha"),
    (b'{"items": [], "policy": {"alpha": 1, "min_ndcg": 1}}', "invalid_field", "only one"),
    (b'{"items": [], "policy": {"depth": 0}}', "invalid_field", "depth"),
    (b'{"items": [], "policy": {"exposure": "rbp:1"}}', "invalid_field", "between 0 and 1"),
    (b'{"items": [], "policy": {"exposure": [0.5, -1]}}', "invalid_field", "rank 2"),
    (items('[{"relevance": 1}]'), "invalid_field", "id is missing"),
    (items('[{"id": "a"}]'), "invalid_score", "'a' has no relevance"),
    (items('{"a": null}'), "invalid_score", "'a' has no relevance"),
    (items('{"a": NaN}'), "invalid_score", "'a' has the score NaN"),
    (items('[{"id": "a", "score": Infinity}]'), "invalid_score", "'a' has the score inf"),
    (items('[{"id": "a", "score": 1e999}]'), "invalid_score", "'a' has the score inf"),
    (items('{"a": "nan"}'), "invalid_score", "not a finite number"),
    (items('{"a": "1_0"}'), "invalid_score", "not a finite number"),
    (items('{"a": true}'), "invalid_score", "'a'.*bool"),
    (items('[{"id": "a", "score": true}]'), "invalid_score", "'a'.*bool"),
    (items('{"a": 1, "b": -2.5}'), "invalid_score", "'b' has the negative .* score_transform"),
    (items('{"a": {"score": 1, "merit": -1}}'), "invalid_score", "negative merit"),
    (items('{"a": {"score": 1, "merit": 0.1}, "b": 0.5}'), "invalid_score", "merit .*'a'.*'b'"),
    (items('{"a": 1, "b": 1, "a": 2}'), "duplicate_id", "'a' is repeated"),
    (items('[{"id": 7, "score": 1}, {"id": "7", "score": 1}]'), "duplicate_id", "'7' is repeated"),
    (b'{"mode": "merge", "items": {"a": 1}, "remove": ["a"]}', "duplicate_id", "both"),
    (items(json.dumps(dict.fromkeys(range(2001), 1))), "limit_exceeded", "max_items"),
    (items(json.dumps({"é" * 513: 1})), "limit_exceeded", "max_id_bytes"),
    (b'{"items": [], "x": "%b"}' % (b"x" * 2**20), "limit_exceeded", "max_message_bytes"),
]


@pytest.mark.parametrize(("value", "reason", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_a_bad_update_is_refused_by_its_cause_and_changes_nothing(value, reason, cause):
    engine = Engine()
    update(engine, {"a": 1, "z": 0.9})
    pages(engine, 3)
    before = stored(engine)
    with pytest.raises(InvalidMessage, match=cause) as refusal:
        engine.update(decode_update(value, b"q"))
    assert refusal.value.reason == reason
    assert stored(engine) == before


@pytest.mark.parametrize(
    ("value", "key", "cause"),
    [
        (None, b"q", "cannot be null"),
        (b"{}", None, "query_id is missing"),
        (b"{}", b"\0\0\0\7", "key is not UTF-8"),
        (b"{}", b"k" * 1025, "max_id_bytes"),
        (b'{"impression_id": "%b"}' % (b"r" * 1025), b"q", "impression_id .* max_id_bytes"),
        (b'{"impression_id": {}}', b"q", "impression_id"),
    ],
    ids=range(6),
)
def test_a_bad_impression_is_refused_by_its_cause(value, key, cause):
    with pytest.raises(InvalidMessage, match=cause):
        decode_impression(value, key)


def test_the_limits_themselves_are_allowed():
    message = items(json.dumps({"é" * 512: 1} | dict.fromkeys(range(1999), 1)))
    limits = Limits(max_message_bytes=len(message))
    assert len(revise(None, decode_update(message, b"q", limits)).ids) == 2000


def test_an_oversized_message_is_refused_without_being_parsed():
    value = b'{"items": [' + b"{}," * 3_000_000 + b"{}]}"
    tracemalloc.start()
    with pytest.raises(InvalidMessage, match="max_message_bytes"):
        decode_update(value, b"q")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(value) / 10


def test_a_cause_is_one_short_printable_line():
    field = json.dumps("\x1b[2J\n" + "x" * 5000).encode()
    with pytest.raises(InvalidMessage) as refusal:
        decode_update(b'{"items": [], "policy": {%b: 1}}' % field, b"q")
    assert str(refusal.value).isprintable() and len(str(refusal.value)) < 1000


def test_an_event_says_its_type():
    assert decode_event(b'{"type": "impression", "query_id": 7}') == Impression("7")
    with pytest.raises(InvalidMessage, match=r"type must be .* not 'click'"):
        decode_event(b'{"type": "click", "query_id": 7}')
