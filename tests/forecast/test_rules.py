"""The forecast for rules, against what `replay --rules` prints and nothing else."""

import json
from collections import Counter

import numpy as np
import pytest

from stream_ranker.forecast.traffic import draw_traffic
from tests.forecast.support import invoke, json_lines, plan, report, row

IMPRESSIONS = 1_500
DCG, GRID = 1 / np.log2([2, 3, 4]), np.array([0.5, 1, 0.7])
RULES = {
    "max_per_provider 1": "max_per_provider = 1",
    "min_page_ndcg 0.8": "min_page_ndcg = 0.8",
    "a share for new": "new = 0.12",
}


def market():
    """One seller has the three best items, and the weakest is new."""
    random = np.random.default_rng(5)
    return {
        f"q{number}": {
            f"i{n}": {"score": 0.9 - 0.07 * n + random.uniform(0, 0.05), "provider": seller}
            | ({"groups": ["new"]} if n == 7 else {})
            for n, seller in enumerate("aaabbcde")
        }
        for number in range(4)
    }


QUERIES = market()
CONTENT = "query,item,score,provider,groups\n" + "".join(
    f"{query},{item},{fields['score']},{fields['provider']},{''.join(fields.get('groups', ''))}\n"
    for query, items in QUERIES.items()
    for item, fields in items.items()
)


def rules_file(folder, cap, floor, share):
    text = f"[default]\ndepth = 3\n{cap}\n{floor}\n[minimum_shares]\n{share}\n"
    (path := folder / "rules.toml").write_text(f'{text}[profiles.app]\nexposure = "0.5,1,0.7"')
    return "--rules", path


def replayed(flags, exposure=DCG, **fields):
    """The nDCG against the sorted page, its lowest, and the share of the new items."""
    events = [{"type": "relevance", "query_id": q, "items": QUERIES[q]} for q in QUERIES]
    traffic = draw_traffic(dict.fromkeys(QUERIES, 1.0), IMPRESSIONS)
    events += [{"type": "impression", "query_id": q, **fields} for q in traffic]
    ndcgs, delivered = [], Counter()
    for answer in json_lines(invoke("replay", "\n".join(map(json.dumps, events)), *flags)):
        scores = {item: given["score"] for item, given in QUERIES[answer["query_id"]].items()}
        ideal = np.sort(list(scores.values()))[-3:] @ np.sort(exposure)
        ndcgs.append([scores[item] for item in answer["ranking"]] @ exposure / ideal)
        delivered.update(dict(zip(answer["ranking"], exposure, strict=True)))
    return np.mean(ndcgs), min(ndcgs), delivered["i7"] / delivered.total()


def figures(run):
    return run["ndcg"], run["lowest_ndcg"], run["groups"].get("new", 0)


def test_each_rule_costs_what_replay_loses_by_it(tmp_path):
    flags = rules_file(tmp_path, *RULES.values())
    *_, line = json_lines(plan(CONTENT, *flags, "--impressions", IMPRESSIONS, "--json"))
    printed = plan(CONTENT, *flags, "--impressions", IMPRESSIONS)
    ndcg, _, share = whole = replayed(flags)
    assert figures(line["rules"]["all rules"]) == pytest.approx(whole)
    app = replayed(flags, GRID, policy={"profile": "app"})
    assert figures(line["rules"]["profile app"]) == pytest.approx(app, abs=0.01)
    for name in RULES:
        others = (text * (rule != name) for rule, text in RULES.items())
        without = replayed(rules_file(tmp_path, *others))
        assert figures(line["rules"][f"without {name}"]) == pytest.approx(without), name
        assert line["costs"][name] == pytest.approx(without[0] - ndcg, abs=1e-9)
        assert row(printed, f"without {name}")[1] == f"{without[0] - ndcg:z.1%}"
    assert line["costs"]["max_per_provider 1"] > 0.03
    [new] = line["minimum_shares"]
    assert (new["sorting"], new["delivered"]) == (0, pytest.approx(share))
    assert new["reached"] and new["without"] < 0.117 < share
    assert printed.stderr == ""


@pytest.mark.parametrize(
    ("share", "words"),
    [("new = 0.4", "short of its minimum of 40.0%"), ('"<New>" = 0.1', "in the group '<New>'")],
)
def test_a_share_that_cannot_be_reached_is_called_out(tmp_path, share, words):
    flags = (*rules_file(tmp_path, "", "", share), "--impressions", 300)
    result = plan(CONTENT, *flags, "--json")
    assert not json_lines(result)[-1]["minimum_shares"][0]["reached"]
    assert words in result.stderr
    page = report(tmp_path, CONTENT, *flags)
    assert page.after("group", 6)[-2:] == ["no", share.split()[0].strip('"')]
    assert any(words in text for text in page.texts)


def test_a_cap_given_as_a_flag_is_forecast_too():
    flags = ("--depth", 3, "--max-per-provider", 1, "--impressions", 200)
    *queries, line = json_lines(plan(CONTENT, *flags, "--json"))
    assert queries == json_lines(plan(CONTENT, "--depth", 3, "--json"))
    assert list(line["rules"]) == ["all rules", "without max_per_provider 1"]
    assert "max_per_provider does nothing" in plan("q,a,1\nq,b,1\n", *flags).stderr


def test_the_rules_default_overrides_the_flags_and_checks_the_scores(tmp_path):
    (path := tmp_path / "r.toml").write_text('[default]\ndepth = 1\nscore_transform = "minmax"')
    table = "q,a,-1\nq,b,-2\nq,c,-4\n"
    ruled = plan(table, "--depth", 2, "--rules", path, "--impressions", 10, "--json")
    flagged = plan(table, "--depth", 1, "--score-transform", "minmax", "--json")
    assert json_lines(ruled)[0] == json_lines(flagged)[0]


def test_a_grid_gets_the_plan_of_its_sorted_weights_with_the_best_item_in_the_best_place(tmp_path):
    table = "q,a,0.9\nq,b,0.6\nq,c,0.3\nq,d,0.1\n"
    (labels := tmp_path / "labels").write_text("q 0 a 1\n")
    flags = ("--depth", 3, "--judgments", labels, "--json")
    [grid], [line] = (
        json_lines(plan(table, *flags, "--exposure", weights))
        for weights in ("0.5,1,0.7", "1,0.7,0.5")
    )
    assert grid | {"rankings": 0} == line | {"rankings": 0}
    assert grid["rankings"] == [[third, first, second] for first, second, third in line["rankings"]]
    page = report(tmp_path, table, "--depth", 3, "--exposure", "0.5,1,0.7")
    assert [text for text in page.after("nDCG 1.000", 9) if text.isalpha()][:3] == ["c", "a", "b"]
