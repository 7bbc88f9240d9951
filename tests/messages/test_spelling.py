"""Field names that are nearly ours are understood or warned of, and foreign ones pass."""

import json
import random

import msgspec
import pytest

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
from stream_ranker.errors import SettingError
from stream_ranker.messages import Concern, Limits, Reader, decoding, fields_of
from stream_ranker.messages.checking import Checker
from stream_ranker.messages.names import Vocabularies
from stream_ranker.messages.typed import TypedDecoder
from tests.messages.support import FORMATS, Producer, from_plain, meaning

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


def outcome(decode, *arguments):
    try:
        return decode(*arguments)
    except InvalidMessage as error:
        return str(error)


def read(message, kind="impression", warned=None, **options):
    """The message or its refusal, which must be the same in a file, and the second time.

    It must have a warning only if `warned` gives a part of one, and is then refused if strict.
    """
    reader, data = Reader(**options), json.dumps(message).encode()
    decode = reader.impression if kind == "impression" else reader.update
    first = outcome(decode, data, b"q")
    assert outcome(decode, data, b"q") == first
    if any("query" in name.lower() and name != "query_uid" for name in message):
        for name in ("TYPE", "type"):
            assert outcome(reader.event, json.dumps(message | {name: kind}).encode()) == first
    if isinstance(first, str):
        return first
    assert len(first[1]) == (warned is not None)
    if warned:
        assert warned in first[1][0].text
        assert read(message, kind, strict=True, **options) == first[1][0].text
    return first[0]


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
def test_a_likely_mistake_is_passed_over_with_a_warning(fields, meant):
    name, *others = fields
    warning = f"the field {name!r} is unknown: did you mean {meant}?"
    without = {"query_id": "q"} | {other: fields[other] for other in others}
    assert read({"query_id": "q"} | fields, warned=warning) == read(without)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("length", "long"),
        ("length", {"cm": 30}),
        ("pinned", True),
        ("pinned", {"a": "first"}),
        ("holdout", "A"),
        ("exclude", "adult"),
        ("candidates", 120),
        ("candidates", ["a", "b"]),
        ("policy", 5),
        ("policy", "default"),
        ("policy", '{"depth": 0}'),
        ("deadline_ms", "soon"),
        ("Items", 3),
        ("queryId", {"text": "q"}),
    ],
)
def test_a_request_field_of_the_wrong_type_is_passed_over_with_a_warning(name, value):
    given = {"impression_id": "r-1", name: value} if name == "queryId" else IDS | {name: value}
    impression, [notice] = Reader().impression(json.dumps(given).encode(), b"q")
    assert (impression, notice.reason) == (Impression("q", "r-1"), Concern.WRONG_TYPE)
    assert repr(name) in notice.text


def test_a_wrong_part_of_a_field_does_not_cost_the_rest():
    assert read(IDS | {"exclude": ["a", None, 7]}, warned="None is not an id").exclude == ["a", 7]
    for extra, warned in (({"alpha": "high"}, "alpha must be"), ({"name": "x"}, "no field 'name'")):
        assert read(IDS | {"policy": {"depth": 2} | extra}, warned=warned).policy == Policy(depth=2)


def test_warnings_are_few_and_short_however_many_mistakes_there_are():
    policy = dict.fromkeys(map(str, range(50_000)), 1)
    _, notices = from_plain(Reader().impression, IDS | {"policy": policy, "exclude": [[]] * 99})
    assert [len(notice.text) < 200 for notice in notices] == [True, True]


def test_a_wrong_value_of_the_right_type_is_refused():
    assert "deadline_ms must be from 0" in read(IDS | {"deadline_ms": -1})
    assert "min_ndcg must be from 0 to 1" in read(IDS | {"policy": {"min_ndcg": 2}})
    assert "fairness must be one of" in read(IDS | {"policy": {"fairness": "equal"}})


def test_mistakes_in_updates_items_and_policies():
    typo = [*ITEMS, {"id": "c", "score": 1, "provder": "p"}, {"id": "d", "score": 1, "provder": 1}]
    read(UPDATE | {"items": typo}, "relevance", "'provder' is unknown")
    assert read(UPDATE | {"verison": 4}, "relevance", "'verison' is unknown").version == 3
    assert "did you mean items" in read({"query_id": "q", "candidates": ITEMS}, "relevance")
    assert read(IDS | {"policy": {"dept": 1}}, warned="did you mean depth").policy == Policy()
    assert "did you mean depth" in read(UPDATE | {"policy": {"dept": 1}}, "relevance")
    assert read(IDS | {"policy": {"Depth": 1}}).policy == Policy(depth=1)


