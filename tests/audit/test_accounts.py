"""Statements, against sums made from the records alone."""

import csv
import io
import json
import random
from collections import defaultdict

import duckdb
import msgspec
import numpy as np
import pytest

from stream_ranker import expohedron
from stream_ranker.audit import exposure
from stream_ranker.engine import Engine, Store, decode_event, read_providers
from tests.audit.support import (
    DAY_MS,
    SCORES,
    START_MS,
    Log,
    audit,
    click,
    findings,
    record,
    warned,
)
from tests.forecast.support import Page

FIELDS = ("deserved", "delivered", "sorting", "clicks")


def by_hand(log, attention, names_of):
    """The four sums of each name, on each day and on all (None)."""
    sums = defaultdict(lambda: np.zeros(4))
    clicked = {(event["impression_id"], event["item"]) for event in log.feedback}
    for page in log.records:
        details = page["details"]
        free = [place for place, at in enumerate(details["page"]) if at >= 0]
        weights = sorted((attention[place] for place in free), reverse=True)
        rows = np.zeros((len(details["ids"]), 4))
        padded = expohedron.measured(weights, len(rows))
        rows[:, 0] = expohedron.meritocratic_target(details["relevance"], padded)
        for place in free:
            rows[details["page"][place], 1] = attention[place]
            rows[details["sorted_page"][place], 2] = attention[place]
        rows[:, 3] = [(page["impression_id"], item) in clicked for item in details["ids"]]
        day = f"2026-03-0{(details['time_ms'] - START_MS) // DAY_MS + 1}"
        for at, row in enumerate(rows):
            for name in names_of(details, at):
                sums[name, day] += row
                sums[name, None] += row
    return sums


def test_providers_and_groups_by_the_measured_attention(tmp_path, monkeypatch):
    monkeypatch.setattr(exposure, "_BATCH", 5_000)
    groups = [[], [], [], ["local"], [], [], ["new"], ["new", "local"]]
    log = (
        Log().add(1_500, groups=groups).add(1_000, pin=1, time_ms=START_MS + DAY_MS, groups=groups)
    )
    found = findings(tmp_path, log.records, log.feedback)
    sellers = by_hand(log, found["attention"], lambda details, at: [details["providers"][at]])
    members = by_hand(log, found["attention"], lambda details, at: details["groups"][at])
    for accounts, sums in ((found["providers"], sellers), (found["groups"], members)):
        rows = {(a["id"], row.get("day")): row for a in accounts for row in (a, *a["days"])}
        assert rows.keys() == sums.keys()
        for key, row in rows.items():
            assert [row[field] for field in FIELDS] == pytest.approx(sums[key])

    def misallocation(sums, day, column):
        rows = np.array([row for key, row in sums.items() if key[1] == day])
        return pytest.approx(np.abs(rows[:, 0] - rows[:, column]).sum() / 2 / rows[:, 0].sum())

    for row in (found, *found["days"]):
        assert row["misallocation"] == misallocation(sellers, row.get("day"), 1)
        assert row["misallocation_by_sorting"] == misallocation(sellers, row.get("day"), 2)
    assumed = by_hand(log, expohedron.dcg(5), lambda details, at: [details["providers"][at]])
    assert found["misallocation_by_assumed"] == misallocation(assumed, None, 1)
    assert found["exposure"] == pytest.approx(sum(p["delivered"] for p in found["providers"]))


@pytest.mark.parametrize(
    ("details", "deserved"),
    [
        ({}, {"x": 1.2, "y": 0.3}),
        ({"provider_fairness": "demographic"}, {"x": 0.75, "y": 0.75}),
        ({"provider_fairness": "items"}, {"a": 0.75, "b": 0.45, "c": 0.3}),
        ({"merits": [1, 1, 1]}, {"x": 1, "y": 0.5}),
        ({"masked": [2], "relevance": [0.5, 0.3, 0]}, {"x": 1.5, "y": 0}),
        ({"providers": ["", "", ""]}, {}),
    ],
)
def test_targets_follow_each_records_own_terms(tmp_path, details, deserved):
    details = {"providers": ["x", "x", "y"], "exposure": [0.2, 0.1]} | details
    found = findings(tmp_path, [record("r", {"a": 0.5, "b": 0.3, "c": 0.2}, "ab", **details)], [])
    assert {p["id"]: p["deserved"] for p in found["providers"]} == pytest.approx(deserved)


