"""The forecast for providers, against what `replay` prints and nothing else."""

import json
import re
import shlex
from collections import Counter, defaultdict

import numpy as np
import pytest

from stream_ranker.forecast.traffic import draw_traffic
from tests.forecast.support import invoke, json_lines, messages, plan, report, row
from tests.support import ROOT

IMPRESSIONS = 600
EXPOSURE = 1 / np.log2([2, 3, 4])
ON = ("--provider-fairness", "meritocratic", "--depth", 3, "--impressions", IMPRESSIONS)


def market():
    """A large seller that scores higher, items with no seller, and a query with none at all."""
    random, queries = np.random.default_rng(3), {}
    for number in range(8):
        sellers = (
            random.choice(["big", "big", "b", "c", "d", ""], 9).tolist() if number else [""] * 9
        )
        queries[f"q{number}"] = {
            f"i{n}": {"score": random.uniform(0.4, 0.7) + 0.2 * (seller == "big")}
            | ({"provider": seller} if seller else {})
            for n, seller in enumerate(sellers)
        }
    return queries, {query: 1 / (number + 1) for number, query in enumerate(queries)}


QUERIES, FREQUENCIES = market()
CONTENT = json.dumps(
    [{"query_id": q, "items": QUERIES[q], "frequency": FREQUENCIES[q]} for q in QUERIES]
)


def replayed(*flags):
    """(query, page) for the forecast's traffic."""
    events = [{"type": "relevance", "query_id": q, "items": QUERIES[q]} for q in QUERIES]
    events += [
        {"type": "impression", "query_id": q} for q in draw_traffic(FREQUENCIES, IMPRESSIONS)
    ]
    result = invoke("replay", "\n".join(map(json.dumps, events)), "--depth", 3, *flags)
    return [(answer["query_id"], answer["ranking"]) for answer in json_lines(result)]


