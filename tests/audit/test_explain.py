import json

import pytest

from tests.audit.support import SCORES, invoke, record, write

PAGE = record(
    "r-1",
    SCORES["a"],
    ["a1", "ad\x1b", "a6"],
    exposure=[1, 0.6, 0.5],
    shares=[0.4, 0, 0.1],
    owed=[0.75, 0, -0.25],
    provider_owed=[-3, 0, 12.5],
    moved_by=["fairness", "pin", "provider"],
)


def explain(folder, records, *arguments, status=0):
    name, *flags = arguments
    return invoke("explain", name, write(folder / "r.jsonl", records), *flags, status=status)


def test_each_item_has_its_reason(tmp_path):
    out = explain(tmp_path, [PAGE | {"impression_id": "r-10"}, PAGE, PAGE], "r-1").stdout
    assert [" ".join(line.split()) for line in out.splitlines() if line.startswith("  ")][1:] == [
        "1 3 0.95 1.000 0.400 +0.75 -3.00 fairness a1 (seller 1)",
        "2 - - 0.600 - - - pin ad\\x1b",
        "3 8 0.7 0.500 0.100 -0.25 +12.50 provider a6 (seller 0)",
    ]
    assert "Sorting would also have shown: a0" in out and "provider: a provider was owed" in out


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"status": "expired", "details": None}, "deadline had passed"),
        ({"status": "unknown_query", "details": None}, "no stored relevance"),
        ({"details": None}, "--record-details"),
        ({"status": "holdout"}, "It is a holdout"),
        ({"status": "holdout", "details": PAGE["details"] | {"paused": True}}, "paused"),
    ],
)
def test_pages_that_were_not_ranked_fairly(tmp_path, changes, words):
    assert words in explain(tmp_path, [PAGE | changes], "r-1").stdout


def test_an_id_with_two_records_shows_both(tmp_path):
    records = [PAGE | {"impression_id": "é", "query_id": query} for query in "xy"]
    result = explain(tmp_path, records, "é", "--json")
    assert [json.loads(line)["query_id"] for line in result.stdout.splitlines()] == ["x", "y"]
    assert "2 records have this id" in result.stderr


def test_an_unknown_id(tmp_path):
    assert "no record of the impression 'r-'" in explain(tmp_path, [PAGE], "r-", status=1).stderr
    assert "cannot be read" in explain(tmp_path, ['{"impression_id": "r-2'], "r-2", status=1).stderr


def test_a_page_of_the_engine(tmp_path):
    request = {"type": "impression", "query_id": "q", "candidates": {"a": 0.9, "b": 0.8, "c": 0.7}}
    events = write(tmp_path / "e.jsonl", [request | {"pinned": {"ad": 2}}] * 20)
    records = invoke("replay", events, "--record-details").stdout
    moved = next(r for r in map(json.loads, records.splitlines()) if r["ranking"][0] == "b")
    out = invoke("explain", moved["impression_id"], "-", "--json", input=records).stdout
    first, second, *_ = json.loads(out)["places"]
    assert (first["item"], first["score"], first["sorted_rank"]) == ("b", 0.8, 3)
    assert (first["moved_by"], second["moved_by"]) == ("fairness", "pin") and first["share"] > 0.5