@pytest.mark.parametrize("form", FORMATS)
def test_the_users_names_win_over_ours(form):
    pairs = ["query_id=term", "candidates=items", "id=sku", "score=ctr", "provider=seller"]
    producer = Producer(fields=fields_of([*pairs, "depth=size"]), strict=True)
    hit = {"id": "row-1", "sku": "a", "relevance": 9.0, "ctr": 0.0, "seller": "p"}
    for hits in ([hit], [{name: hit[name] for name in ("sku", "ctr", "seller")}]) * 3:
        given = {"query_id": "uuid", "term": "q", "items": hits, "policy": {"size": 2}}
        assert meaning(producer.reader.impression(producer.write(given, form))[0]) == {
            "query_id": "q",
            "candidates": {"a": (0, None, "p", None)},
            "policy": Policy(depth=2),
        }
    assert from_plain(producer.reader.impression, REQUEST)[0] == msgspec.convert(
        REQUEST, Impression
    )


@pytest.mark.parametrize("pairs", [["colour=c"], ["id"], ["id= "], ["id=a", "id=b"]])
def test_a_wrong_field_setting_is_named(pairs):
    with pytest.raises(SettingError, match="--field"):
        fields_of(pairs)


@pytest.mark.parametrize(
    ("message", "seen", "field"),
    [
        ({"query_id": "q", "items": [{"index": 2, "relevance_score": 1}]}, "'index'", "id"),
        ({"query_id": "q", "items": [{"id": 2, "ctr": 1}]}, "'id', 'ctr'", "score"),
        ({"query_id": "q", "hits": ITEMS}, "'hits'", "items"),
        ({"term": "q", "items": ITEMS}, "'term'", "query_id"),
    ],
)
def test_a_missing_field_lists_the_names_seen(message, seen, field):
    reader = Reader()
    for _ in range(3):
        cause = outcome(reader.update, json.dumps(message).encode())
        assert seen in cause and f"--field {field}=NAME" in cause


def test_a_mapping_under_another_spelling_is_checked_for_repeats():
    for _ in range(3):
        assert decode_update(b'{"Items": {"a": 1}}', b"q").items == {"a": 1}
        assert (
            outcome(decode_update, b'{"Items": {"a": 1, "a": 2}}', b"q") == "item 'a' is repeated"
        )


def test_of_two_spellings_ours_wins():
    assert read(IDS | {"queryId": "q", "IMPRESSION_ID": None}) == Impression("q", "r-1")
    assert read({"queryId": "other"} | IDS, warned="differs from 'query_id'") == read(IDS)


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


@pytest.mark.parametrize(
    ("message", "fields", "lessons"),
    [
        (REQUEST | {"candidates": [item | {"groups": ["new"]} for item in ITEMS]}, {}, 0),
        (IDS | {"candidates": {"a": 1, "b": {"score": 1, "provider": "p"}}}, {}, 0),
        (REQUEST | {"user": 1, "candidates": [item | {"title": "x"} for item in ITEMS]}, {}, 1),
        ({"queryId": "q", "impressionId": "r", "candidates": ITEMS}, {}, 1),
        (IDS | {"candidates": [{"_id": "a", "_score": 1, "_source": {}}]}, {}, 1),
        (IDS | {"hits": [{"sku": "a", "score": 1}]}, {"candidates": "hits", "id": "sku"}, 1),
    ],
)
def test_usual_messages_take_the_typed_pass(monkeypatch, message, fields, lessons):
    data = json.dumps(message | {"type": "impression"}).encode()
    reader, expected = Reader(fields=fields), Reader(fields=fields).impression(data)
    for _ in range(lessons):
        reader.impression(data)
    monkeypatch.delattr(decoding, "parse")
    assert reader.impression(data) == reader.event(data) == expected


def test_a_glance_gives_ids_and_deadline_unless_there_is_an_update():
    reader = Reader()
    glance = reader.glance(json.dumps(REQUEST | {"query_id": 7}).encode())
    assert glance == Impression("7", "r-1", deadline_ms=40)
    for more in ({"items": []}, {"remove": ["a"]}, {"queryId": "other"}, {"query_id": ""}):
        assert reader.glance(json.dumps(IDS | more).encode()) is None