@pytest.mark.parametrize(
    ("pinned", "deserved"),
    [
        ({"pinned_providers": ["x"]}, {"x": 0, "y": 1}),
        ({"pinned_providers": ["z"]}, {"x": 0.6, "y": 0.4}),
        ({"pinned_providers": [""]}, {"x": 0.6, "y": 0.4}),
        ({"pinned_providers": ["x", "x"], "max_per_provider": 3}, {"x": 0.6, "y": 0.4}),
        ({}, {"x": 0.6, "y": 0.4}),  # as 0.2.0 wrote it
    ],
)
def test_a_pin_counts_against_its_providers_cap(tmp_path, pinned, deserved):
    details = {"providers": ["x", "y"], "exposure": [1, 1, 1], "max_per_provider": 1} | pinned
    page = record("r", {"a": 0.6, "b": 0.4}, ["b", "ad", "other ad"], **details)
    found = findings(tmp_path, [page], [])
    assert {p["id"]: p["deserved"] for p in found["providers"]} == pytest.approx(deserved)


def test_a_statement_as_text_json_and_csv_names_no_other_provider(tmp_path):
    scores, details = {"a": 0.6, "b": 0.4}, {"exposure": [1, 0.5], "providers": ["us", "rival"]}
    records = [
        record("1", scores, "ab", **details),
        record("2", scores, "ba", time_ms=START_MS + DAY_MS, **details),
        record("3", scores, "ab", status="holdout", **details),
    ]

    def statement(*flags):
        out = audit(tmp_path, records, [click("2", "a")], "--provider", "us", *flags).stdout
        assert "rival" not in out and "assumed" in out
        return out

    total = next(line for line in statement().splitlines() if line.startswith("  all"))
    assert total.split() == ["all", "1.8", "1.5", "83.3%", "2.0", "1"]
    [account] = json.loads(statement("--json", "--report", tmp_path / "a.html"))["providers"]
    assert [account[field] for field in FIELDS] == pytest.approx([1.8, 1.5, 2, 1])
    assert "rival" not in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert list(csv.reader(io.StringIO(statement("--csv"))))[1:] == [
        ["us", "2026-03-01", "0.9", "1.0", "1.0", "0", "assumed"],
        ["us", "2026-03-02", "0.9", "0.5", "1.0", "1", "assumed"],
    ]
    assert "'nobody'" in audit(tmp_path, records, [], "--provider", "nobody", status=1).stderr


