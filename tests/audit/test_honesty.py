"""The audit finds the truth where the log holds it, and gives no number where it does not."""

import gzip
import json
import random
import tomllib

import pytest

from stream_ranker.audit.visitors import Visitors
from tests.audit.support import (
    DAY_MS,
    GRID,
    SCORES,
    START_MS,
    Log,
    audit,
    click,
    findings,
    invoke,
    record,
    warned,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def log():
    return Log().add(8_000)


@pytest.fixture(scope="module")
def plain(log, tmp_path_factory):
    return findings(tmp_path_factory.mktemp("plain"), log.records, log.feedback)


def figures(found):
    providers = [p[key] for p in found["providers"] for key in ("deserved", "delivered", "clicks")]
    return [*found["attention"], *found["click_cost"].values(), found["misallocation"], *providers]


def has_no_number(found):
    numbers = ("attention", "click_cost", "misallocation", "holdout_cost")
    return all(found[key] is None for key in numbers) and found["exposure_by"] == "assumed"


def test_attention_and_cost_are_near_the_truth(log, plain):
    assert plain["attention"] == pytest.approx(GRID, abs=0.07) and plain["attention"][0] == 1
    cost = plain["click_cost"]
    assert cost["low"] < log.cost < cost["high"] < cost["low"] + 0.05
    assert plain["warnings"] == [] and plain["exposure_by"] == "measured"


def test_click_rates_by_score_are_at_equal_attention(plain):
    bands = plain["profiles"][0]["scores"]
    assert len(bands) >= 8
    for band in bands:
        assert band["click_rate"]["estimate"] == pytest.approx(0.6 * band["score"] ** 2, abs=0.04)


def test_scores_that_clicks_do_not_follow_get_a_warning(tmp_path):
    log = Log().add(3_000, taste=lambda score: 1.4 - score)
    found = findings(tmp_path, log.records, log.feedback)
    assert warned(found, "do not clearly get more clicks") and found["click_cost"]["estimate"] < 0


@pytest.mark.parametrize("pages", [1, 60, 200])
def test_too_few_clicks_give_no_number(tmp_path, pages):
    log = Log().add(pages)
    found = findings(tmp_path, log.records, log.feedback)
    assert has_no_number(found) and "too few clicks" in found["profiles"][0]["unmeasured"]
    summary = audit(tmp_path, log.records, log.feedback, "--report", tmp_path / "a.html").stdout
    assert "too few clicks" in summary and "exposure =" not in summary
    assert "too few clicks" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("status", ["ranked", "holdout"])
def test_pages_that_never_vary_give_no_number(tmp_path, status):
    log = Log().add(3_000, noise=0, status=status)
    assert has_no_number(findings(tmp_path, log.records, log.feedback))
    assert "never vary" in audit(tmp_path, log.records, log.feedback).stdout


def test_sorted_pages_of_changing_scores_are_no_experiment(tmp_path):
    rng, visitors, records, feedback = random.Random(0), Visitors(GRID), [], []
    for name in map(str, range(3_000)):
        scores = {item: round(rng.random(), 3) for item in "abcdefgh"}
        shown = sorted(scores, key=lambda item: -scores[item])[:5]
        records.append(record(name, scores, shown))
        feedback += [click(name, item) for item in visitors.clicks(shown, scores)]
    found = findings(tmp_path, records, [event | {"simulated": True} for event in feedback])
    assert has_no_number(found) and "never vary" in found["profiles"][0]["unmeasured"]
    assert warned(found, "simulated")


def test_pages_that_hardly_vary_give_no_number(tmp_path):
    log = Log().add(3_000, noise=0).add(20)
    found = findings(tmp_path, log.records, log.feedback)
    assert (
        has_no_number(found) and "how little the pages vary" in found["profiles"][0]["unmeasured"]
    )


@pytest.mark.parametrize("reason", ["providers", "groups"])
def test_lifting_items_that_visitors_like_less_does_not_bias_it(tmp_path, reason):
    rng, visitors, records, feedback = random.Random(0), Visitors((1, 0.5)), [], []
    for name in map(str, range(6_000)):  # no query returns, so no item can stand for itself
        scores, poor = {"a": 1.0, "b": 0.9}, rng.choice("ab")
        shown = sorted(scores, key=lambda item: item != poor, reverse=rng.random() < 0.2)
        names = ["poor" if item == poor else "good" for item in scores]
        details = {"providers": None, reason: names if reason == "providers" else [*zip(names)]}
        records.append(record(name, scores, shown, query=name, **details))
        feedback += [click(name, item) for item in visitors.clicks(shown, scores | {poor: 0.6})]
    assert findings(tmp_path, records, feedback)["attention"][1] == pytest.approx(0.5, abs=0.06)


def test_all_feedback_is_accounted_for(tmp_path):
    expired = {"impression_id": "late", "query_id": "q", "status": "expired", "ranking": []}
    records = [record("r", SCORES["a"], ["ad", "a1", "a0"]), expired]
    feedback = [
        *(click("r", "a0"), click("r", "a0"), click("r", "a1"), click("r", "ad")),
        *(click("r", "a7"), click("r", "nowhere"), click("ghost", "a0"), click("late", "a0")),
        *(click("r", "a0", "order"), "{broken", {"item": "a0"}),
    ]
    found = findings(tmp_path, records, feedback)
    assert found["feedback"] == {
        **{"matched": 2, "repeats": 1, "pinned": 1, "not_shown": 2, "no_record": 1, "no_page": 1},
        **{"other_actions": 1, "unreadable": 2, "outside_period": 0},
    }
    assert warned(found, "3 feedback events matched no record")
    assert warned(found, "2 events that cannot be read") and warned(found, "f.jsonl, line 10")


def test_pins_do_not_bias_it(tmp_path):
    log = Log().add(4_000).add(2_500, pin=0).add(2_500, pin=4)
    found = findings(tmp_path, log.records, log.feedback)
    assert found["attention"] == pytest.approx(GRID, abs=0.07)
    assert found["click_cost"]["low"] < log.cost < found["click_cost"]["high"]
    unpinned = [event for event in log.feedback if event["item"] != "ad"]
    assert figures(findings(tmp_path, log.records, unpinned)) == pytest.approx(figures(found))


def test_a_first_place_that_is_always_pinned_has_no_number(tmp_path):
    log = Log().add(4_000, pin=0)
    [profile] = findings(tmp_path, log.records, log.feedback)["profiles"]
    assert profile["attention"][:2] == [None, 1] and profile["exposure"][0] > 0
    assert profile["attention"][4] == pytest.approx(GRID[4] / GRID[1], abs=0.07)


def test_pauses_and_expired_impressions_change_no_figure(tmp_path, plain):
    log = Log().add(8_000).add(1_500, noise=0, curve=(2,) * 5, status="holdout", paused=True)
    for name in map(str, range(500)):
        log.records.append({"impression_id": name, "status": "expired", "ranking": []})
        log.feedback.append(click(name, "a0"))
    found = findings(tmp_path, log.records, log.feedback)
    assert figures(found) == pytest.approx(figures(plain)) and found["holdout_cost"] is None
    assert (found["records"]["paused"], found["records"]["unranked"]) == (1_500, 500)


def test_events_that_come_twice_and_out_of_order_change_no_figure(tmp_path, log, plain):
    records, feedback = log.records + log.records[::3], log.feedback + log.feedback[::2]
    for messages in (records, feedback):
        random.Random(0).shuffle(messages)
    assert figures(findings(tmp_path, records, feedback)) == pytest.approx(figures(plain))


def test_an_id_with_two_pages_is_left_out_of_the_fit(tmp_path, plain):
    log = Log().add(8_000)
    for name in map(str, range(500)):
        log.records.append(record(name, SCORES["a"], ["a4", "a3", "a2", "a1", "a0"], query="a"))
        log.records.append(record(name, SCORES["a"], ["a0", "a1", "a2", "a3", "a4"], query="a"))
        log.feedback.append(click(name, "a0"))
    found = findings(tmp_path, log.records, log.feedback)
    assert found["attention"] == pytest.approx(plain["attention"])
    assert found["records"]["ranked"] == 8_500 and warned(found, "500 impression ids")


def test_the_holdout_gives_a_cost_of_its_own(tmp_path, plain):
    log = Log().add(8_000).add(4_000, noise=0, status="holdout")
    # A day with only holdouts, and eager visitors, has nothing to be compared with.
    log.add(1_000, noise=0, curve=(2,) * 5, status="holdout", time_ms=START_MS + DAY_MS)
    found = findings(tmp_path, log.records, log.feedback)
    numbers = [int(event["impression_id"][1:]) for event in log.feedback]
    served = sum(number < 8_000 for number in numbers) / 8_000
    sorting = sum(8_000 <= number < 12_000 for number in numbers) / 4_000
    cost = found["holdout_cost"]
    assert cost["estimate"] == pytest.approx(1 - served / sorting)
    assert 0.03 < cost["high"] - cost["low"] < 0.08
    assert figures(found) == pytest.approx(figures(plain)) and found["warnings"] == []


def test_a_holdout_that_disagrees_gets_a_warning(tmp_path):
    log = Log().add(3_000).add(1_500, noise=0, status="holdout", taste=lambda score: 1.15 * score)
    assert warned(findings(tmp_path, log.records, log.feedback), "disagree")


@pytest.mark.parametrize(("stop", "curve"), [(0.8, GRID), (0.3, (1,) * 6)])
def test_visitors_who_stop_are_noticed_and_widen_the_interval(tmp_path, stop, curve):
    log = Log().add(4_000, stop=stop, curve=curve)
    found = findings(tmp_path, log.records, log.feedback)
    assert warned(found, "stop after a click")
    assert found["click_cost"]["low"] <= 0 < log.cost < found["click_cost"]["high"]


def test_each_profile_has_its_own_curve_and_rule(tmp_path):
    name, steep = 'my "app"\\\x1b', (1, 0.4, 0.15)
    log = Log().add(5_000, curve=steep, profile=name).add(4_000).add(30, profile="rare")
    found = findings(tmp_path, log.records, log.feedback)
    assert [profile["name"] for profile in found["profiles"]] == [name, None, "rare"]
    assert found["attention"] == pytest.approx(steep, abs=0.07)
    assert found["profiles"][1]["attention"] == pytest.approx(GRID, abs=0.1)
    assert found["profiles"][2]["attention"] is None
    lines = audit(tmp_path, log.records, log.feedback).stdout.splitlines()
    rules = tomllib.loads("\n".join(line for line in lines if line.startswith(("[", "exposure ="))))
    weights = map(float, rules["profiles"][name]["exposure"].split(","))
    assert list(weights) == pytest.approx(found["attention"], abs=0.005) and "default" in rules


def test_a_large_unmeasured_profile_leaves_no_figure_over_all_pages(tmp_path):
    log = Log().add(3_000).add(1_000, noise=0, profile="fixed")
    found = findings(tmp_path, log.records, log.feedback)
    assert found["attention"] and (found["click_cost"], found["misallocation"]) == (None, None)


def test_another_action_can_be_counted(tmp_path, log, plain):
    orders = [event | {"action": "order"} for event in log.feedback]
    noise = [click(page["impression_id"], page["ranking"][4]) for page in log.records]
    found = findings(tmp_path, log.records, orders + noise, "--action", "order")
    assert figures(found) == pytest.approx(figures(plain))
    assert warned(findings(tmp_path, log.records[:9], orders), "such as 'order'")


@pytest.mark.parametrize("shuffled", [True, False])
def test_attention_in_a_metarank_log(tmp_path, shuffled):
    rng, visitors, events = random.Random(0), Visitors(GRID), [{"event": "item", "id": "i"}]
    for name in map(str, range(6_000)):
        query = rng.choice("abc")
        scores = SCORES[query]
        shown = sorted(scores, key=lambda item: rng.gauss(-scores[item], 0.15 * shuffled))[:5]
        events += [
            {"event": "interaction", "id": "e", "type": "click", "ranking": name, "item": item}
            for item in visitors.clicks(shown, scores)
        ]
        page = {"items": [{"id": i} for i in shown], "fields": [{"name": "query", "value": query}]}
        events.append({"event": "ranking", "id": name, "timestamp": str(START_MS)} | page)
    file = tmp_path / "events.jsonl.gz"
    file.write_bytes(gzip.compress("\n".join(map(json.dumps, events)).encode(), 1))
    found = json.loads(invoke("audit", file, "--json", "--report", tmp_path / "a.html").stdout)
    assert found["attention"] == (pytest.approx(GRID, abs=0.08) if shuffled else None)
    assert (found["click_cost"], found["providers"]) == (None, [])
    twice = json.loads(invoke("audit", file, "--feedback", file, "--json").stdout)
    assert twice["attention"] == pytest.approx(found["attention"])
