"""JSON that other tools write, and RankLib."""

import json

import pytest

from stream_ranker.engine import Limits, Policy
from tests.files.support import Pipe, contents, read, refusal, sent

EXPECTED = {"café": {"007": 0.9, "b": 0.25}, "42": {"7": 3.0}}
ROWS = [(q, i, s) for q, items in EXPECTED.items() for i, s in items.items()]


def lines(values, **style):
    return "".join(json.dumps(value, **style) + "\n" for value in values)


def rows(*names):
    return [dict(zip(names, row, strict=True)) for row in ROWS]


def lists(query, holder, item, score, /, **more):
    return [
        {query: q, **more, holder: [{item: i, score: s} for i, s in items.items()]}
        for q, items in EXPECTED.items()
    ]


SAME = {
    "rows": lines(rows("query_id", "item_id", "score")),
    "rows in an array": lines([rows("Query", "SKU", "Rating")], indent=1),
    "rows with more": lines(
        r | {"tags": [{"a": 1}], "mode": "x"} for r in rows("qid", "id", "rel")
    ),
    "rows encoded twice": lines(map(json.dumps, rows("qid", "docno", "score"))),
    "nested": lines([EXPECTED]),
    "nested and indented": lines([EXPECTED], indent=4),
    "nested by the line": lines({q: items} for q, items in EXPECTED.items()),
    "nested lists": lines([{d["qid"]: d["x"] for d in lists("qid", "x", "doc_id", "score")}]),
    "documents": lines(lists("qid", "documents", "doc_id", "relevance", query="the text")),
    "hits": lines(lists("query", "hits", "_id", "_score")),
    "candidates": lines(lists("query_id", "candidates", "id", "score")),
    "any list": lines(lists("keyword", "offers", "sku", "grade")),
    "a query that is an object": lines(
        d | {"query": {"text": "x", "qid": d["query"]}}
        for d in lists("query", "candidates", "docid", "score")
    ),
    "a mapping under qid": lines({"qid": q, "docs": items} for q, items in EXPECTED.items()),
    "encoded twice": lines(json.dumps({"query_id": q, "items": i}) for q, i in EXPECTED.items()),
    "ranklib": "# qid:42: x\n\n0.9\tqid:café\t# 007\tx\n.25 qid:café 1:2 #b\n3 qid:42 # 7\n",
    "letor": "".join(f"{s} qid:{q} 1:0.5 2:1 #docid = {i} inc = 1\n" for q, i, s in ROWS),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_shape_reads_alike_and_warns_of_nothing(content):
    assert list(read(content).items()) == list(EXPECTED.items())
    assert contents(content).warnings == []


def test_a_ranklib_id_may_hold_blanks_where_a_tab_ends_it():
    assert read("3\tqid:1\t# red pump\tshoes\n1\tqid:1\t# b shoes") == {
        "1": {"red pump": 3, "b": 1}
    }


def test_a_value_may_be_cut_anywhere_between_reads():
    last = SAME["hits"].replace("{", '{"x": [-Infinity, "\\ud83d\\ude00", 1.5e-3, null], ')
    filler = "// " + "x" * 70_000 + "\n"
    content = filler.join(["{}\n".format(SAME["nested"].strip()), "# a\n```\n" + last])
    assert read(Pipe(content.encode(), step=1)) == EXPECTED


def test_the_size_limit_is_for_a_query_and_not_for_the_mapping():
    many = {f"q{number}": {"a": number} for number in range(8_000)}
    assert read(json.dumps(many), Policy(), Limits(max_message_bytes=100)) == many


def test_queries_may_be_named_like_fields():
    named = {name: {"a": 1} for name in ("items", "policy", "mode", "query_id2", "shoes")}
    assert read(json.dumps(named)) == named


def test_columns_can_be_chosen():
    chosen = {"query": "user", "item": "film", "score": "ctr"}
    assert read(lines(rows("user", "film", "ctr")), columns=chosen) == EXPECTED
    assert read(lines(lists("user", "seen", "film", "ctr")), columns=chosen) == EXPECTED
    [warning] = contents(SAME["nested"], columns={"provider": "brand"}).warnings
    assert "--provider-column had no effect" in warning


@pytest.mark.parametrize(
    "content",
    [
        "query,item,score,provder,metric\nq,a,1,p,x\n",
        lines({"qid": "q", "id": i, "score": 1, "provder": "p"} for i in "ab"),
        lines({"qid": q, "docs": [{"id": "a", "score": 1, "provder": "p"}]} for q in "qr"),
    ],
)
def test_a_column_that_is_nearly_ours_is_called_out(content):
    [warning] = contents(content).warnings
    assert "'provder' was not read" in warning
    assert contents(content, columns={"provider": "provder"}).warnings == []


def test_a_fault_early_in_a_very_long_line_is_not_taken_for_its_length():
    content = '[{"query_id": "q" "items": {}}' + ', {"query_id": "q", "items": {}}' * 80_000 + "]"
    assert "Expecting ',' delimiter at character 19 of line 1" in refusal(content)


def test_another_tools_query_keeps_the_fields_that_are_ours():
    query = {"qid": 1, "version": 4, "policy": {"depth": 1}, "docs": [{"doc_id": "a", "rel": 1}]}
    assert sent(lines([query])) == [
        {"query_id": "1", "items": [{"id": "a", "score": 1}], "version": 4, "policy": {"depth": 1}}
    ]


def test_a_cell_that_opens_endless_lists_is_refused_as_the_text_that_it_is():
    content = 'query\titem\tscore\tprovider\nq\ta\t1\t["p",' + "[" * 100_000
    assert "line 2" in refusal(content) and "max_id_bytes" in refusal(content)


def test_a_column_may_begin_late():
    many = [{"qid": "q", "id": number, "score": 1} for number in range(150)]
    [message] = sent(lines([*many, {"qid": "q", "id": "z", "score": 1, "provider": 7}]))
    assert message["items"][-1]["provider"] == "7"


FRAMES = [
    {"query": {"0": 1, "1": 1}, "item": {"0": 5, "1": 6}, "score": {"0": 0.9, "1": 0.5}},
    {"query": [1, 1], "item": [5, 6], "score": [0.9, 0.5]},
    {"0": {"query": 1, "item": 5, "score": 0.9}, "1": {"query": 1, "item": 6, "score": 0.5}},
    {"columns": ["query", "item", "score"], "index": [0], "data": [[1, 5, 0.9]]},
    {"schema": {"fields": []}, "data": [{"query": 1, "item": 5, "score": 0.9}]},
]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        *((json.dumps(frame), "orient='records'") for frame in FRAMES),
        ('{"q": {"a": 1},\n"q": {"b": 1}}', "line 2: query 'q' is repeated"),
        ('{"q": {"a": 1},\n"r": {"b": 1, "b": 2}}', "line 2: item 'b' is repeated"),
        ('{"qid": 1, "docs": {"b": 1, "b": 2}}', "item 'b' is repeated"),
        ('{"items": {"a": 1}, "policy": {"depth": 1}}', "query_id is missing"),
        ('{"qid": 1, "docs": [{"id": "a", "distance": 1}]}', "--score-transform reverse"),
        ('{"qid": 1, "docs": [{"id": "a"}]}', "--skip-unscored"),
        ('{"user": 1, "film": 2, "stars": 3}', "among 'user', 'film', 'stars': name it with"),
        (SAME["rows"] + '{"query_id": "q", "items": {}}', "line 4: expected a row"),
        (SAME["rows"] + '{"query_id": "q", "item_id": "a"}', "line 4: query 'q': item 'a' has no"),
        (SAME["rows"] + '{"query_id": "q", "item_id": [1], "score": 1}', "stored as a list"),
        (SAME["rows"] + '{"query_id": "q", "item_id": 1, "score": true}', "the score 'True'"),
        ("2 qid:1 1:0.5 2:0.1\n", "line 1: a line of a RankLib file must name its item"),
    ],
)
def test_a_fault_is_named(content, words):
    assert words in refusal(content)


@pytest.mark.parametrize("query", ["表示", "予算表", "ソ"])
def test_a_code_page_that_holds_backslashes_is_named(query):
    data = json.dumps({"query_id": query, "items": {"a": 1}}, ensure_ascii=False).encode("cp932")
    assert "--encoding" in refusal(data)
    assert read(data, encoding="cp932") == {query: {"a": 1}}