def test_users_ids_stay_text(tmp_path):
    names = [
        "<script>x</script>",
        "=1+1",
        " @SUM(A1)",
        '-2","3',
        "\x1b[31m\r\n+x",
        "'); --",
        "",
        "é",
    ]
    tag = "<img src=x onerror=y>"
    log = Log().add(2_000, providers=names, groups=[[name] for name in names], profile=tag)
    feedback = [event | {"action": tag} for event in log.feedback] + [f"{tag}\x1b"]
    flags = ("--action", tag, "--report", tmp_path / "a.html")
    assert "\x1b" not in audit(tmp_path, log.records, feedback, *flags).output
    page = Page((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert not page.tags.keys() & {"script", "img", "link", "a"} and page.tags["svg"] == 3
    assert not page.attributes & {"src", "href", "onerror"} and names[0] in page.texts
    rows = csv.DictReader(io.StringIO(audit(tmp_path, log.records[:1], [], "--csv").stdout))
    assert {row["provider"] for row in rows} == {
        *("<script>x</script>", "'=1+1", "' @SUM(A1)", '\'-2","3', "\\x1b[31m\\r\\n+x"),
        *("'); --", "", "é"),
    }


def test_the_period_chooses_pages_and_not_their_feedback(tmp_path):
    log = Log()
    for day in range(3):
        log.add(10 + day, time_ms=START_MS + day * DAY_MS)
    inside = {page["impression_id"] for page in log.records[10:21]}
    flags = ("--since", "2026-03-02", "--until", "2026-03-03T01:00+01:00")
    found = findings(tmp_path, log.records, log.feedback, *flags)
    assert (found["records"]["ranked"], found["records"]["outside_period"]) == (11, 22)
    assert found["feedback"]["matched"] == sum(e["impression_id"] in inside for e in log.feedback)
    assert found["feedback"]["no_record"] == 0 and found["first"] == "2026-03-02T00:00:00Z"


def test_a_sample_keeps_each_page_with_its_feedback(tmp_path):
    log = Log().add(2_000)
    found = findings(tmp_path, log.records, log.feedback, "--sample", 0.25)
    assert 430 < found["records"]["ranked"] < 570 and found["feedback"]["no_record"] == 0
    assert found["feedback"]["matched"] == pytest.approx(len(log.feedback) / 4, rel=0.2)
    random.Random(0).shuffle(log.records)
    again = findings(tmp_path, log.records, log.feedback, "--sample", 0.25)
    assert again["feedback"] == found["feedback"] and warned(found, "sample of 25%")


def test_the_export_has_a_row_for_each_item_shown(tmp_path):
    page = record("r", SCORES["a"], ["ad", "a7", "a0"], profile="app", exposure=[2, 1, 0.5])
    file = tmp_path / "it's.parquet"
    audit(tmp_path, [page, page], [click("r", "a0")], "--export", file)
    columns = "place, item, provider, pinned, assumed_attention, sorted_place, sorted_item, clicked"
    with duckdb.connect() as database:
        table = database.read_parquet(str(file))
        assert table.project(columns).order("place").fetchall() == [
            (1, "ad", None, True, 1, None, None, False),
            (2, "a7", "seller 1", False, 0.5, None, "a0", False),
            (3, "a0", "seller 0", False, 0.25, 2, "a1", True),
        ]
        heads = table.project("impression_id, profile, time::VARCHAR").distinct().fetchall()
    assert heads == [("r", "app", "2026-03-01 00:00:00")]


@pytest.mark.parametrize("kind", ["meritocratic", "demographic", "items"])
def test_the_engines_own_records_give_the_engines_own_targets(tmp_path, kind):
    rng, sellers = random.Random(0), ("x", "y", "z", None)

    def score():
        return "-inf" if rng.random() < 0.1 else round(3 * rng.random(), 1)

    def event(n):
        candidates = [
            {"id": f"i{at}", "score": score(), "provider": sellers[at % 4]}
            for at in rng.sample(range(24), rng.randint(2, 20))
        ]
        first, second = (candidate["id"] for candidate in candidates[:2])
        return {
            "type": "impression",
            "impression_id": n,
            "query_id": f"q{n % 5}",
            "candidates": candidates,
            "pinned": rng.choice([None, {"ad": 2}, {first: 1}, {first: 3, second: 1}]),
            "holdout": n % 10 == 0,
            "policy": {"depth": 3, "max_per_provider": rng.choice([None, 1, 2, 3])},
        }

    events = list(map(event, range(600)))
    store = Store()
    engine = Engine(store=store, provider_fairness=kind, details=True)
    answers = engine.rank_all([decode_event(json.dumps(event).encode()) for event in events])
    records = [
        msgspec.to_builtins(ranking) | {"details": msgspec.to_builtins(answers.details[position])}
        for position, ranking in enumerate(answers.rankings)
    ]
    found = findings(tmp_path, records, [])
    engine.changes()
    engine.commit()
    booked = {account.id: account.target for account in read_providers(store)}
    assert len(booked) == len(found["providers"]) == (24 if kind == "items" else 4)
    for account in found["providers"]:
        assert account["deserved"] == pytest.approx(booked[account["id"]])
