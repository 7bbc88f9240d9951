"""Field names that are nearly ours are understood or refused by name, and foreign ones pass."""

import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_ranker.engine import (
    Impression,
    InvalidMessage,
    Item,
    Policy,
    RelevanceUpdate,
    decode_event,
    decode_impression,
    decode_update,
)
from stream_ranker.messages import decoding
from stream_ranker.messages.typed import TypedDecoder
from stream_ranker.worker.answers import invalid_answer

ITEMS = [{"id": "a", "relevance": 0.9, "merit": 2, "provider": "p"}, {"id": "b", "score": 0.5}]
IDS = {"query_id": "q", "impression_id": "r-1"}
UPDATE = {"query_id": "q", "items": ITEMS, "mode": "merge", "remove": ["c"], "version": 3}
FLAT = IDS | {"exclude": ["b"], "length": 5, "holdout": True, "deadline_ms": 40}
REQUEST = FLAT | {"candidates": ITEMS, "pinned": {"Ad_7": 1}, "policy": {"min_ndcg": 0.9}}
STYLES = {
    "upper": str.upper,
    "camel": lambda name: name[0] + name.title().replace("_", "")[1:],
    "pascal": lambda name: name.title().replace("_", ""),
    "kebab": lambda name: name.replace("_", "-"),
    "words": lambda name: name.title().replace("_", " ") + " ",
}


@pytest.fixture(autouse=True)
def untaught(monkeypatch):
    monkeypatch.setattr(decoding, "_IMPRESSIONS", TypedDecoder(Impression))
    monkeypatch.setattr(decoding, "_UPDATES", TypedDecoder(RelevanceUpdate))


def outcome(decode, *arguments):
    try:
        return decode(*arguments)
    except InvalidMessage as error:
        return str(error)


def read(message, kind="impression"):
    """The message or its refusal, which must be the same in a file, and the second time."""
    decode = decode_impression if kind == "impression" else decode_update
    data = json.dumps(message).encode()
    first = outcome(decode, data, b"q")
    assert outcome(decode, data, b"q") == first
    if any("query" in name.lower() and name != "query_uid" for name in message):
        assert outcome(decode_event, json.dumps(message | {"TYPE": kind}).encode()) == first
    return first


def styled(value, style):
    if isinstance(value, list):
        return [styled(member, style) for member in value]
    if isinstance(value, dict):
        return {style(k): v if k == "pinned" else styled(v, style) for k, v in value.items()}
    return value


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_any_case_and_separator_is_understood(style):
    for message, kind, model in (
        (IDS, "impression", Impression),
        (FLAT, "impression", Impression),
        (REQUEST, "impression", Impression),
        (UPDATE, "relevance", RelevanceUpdate),
    ):
        expected = msgspec.convert(message, model)
        assert read(styled(message, style), kind) == read(message, kind) == expected
        for name in message:
            one = {style(k) if k == name else k: v for k, v in message.items()}
            assert read(one, kind) == expected


@pytest.mark.parametrize(
    ("items", "expected"),
    [
        ([{"id": "a", "relevancy": 1}], [Item("a", 1)]),
        (
            [{"id": "a", "score": 1}, {"id": "b", "score": 1, "Merit": 2}],
            [Item("a", None, 1), Item("b", None, 1, 2)],
        ),
        ([{"_id": "a", "_score": 1, "_source": {}}], [Item("a", None, 1)]),
        ([{"productId": "a", "relevance": 1, "providerId": 7}], [Item("a", 1, provider=7)]),
        ([{"id": "a", "product_id": "x", "relevance": 1, "_score": 9}], [Item("a", 1)]),
        ({"ID": {"SCORE": 1}, "Score": 2}, {"ID": Item(None, None, 1), "Score": 2}),
    ],
)
def test_items_in_other_words(items, expected):
    assert read({"query_id": "q", "items": items}, "relevance").items == expected
    assert read(IDS | {"candidates": items}).candidates == expected


@pytest.mark.parametrize(
    ("fields", "meant"),
    [
        ({"exlude": ["a"]}, "exclude"),
        ({"exlude": "a", "exclude": ["b"]}, "exclude"),
        ({"excluded": ["a"]}, "exclude"),
        ({"excludeIds": ["a"]}, "exclude"),
        ({"CANIDATES": ITEMS}, "candidates"),
        ({"itmes": {"a": 1}}, "items"),
        ({"item": ITEMS}, "items"),
        ({"lenght": 5}, "length"),
        ({"holdoot": True}, "holdout"),
        ({"pined": {"a": 1}}, "pinned"),
        ({"polcy": {"depth": 1}}, "policy"),
        ({"deadline": 40}, "deadline_ms"),
        ({"impresion_id": "r"}, "impression_id"),
        ({"mdoe": "merge", "items": ITEMS}, "mode"),
        ({"min_ndcg": 0.5}, "to put it inside policy"),
        ({"policy.depth": 5}, "to put it inside policy"),
    ],
)
def test_a_likely_mistake_is_refused_by_name(fields, meant):
    name = next(iter(fields))
    assert (
        read({"query_id": "q"} | fields) == f"the field {name!r} is unknown: did you mean {meant}?"
    )


