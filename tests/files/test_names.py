"""A user's own names, and what databases and search engines add to a file."""

import json

import pytest

from stream_ranker.engine import Policy
from stream_ranker.files import FileError
from tests.files.support import contents, refusal, scores, sent
from tests.files.test_binary import as_parquet
from tests.forecast.support import invoke

FIELDS = {"query_id": "term", "id": "code", "score": "ctr", "provider": "seller", "items": "offers"}
ITEM = {"code": "a", "ctr": 0.5, "seller": "acme", "id": "other"}


def lines(*values):
    return "".join(json.dumps(value) + "\n" for value in values)


@pytest.mark.parametrize(
    "content",
    [
        "term,id,code,ctr,seller\nq,other,a,0.5,acme\n",
        lines({"term": "q"} | ITEM),
        lines({"term": "q", "offers": [ITEM]}),
        lines({"qid": "q", "hits": [ITEM]}),
        "query,item,score,provider\nq,a,0.5,acme\n",  # the flag also serves files that need none
    ],
)
def test_field_names_hold_in_every_shape(content):
    [(query, found)] = contents(content, fields=FIELDS).queries.items()
    assert (query, found.ids, found.providers) == ("q", ["a"], ["acme"])
    assert found.score_vector().tolist() == [0.5]


@pytest.mark.parametrize(
    "content",
    [
        "query,code,score\nq,a,1\n",
        lines({"query_id": "q", "items": [{"code": "a", "score": 1}]}),
        lines({"query": "q", "results": [{"code": 0, "relevance_score": 1, "document": None}]}),
    ],
)
def test_a_missing_field_lists_the_names_and_suggests_the_flag(content):
    assert "code" in refusal(content) and "--field id=" in refusal(content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lines(*({"query_id": q, "items": {"a": 1}, "polcy": {}} for q in "qr")), "line 1: "),
        ("query,item,score,provder\nq,a,1,x\n", "'provder' was not read"),
        ("red shoes,a,1\nred\xa0shoes,a,1\n", r"'red shoes' and 'red\xa0shoes'"),
        ("query,item,score,Deleted\nq,a,1,true\n", "call it __deleted"),
        ("kettle.,a,1\nkettle,a,1\n", "a final period"),
        ("Kettle,a,1\nkettle,a,1\n", "the query ids 'Kettle' and 'kettle'"),
        ("q,a,1\nq,a\u200b,1\n", r"the item ids 'a' and 'a\u200b'"),
        ("qid,id,rel,provider\nq,a,1,café\nr,a,1,cafe\u0301\n", "the provider ids"),
        ("q,promo,1.7014124e38\nq,a,14.2\nq,b,7.5\nq,c,0.3\n", "`pinned`"),
        (
            lines(*({"query_id": f"q{n % 3}", "candidates": {f"i{n}": 1}} for n in range(30))),
            "leaves out 27: query 'q0' has 10",
        ),
    ],
)
def test_a_doubt_is_one_warning_or_when_strict_a_refusal(content, words):
    [warning] = contents(content).warnings
    assert words in warning
    with pytest.raises(FileError):
        contents(content, strict_fields=True)


def test_ids_that_look_alike_stay_apart_and_merges_are_no_log():
    assert list(contents("Kettle,a,1\nkettle,a,1\n").queries) == ["Kettle", "kettle"]
    merges = lines(*({"query_id": "q", "mode": "merge", "items": {i: 1}} for i in "abc"))
    assert contents(merges, strict_fields=True).warnings == []


CHANGES = [
    ("q", "a", 0.9, False),
    ("q", "recalled", 0.95, False),
    ("q", "recalled", None, True),
    ("q", "never", 0.95, True),
    ("q", "back", 0.1, True),
    ("q", "back", 0.2, False),
    ("gone", "a", 1.0, True),
]
HEADER = ("query_id", "item_id", "score", "__deleted")
ROWS = [dict(zip(HEADER, row, strict=True)) for row in CHANGES]


@pytest.mark.parametrize(
    "make",
    [
        lambda: lines(*ROWS),
        lambda: lines(*(row | {"__deleted": str(row["__deleted"]).lower()} for row in ROWS)),
        lambda: lines(*({"schema": {"type": "struct"}, "payload": row} for row in ROWS)),
        lambda: "".join(",".join(map(str, row)) + "\n" for row in [HEADER, *CHANGES]),
        lambda: as_parquet({name: [row[name] for row in ROWS] for name in HEADER}),
    ],
)
def test_a_deleted_row_withdraws_its_item(make):
    assert scores(contents(make()).queries) == {"q": {"a": 0.9, "back": 0.2}}


def test_a_deletion_mark_holds_in_another_tools_list():
    docs = [{"doc_id": "a", "rel": 1}, {"doc_id": "b", "rel": 2, "__deleted": "true"}]
    content = lines({"qid": "q", "docs": docs}, {"qid": "r", "docs": docs, "__deleted": "true"})
    assert scores(contents(content).queries) == {"q": {"a": 1}}


def with_provider(provider):
    item = {"id": "a", "score": 1, "provider": provider}
    quoted = json.dumps(provider).replace('"', '""')
    return [
        lines({"type": "relevance", "query_id": "q", "items": [item]}),
        lines({"qid": "q", "hits": [item]}),
        lines({"qid": "q"} | item),
        f'qid,id,score,provider\nq,a,1,"{quoted}"\n',
        f'qid,id,score,provider\nq,a,1,"{provider}"\n',
    ]


@pytest.mark.parametrize("content", with_provider(["birch"]))
def test_a_list_of_one_is_that_provider(content):
    assert contents(content).queries["q"].providers == ["birch"]


@pytest.mark.parametrize("content", with_provider(["acme", "birch"]))
def test_a_longer_list_is_refused_where_providers_count_and_else_called_out(content):
    [warning] = contents(content).warnings
    assert "['acme', 'birch']" in warning
    with pytest.raises(FileError, match="provider of item 'a'"):
        contents(content, Policy(max_per_provider=1))


@pytest.mark.parametrize("command", ["plan", "load", "replay"])
def test_every_command_refuses_it_alike(command):
    content = with_provider(["acme", "birch"])[0]
    result = invoke(command, content, "--provider-fairness", "meritocratic", status=1)
    assert "provider of item 'a'" in result.stderr and "['acme', 'birch']" in result.stderr


@pytest.mark.parametrize("cell", ["new|eco", '"new, eco"', '"{new,eco}"', "\"['new', 'eco']\""])
def test_groups_travel(cell):
    table = f"query,item,score,groups\nq,a,1,{cell}\nq,b,1,\nq,c,1,new\n"
    rows = [{"id": "a", "groups": ["new", "eco"]}, {"id": "b"}, {"id": "c", "groups": ["new"]}]
    rows = [row | {"score": 1} for row in rows]
    as_rows = lines(*(row | {"qid": "q"} for row in rows))
    for content in (table, as_rows, lines({"qid": "q", "docs": rows})):
        assert sent(content)[0]["items"] == rows
