import io
import json
import math
from collections import Counter
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner

from stream_ranker.cli import main
from stream_ranker.engine import Engine, Impression, Policy, RelevanceUpdate
from stream_ranker.files import read_relevance
from stream_ranker.files.forecast import Forecast
from stream_ranker.files.report.curves import BINS, IMPRESSIONS, curves_of

SCORES = {"a": 0.9, "b": 0.7, "c": 0.6, "d": 0.2, "e": 0.1}
EXPOSURE = 1 / np.log2([2, 3, 4])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = Counter(), set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.texts.append(data.strip())


def report(tmp_path, queries, *flags, name="relevance.jsonl"):
    source, page = tmp_path / name, tmp_path / "report.html"
    source.write_text(json.dumps([{"query_id": q, "items": items} for q, items in queries.items()]))
    arguments = ["plan", str(source), "--report", str(page), *flags]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0
    return Page(page.read_text(encoding="utf-8"))


def test_one_query_gets_four_charts_and_the_alternatives(tmp_path):
    page = report(tmp_path, {"q": {"a": 3, "b": 1}}, "--depth", "1", "--json")
    assert page.tags["svg"] == 4
    row = page.texts.index("min_ndcg 0.9")
    assert page.texts[row : row + 6] == ["min_ndcg 0.9", "0.900", "0.333", "0.1414", "-60%", "2"]


def test_the_page_is_self_contained_and_ids_stay_text(tmp_path):
    ids = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "</style>&amp;"]
    queries = {name: dict.fromkeys([*ids, "\u202ex\n"], 1) for name in ids}
    for chosen in (queries, {ids[0]: queries[ids[0]]}):
        page = report(tmp_path, chosen, name="<img src=y>.json")
        assert not page.tags.keys() & {"script", "img", "link", "iframe"}
        assert not page.attributes & {"src", "href", "onerror"}
        assert {*ids, r"\u202ex\n", "<img src=y>.json"} <= set(page.texts)
        assert not any("url(" in text or "@import" in text for text in page.texts)


def test_many_queries_are_all_in_the_means_and_the_first_in_detail(tmp_path):
    page = report(tmp_path, {f"q{n}": {"a": 1} for n in range(203)} | {"none": {}})
    assert page.tags["details"] == 200
    assert "The mean across 203 queries" in page.texts


def test_a_file_with_no_items_has_no_charts(tmp_path):
    page = report(tmp_path, {"p": {}, "q": {}})
    assert (page.tags["svg"], page.tags["details"]) == (0, 2)


def test_the_report_does_not_overwrite_its_source(tmp_path):
    (source := tmp_path / "r.csv").write_text("q,a,1\n")
    assert CliRunner().invoke(main, ["plan", str(source), "--report", str(source)]).exit_code == 2
    assert source.read_text() == "q,a,1\n"


def test_the_curves_foretell_what_an_engine_serves():
    policy = Policy(depth=3, min_ndcg=0.9)
    content = json.dumps({"query_id": "q", "items": SCORES}).encode()
    forecast = Forecast("q", read_relevance(io.BytesIO(content))["q"], policy)
    curves = curves_of(forecast)

    engine = Engine(policy)
    engine.update(RelevanceUpdate("q", SCORES))
    pages = np.zeros((IMPRESSIONS[-1], len(SCORES)))
    for number, page in enumerate(pages):
        page[list(map(list(SCORES).index, engine.rank(Impression("q", number)).ranking))] = EXPOSURE
    misses = (pages - forecast.goal.point) / EXPOSURE.sum()
    drift = np.linalg.norm(misses.cumsum(axis=0), axis=1)[IMPRESSIONS - 1] / IMPRESSIONS
    assert curves.drift[0] == pytest.approx(drift, abs=1e-12)

    draws = np.random.default_rng(1).integers(len(pages), size=(2000, 100))
    sampled = math.sqrt((misses[draws].mean(axis=1) ** 2).sum(axis=1).mean())
    assert curves.drift[1][list(IMPRESSIONS).index(100)] == pytest.approx(sampled, rel=0.05)

    relevance = np.array(list(SCORES.values()))
    each = pages @ relevance / (relevance[:3] @ EXPOSURE)
    served = np.histogram(each.clip(max=1), BINS, (0, 1))[0] / len(pages)
    assert curves.spread == pytest.approx(served, abs=1e-3)
    assert forecast.outcomes()["this policy"].worst_ndcg == pytest.approx(np.quantile(each, 0.01))