def test_mistakes_in_updates_items_and_policies():
    typo = [*ITEMS, {"id": "c", "score": 1, "provder": "p"}]
    assert "'provder' is unknown" in read(UPDATE | {"items": typo}, "relevance")
    assert "'verison' is unknown" in read(UPDATE | {"verison": 4}, "relevance")
    assert "did you mean items" in read({"query_id": "q", "candidates": ITEMS}, "relevance")
    assert "did you mean depth" in read(IDS | {"policy": {"dept": 1}})
    assert read(IDS | {"policy": {"Depth": 1}}).policy == Policy(depth=1)


def test_a_mapping_under_another_spelling_is_checked_for_repeats():
    for _ in range(3):
        assert decode_update(b'{"Items": {"a": 1}}', b"q").items == {"a": 1}
        assert (
            outcome(decode_update, b'{"Items": {"a": 1, "a": 2}}', b"q") == "item 'a' is repeated"
        )


def test_two_spellings_of_a_field_must_agree():
    assert read(IDS | {"queryId": "q", "IMPRESSION_ID": None}) == Impression("q", "r-1")
    assert read(IDS | {"queryId": "other"}) == "'query_id' and 'queryId' are one field, but differ"


FOREIGN = {
    **{"@version": "1", "_version": 7, "schema": "v2", "payload": {"items": 1}, "id": "x"},
    **{"model": "merge", "code": 200, "remote": ["10.0.0.1"], "sold_out": True, "query": "text"},
    **{"item": "sku-1", "removed": False, "query_uid": "u", "impression_ts": 1, 'é\\"': None},
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_foreign_field_changes_nothing(name):
    more = {name: FOREIGN[name]}
    items = [item | {"store": 12, "title": "x", "scores": {"bm25": 1}} for item in ITEMS]
    assert read(IDS | more) == read(IDS)
    assert read(REQUEST | more | {"candidates": items}) == read(REQUEST)
    assert read(UPDATE | more, "relevance") == read(UPDATE, "relevance")
    assert read({"schema": None, "payload": REQUEST}) == read(REQUEST)


def test_foreign_bytes_need_not_be_text():
    data = b'{"query_id": "q", "agent": "caf\xe9"}'
    assert decode_impression(data) == decode_impression(data) == Impression("q")


def test_foreign_fields_and_camel_case_stay_off_the_patient_parser(monkeypatch):
    items = [item | {"title": "x"} for item in ITEMS]
    foreign = json.dumps(REQUEST | {"user": 1, "candidates": items}).encode()
    camel = json.dumps({"queryId": "q", "impressionId": "r", "candidates": ITEMS}).encode()
    expected = [decode_impression(data) for data in (foreign, camel, camel)]
    monkeypatch.delattr(decoding, "parse_object")
    assert [decode_impression(data) for data in (foreign, camel, camel)] == expected


def test_names_that_never_repeat_build_few_decoders(monkeypatch):
    builds, build = [], TypedDecoder._build
    monkeypatch.setattr(TypedDecoder, "_build", lambda *a: (builds.append(a[1]), build(*a)))
    for number in range(2_000):
        fields = {f"f{number}-{more}": 1 for more in range(40)}
        assert decode_impression(json.dumps(IDS | fields).encode()) == Impression("q", "r-1")
    assert len(builds) <= 12
    assert max(map(len, builds)) <= 256


def test_the_reply_to_a_refused_impression_has_its_ids():
    value = b'{"QUERY_ID": "q", "impressionId": "r", "exlude": ["a"]}'
    with pytest.raises(InvalidMessage) as refusal:
        decode_impression(value)
    answer = invalid_answer(None, value, None, refusal.value, decoding.DEFAULT_LIMITS)
    assert (answer.query_id, answer.impression_id) == ("q", "r")


def test_encoded_twice():
    text = json.dumps(UPDATE | {"type": "relevance"})
    twice = json.dumps(text).encode()
    assert decode_update(twice) == decode_event(twice) == decode_update(text.encode())
    assert "expected a JSON object, got a string" in outcome(decode_update, b'"kettle"')


PIECES = [
    *REQUEST.items(),
    *styled(REQUEST, STYLES["camel"]).items(),
    *styled(REQUEST, str.upper).items(),
    *FOREIGN.items(),
    *{"exlude": ["a"], "queryId": "other", "version": "v1", "deadline": None}.items(),
    ("candidates", [{"id": "a", "score": 1, "title": "x"}]),
    ("Candidates", [{"item_id": "a", "score": 1}]),
]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=4).map(dict), max_size=8))
def test_what_a_decoder_has_learned_never_changes_a_result(messages):
    decoder = TypedDecoder(Impression)
    for message in messages * 2:
        if (typed := decoder.decode(json.dumps(message).encode())) is not None:
            assert typed == decoding._convert(message, Impression, decoding.DEFAULT_LIMITS)