def measured(pages, fairness):
    target, delivered, ndcgs = Counter(), Counter(), []
    for query, page in pages:
        scores = {item: fields["score"] for item, fields in QUERIES[query].items()}
        sellers = {item: fields.get("provider", "") for item, fields in QUERIES[query].items()}
        if fairness == "items":
            sellers = {item: item for item in scores}
        ideal = sorted(scores.values(), reverse=True)[:3] @ EXPOSURE
        ndcgs.append([scores[item] for item in page] @ EXPOSURE / ideal)
        if any(sellers.values()):
            merit = defaultdict(float)
            for seller in set(sellers.values()):
                own = sorted(scores[item] for item in scores if sellers[item] == seller)
                merit[seller] = 1 if fairness == "demographic" else sum(own[-3:])
            target.update({s: m / sum(merit.values()) * EXPOSURE.sum() for s, m in merit.items()})
            for item, exposure in zip(page, EXPOSURE, strict=True):
                delivered[sellers[item]] += exposure
    target, delivered = ({s: x / target.total() for s, x in c.items()} for c in (target, delivered))
    result = {
        "ndcg": np.mean(ndcgs),
        "worst_ndcg": sorted(ndcgs)[len(ndcgs) // 100 - 1],
        "misallocation": sum(abs(target[s] - delivered.get(s, 0)) for s in target) / 2,
        "judged": None,
    }
    return result, target, delivered


@pytest.mark.parametrize(
    ("fairness", "partitions"), [("meritocratic", 3), ("demographic", 1), ("items", 1)]
)
def test_the_forecast_is_what_replay_serves(fairness, partitions):
    on = ("--provider-fairness", fairness)
    *queries, line = json_lines(plan(CONTENT, *ON, *on, "--partitions", partitions, "--json"))
    assert [query["query_id"] for query in queries] == list(QUERIES)
    pages = replayed(*on)
    by_score = [
        (q, sorted(QUERIES[q], key=lambda i, q=q: -QUERIES[q][i]["score"])[:3]) for q, _ in pages
    ]
    runs = {
        "this policy": pages,
        "on 1 partition" if partitions > 1 else "this policy": pages,
        "min_ndcg 0.99": replayed(*on, "--min-ndcg", 0.99),
        "providers off": replayed(),
        "plain sorting": by_score,
    }
    for name, served in runs.items():
        assert line["policies"][name] == pytest.approx(measured(served, fairness)[0]), name
    _, target, delivered = measured(pages, fairness)
    sorting = measured(by_score, fairness)[2]
    for key, expected in {"target": target, "policy": delivered, "sorting": sorting}.items():
        assert {p["id"]: p[key] for p in line["providers"] if p[key]} == pytest.approx(expected)

    printed = plan(CONTENT, *ON, *on, "--partitions", partitions)
    assert (
        row(printed, "this policy")[-1] == f"{line['policies']['this policy']['misallocation']:.2%}"
    )
    name = "i0" if fairness == "items" else "big"
    big = [f"{shares[name]:.2%}" for shares in (target, sorting, delivered)]
    assert big in [text.split()[:3] for text in printed.stdout.splitlines() if text.endswith(name)]
    assert "600 impressions in a seeded random order, by frequency" in printed.stdout
    assert ("(no provider)" in printed.stdout) == (fairness != "items")


def test_traffic_follows_the_weights_whatever_their_order():
    weights = {"a": 5.0, "never": 0.0, "b": 2.5, "c": 0.01, "d": 1.0}
    traffic = draw_traffic(weights, 1000)
    for query, weight in weights.items():
        assert abs(traffic.count(query) - 1000 * weight / sum(weights.values())) < 1
    assert "never" not in traffic
    assert len(set(traffic[:20])) > 1
    assert traffic == draw_traffic(dict(reversed(weights.items())), 1000)


def test_labels_score_the_pages_that_the_ledger_serves(tmp_path):
    (path := tmp_path / "labels.qrels").write_text("q1 0 i0 1\nq1 0 i1 0\n")
    *_, line = json_lines(plan(CONTENT, *ON, "--partitions", 1, "--json", "--judgments", path))
    pages = [page for query, page in replayed(*ON[:2]) if query == "q1"]
    ndcg = np.mean([[item == "i0" for item in page] for page in pages] @ EXPOSURE)
    assert line["policies"]["this policy"]["judged"]["ndcg"] == pytest.approx(ndcg)
    assert ndcg > 0


def test_many_providers_fill_neither_the_terminal_nor_the_page(tmp_path):
    table = "query,item,score,provider\n" + "".join(
        f"q{n // 100},i{n},{1 + n * 7 % 100},<p{n}>\n" for n in range(1000)
    )
    flags = (*ON, "--impressions", 50, "--partitions", 1)
    lines = plan(table, *flags).stdout.splitlines()
    listed = [text.split()[-1] for text in lines if "<p" in text]
    *_, line = json_lines(plan(table, *flags, "--json"))
    shortest = min(line["providers"], key=lambda p: p["policy"] - p["target"])
    assert (len(listed), len(line["providers"])) == (20, 1000)
    assert {line["providers"][0]["id"], shortest["id"]} <= set(listed)
    assert any("(980 more providers, summed)" in text for text in lines)
    assert any("more --impressions" in text for text in lines)
    page = report(tmp_path, table, *flags)
    assert sum(text.startswith("<p") for text in page.texts) == 200
    assert {"Misallocation against nDCG", "Without the provider ledger"} <= set(page.texts)


def test_one_provider_gets_everything(tmp_path):
    queries = {
        "q": {"a": {"score": 3, "provider": "p"}, "b": {"score": 1, "provider": "p"}},
        "e": {},
    }
    page = report(tmp_path, queries, *ON)
    assert page.after("provider", 5) == ["100.00%", "100.00%", "100.00%", "+0.0%", "p"]


def test_what_ties_give_providers_free_is_not_credited_to_the_cost():
    table = "query,item,score,provider\nq,a,2,x\nq,b,2,y\nq,c,1,z\n"
    # The targets are 40%, 40% and 20%. Sorting shows only x, and sharing ties x and y.
    output = plan(table, *ON, "--depth", 1).stdout
    assert "plain sorting gives 60.0%" in output
    assert "Sharing ties would reach 20.0% for free." in output


def test_ties_are_not_called_free_where_a_cap_costs_ndcg():
    table = "query,item,score,provider\nq,a,1,x\nq,b,1,x\nq,c,0.5,y\n"
    result = plan(table, *ON, "--depth", 2, "--max-per-provider", 1, "--min-ndcg", 0.5)
    # The cap puts c second in place of b: 0.5 · 0.631 / 1.631 of the nDCG.
    assert re.search(r"Sharing ties would reach \S+ for 19.3% of nDCG\.", result.stdout)


def test_one_query_does_not_narrow_the_forecast_for_providers():
    whole, one = (json_lines(plan(CONTENT, *ON, "--json", *f)) for f in ([], ["--query", "q2"]))
    assert one == [whole[2], whole[-1]]


def test_the_warning_sees_the_gain_that_the_ledger_spends():
    # Items alone are at their targets with most of the gain. Equal sellers take nearly all of it.
    items = {f"i{n}": {"score": 1, "provider": "big"} for n in range(19)}
    content = messages({"q": items | {"poor": {"score": 0, "provider": "small"}}})
    assert plan(content, "--depth", 3).stderr == ""
    warning = plan(content, *ON, "--provider-fairness", "demographic").stderr
    [cure] = re.findall(r"--min-ndcg \S+", warning)
    assert plan(content, *ON, "--provider-fairness", "demographic", *cure.split()).stderr == ""


def test_a_file_with_no_providers_says_so_and_off_ignores_them():
    result = plan(messages({"q": {"a": 3, "b": 1}}), *ON, "--json")
    assert "--provider-column" in result.stderr
    assert len(json_lines(result)) == 1
    assert "provider" not in plan(CONTENT, "--depth", 3).stdout


# Under a cap, small changes in the pages move misallocation by up to a percent.
@pytest.mark.parametrize(("example", "spread"), [(0, 0.3), (1, 1.5)], ids=["providers", "rules"])
def test_the_manual_shows_the_shares_that_the_command_prints(example, spread, monkeypatch):
    monkeypatch.chdir(ROOT)
    manual = (ROOT / "docs/choosing-a-policy.md").read_text(encoding="utf-8")
    pattern = r"plan (examples/sellers.csv) (.*?)\n```\s+```text\n(.*?)```"
    file, flags, shown = re.findall(pattern, manual, re.DOTALL)[example]
    printed = plan((ROOT / file).read_text(), *shlex.split(flags)).stdout
    # The pages, and so the last digits, may differ between processors.
    number = r"[+-]?\d+\.\d+"
    tail = printed[printed.index(shown.splitlines()[0]) :]
    assert re.sub(number, "", tail).split() == re.sub(number, "", shown).split()
    ours, theirs = ([float(x) for x in re.findall(number, text)] for text in (tail, shown))
    assert ours == pytest.approx(theirs, abs=spread)
