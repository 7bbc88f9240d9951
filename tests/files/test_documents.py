import json

import pytest

from stream_ranker.engine import Limits, Policy
from stream_ranker.files import FileError, read_relevance
from tests.files.support import Endless, read, refusal

MESSAGES = [
    {"query_id": "café", "items": [{"id": "007", "relevance": 0.9}, {"id": 7, "score": "0.25"}]},
    {"query_id": 42, "items": {"a": 3}, "version": None},
]
EXPECTED = {"café": {"007": 0.9, "7": 0.25}, "42": {"a": 3.0}}
JUDGMENTS = {
    "name": "mine",
    "judgmentRatings": [
        {"query": q, "ratings": [{"docId": i, "rating": f"{s:.3f}"} for i, s in items.items()]}
        for q, items in EXPECTED.items()
    ],
    "type": "IMPORT_JUDGMENT",
}


def lines(*messages, **style):
    return "".join(json.dumps(m, ensure_ascii=False, **style) + "\n" for m in messages)


SAME = {
    "lines": lines(*MESSAGES),
    "blank lines and crlf": "\r\n" + lines(*MESSAGES).replace("\n", "\r\n\r\n"),
    "indented messages": lines(*MESSAGES, indent=2),
    "array": lines(MESSAGES),
    "indented array": lines(MESSAGES, indent=2),
    "array with a last comma": lines(MESSAGES).replace("}]\n", "},]"),
    "two files joined": "\ufeff" + lines(MESSAGES[0]) + "\ufeff" + lines(MESSAGES[1]),
    "comments and fences": "```json\n// exported\n# by hand\n" + lines(*MESSAGES) + "```\n",
    "envelopes": lines(*({"schema": None, "payload": m} for m in MESSAGES)),
    "judgment list": lines(JUDGMENTS, indent=2),
    "judgment list on a line": lines(JUDGMENTS, sort_keys=True),
}


@pytest.mark.parametrize("codec", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_shape_of_json_reads_alike(content, codec):
    assert read(content.encode(codec)) == EXPECTED


def test_messages_apply_in_order_as_in_a_worker():
    content = lines(
        {"query_id": "q", "version": 5, "items": {"a": 1, "b": 2}},
        {"query_id": "gone", "items": {"a": 1}},
        {"query_id": "q", "mode": "merge", "items": {"c": 3}, "remove": ["a"]},
        {"query_id": "q", "version": 4, "items": {"stale": 1}},
        {"query_id": "gone", "mode": "delete"},
        {"query_id": "empty", "items": []},
    )
    assert read(content) == {"q": {"b": 2, "c": 3}, "empty": {}}


def test_the_size_limit_is_for_a_message_and_not_for_the_file():
    many = [{"query_id": f"é{number}", "items": {"a": number}} for number in range(12_000)]
    expected = {message["query_id"]: message["items"] for message in many}
    assert read(lines(many), Policy(), Limits(max_message_bytes=100)) == expected
    assert "line 12001: " in refusal(lines(*many, {}), Policy(), Limits(max_message_bytes=100))


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ('{"query_id": "q", "items": {"a": 1, "a": 2}}', "item 'a' is repeated"),
        ('{"query_id": "q", "items": [{"id": 7, "score": 1}, {"id": "7", "score": 1}]}', "'7' is"),
        ('{"query_id": "q", "items": {"a": NaN}}', "query 'q': item 'a' has the score NaN"),
        ('{"query_id": "q", "items": {"a": true}}', "item 'a'"),
        ('{"query_id": "q", "items": {"a": -1}}', "score_transform"),
        ('{"query_id": "q", "items": [], "policy": {"dept": 1}}', "dept"),
        ('{"items": []}', "query_id is missing"),
        ('{"query_id": "q", "items": {"a": 1,}}', "not valid JSON"),
        ('{"query_id": "q", "items": {"a": 1', "at the end of line 2"),
        ('{"query_id": "q", "version": ' + "9" * 5000 + "}", "too many digits"),
        ('{"x": ' + "[" * 100_000, "nested too deeply"),
        ("7", "expected a JSON object"),
    ],
    ids=range(12),
)
def test_a_fault_is_named_with_its_line(second, words):
    cause = refusal(lines(MESSAGES[0]) + second)
    assert cause.startswith("line 2: ")
    assert words in cause


def test_files_that_are_wrong_as_a_whole():
    assert "it is cut short" in refusal(lines(MESSAGES).removesuffix("]\n"))
    assert "it is empty" in refusal("[]")
    assert "line 1: 'Export' stands above JSON" in refusal("Export\n" + lines(*MESSAGES))
    assert "needs 'query' and 'ratings'" in refusal('{"judgmentRatings": [{"query": "q"}]}')


def test_a_code_page_is_named_not_guessed():
    data = lines(*MESSAGES).encode("cp1252")
    assert "--encoding cp1252" in refusal(data)
    assert read(data, encoding="cp1252") == EXPECTED


@pytest.mark.parametrize(
    ("start", "piece"),
    [(b'{"query_id": "', b"x" * 999), (b'[{"items": [', b'{"id": "a", "score": 1.5},' * 40)],
    ids=["string", "list"],
)
def test_an_endless_message_stops_the_reading(start, piece):
    with pytest.raises(FileError, match=r"line 1: .*max_message_bytes \(1048576\)"):
        read_relevance(Endless(start, lambda _: piece))