def test_names_that_never_repeat_build_few_decoders(monkeypatch):
    builds, build = [], TypedDecoder._build
    monkeypatch.setattr(TypedDecoder, "_build", lambda *a: (builds.append(a[1].foreign), build(*a)))
    reader = Reader()
    for number in range(2_000):
        fields = {f"f{number}-{more}": 1 for more in range(40)}
        assert reader.impression(json.dumps(IDS | fields).encode())[0] == Impression("q", "r-1")
    assert len(builds) <= 14
    assert max(map(len, builds)) <= 256


def test_as_much_of_the_ids_as_can_be_read():
    ids = Reader().ids
    assert ids(b'{"QUERY_ID": "q", "impressionId": 7, "items": 1}') == ("q", "7")
    assert ids(b'{"query_id": [], "impression_id": "\\ud800"}', b"key") == ("", "")
    assert ids(b"[" * 100_000, b"key") == ("key", "")
    assert ids(None, b"\xff") == ("", "")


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
    ("candidates", [{"item_id": "a", "_score": 1}]),
    ("candidates", [{"item_id": "a", "doc_id": "b", "_score": 1, "relevance": 2}]),
    ("candidates", [{"id": "a", "item_id": "b", "_score": 1, "score": 2}]),
    ("candidates", [{"id": "a", "_score": 1, "score": 2}, {"item_id": "b", "_score": 3}]),
    ("candidates", [{"id": "a", "sku": "s", "score": 1, "ctr": 2, "provider_id": 3}]),
    ("candidates", [{"id": "a", "relevance": 1, "score": 2}]),
    ("candidates", [{"sku": "s", "ctr": 2}]),
    ("candidates", [{"sku": "s", "ctr": 2, "relevance": 1}]),
    ("candidates", [{"id": "a", "score": 1, "__deleted": True}]),
    ("candidates", [{"id": "a", "score": 1, "__deleted": False}]),
    ("candidates", {"a": {"score": 1, "title": "x"}, "b": 2}),
]


@pytest.mark.parametrize(
    "fields", [{}, {"id": "sku", "score": "ctr"}, {"length": "holdout"}, {"provider": "item_id"}]
)
def test_what_a_decoder_has_learned_never_changes_a_result(fields):
    draw, names, taken = random.Random(5), Vocabularies(fields), 0
    for _ in range(40):
        decoder = TypedDecoder(Impression, names, Limits())
        lessons = [dict(draw.sample(PIECES, 2) + draw.sample(PIECES[-14:], 1)) for _ in range(3)]
        for lesson in lessons:
            decoder._wait = 0
            decoder.learn(lesson)
        for message in (*lessons, *(dict([piece]) for piece in PIECES)):
            if (typed := decoder.decode(json.dumps(message).encode())) is not None:
                checker, taken = Checker(names, Limits()), taken + 1
                assert (typed, []) == (checker.message(message, Impression), checker.notices)
    assert taken > 400


@pytest.mark.parametrize(
    "message",
    [
        {"query_id": "q", "candidates": [{"id": "a", "score": 1}], "deadline_ms": 5},
        {"query_id": "a[b", "deadline_ms": 5, "candidates": [{"id": "a", "score": 1}]},
        {"query_id": "a[b", "deadline_ms": 5, "impression_id": "c]", "candidates": {"a": 1}},
        {"query_id": "q[1]", "deadline_ms": 5, "candidates": {"a": 1}},
        {"exclude": ["b"], "deadline_ms": 5, "query_id": "q", "candidates": [{"id": "a"}]},
        {"candidates": [{"id": "]"}], "deadline_ms": 5, "query_id": "q"},
    ],
)
def test_brackets_anywhere_do_not_mislead_a_glance(message):
    expected = Impression(message["query_id"], message.get("impression_id"), deadline_ms=5)
    assert Reader().glance(json.dumps(message).encode()) == expected


@pytest.mark.parametrize("field", ["items", "remove"])
def test_a_glance_sees_an_update_whose_list_is_the_only_one(field):
    assert Reader().glance(json.dumps({"query_id": "q", field: ["a"]}).encode()) is None
