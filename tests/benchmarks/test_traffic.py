"""The measures against values worked out on paper, and each command on made-up data."""

import gzip
import importlib
import json
import math
import re

import numpy as np
import pytest

from benchmarks.traffic import methods
from benchmarks.traffic.log import Log, Request

SECOND = 1 / math.log2(3)


@pytest.fixture
def run(monkeypatch, capsys):
    def command(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        importlib.import_module(f"benchmarks.traffic.{name}").main()
        table = capsys.readouterr().out
        assert re.search(r"\| \d", table)
        assert not re.search(r"\b(nan|inf)\b", table)
        return table

    return command


@pytest.fixture
def ranklens(tmp_path):
    fields = [{"name": "genres", "value": ["drama"]}, {"name": "director", "value": "someone"}]
    events = [{"event": "item", "item": film, "fields": fields} for film in "ab"]
    events += [{"event": "ranking", "items": [{"id": film} for film in "abc"]}] * 12
    events += [{"event": "interaction", "item": "a"}]
    path = tmp_path / "events.jsonl.gz"
    path.write_bytes(gzip.compress("\n".join(map(json.dumps, events)).encode()))
    return path


def test_the_measures_of_two_equal_items_of_which_one_is_always_first():
    log = Log([Request("q", ["a", "b"], np.ones(2), ["x", "y"])] * 10)
    given, missed = log.given_by([["a", "b"]] * 10), (1 - SECOND) / 2 / (1 + SECOND)
    assert log.misallocation(given, log.provider) == pytest.approx(missed)
    assert log.unfairness(given) == pytest.approx(missed * math.sqrt(2))
    assert log.debts(given) == pytest.approx([10 * missed * math.sqrt(2)])
    for fair in (methods.controller(log), methods.fairco(log)(1.0)):
        assert log.misallocation(fair, log.provider) == pytest.approx(0)


def test_a_pin_takes_its_rank_and_a_wrong_answer_is_refused():
    request = Request("q", ["a", "b"], np.ones(2), depth=3, pinned={"ad": 2})
    assert request.given_by(["b", "ad", "a"]) == pytest.approx([0.5, 1])
    for wrong in (["ad", "b", "a"], ["a", "ad"], ["a", "ad", "a"], ["a", "ad", "absent"]):
        with pytest.raises((KeyError, ValueError)):
            request.given_by(wrong)


@pytest.mark.parametrize("name", ["tail", "fresh"])
def test_a_workload_also_runs_on_a_relevance_file(name, run, tmp_path):
    data = tmp_path / "shoes.csv"
    data.write_text("query,item,score\n" + "".join(f"q,{n},{n}\n" for n in range(1, 21)))
    assert "shoes.csv" in run(name, data, "--queries=1", "--impressions=30")


def test_the_engine_reports_the_debt_that_its_rankings_show(run):
    rows = [line.split(" | ") for line in run("absent", "--impressions=150").splitlines()]
    ours = [row for row in rows if row[0].startswith("| stream-ranker")]
    assert len(ours) == 5
    assert [row[3] for row in ours] == [row[5] for row in ours]


def test_logs(run, ranklens, tmp_path):
    searches = tmp_path / "searches.tsv"
    searches.write_text(
        "1\t7\t[4, 5, 4]\t[1, 1, 1]\t[1, 0, 0]\n2\t8\t[5, 6, 7]\t[1, 1, 1]\t[0, 1, 0]\n"
    )
    table = run("logs", "--graphcm", searches, "--ranklens", ranklens)
    assert "2 requests of 2 queries" in table and "12 requests of 1 queries" in table


def test_providers(run, ranklens, tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.traffic.made_up.SELLER_QUERIES", 20)
    queries, groups = tmp_path / "queries.jsonl", tmp_path / "groups.csv"
    documents = [{"doc_id": name, "relevance": int(name < "c")} for name in "abc"]
    queries.write_text(json.dumps({"qid": 1, "frequency": 0.1, "documents": documents}))
    groups.write_text("id,DocHLevel\na,H\nb,L\n")
    table = run("providers", "--impressions=50", "--ranklens", ranklens, "--trec", queries, groups)
    assert "ranklens: 12 impressions, 2 providers" in table
    assert "TREC Fair 2020: 50 impressions, 3 providers" in table


def test_rules(run, monkeypatch):
    monkeypatch.setattr("benchmarks.traffic.made_up.SELLER_QUERIES", 5)
    rows = [
        line.strip("| ").split(" | ") for line in run("rules", "--impressions=100").splitlines()
    ]
    assert {row[0]: row[-1] for row in rows}["at most 2 of a seller"] == "0"


def test_picture(run, tmp_path):
    run("picture", "--plot", tmp_path / "exposure.png")
    assert (tmp_path / "exposure.png").read_bytes().startswith(b"\x89PNG")
