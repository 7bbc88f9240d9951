"""The benchmarks still drive the audit, on the engine's own pages."""

import json
import subprocess
import sys

import pytest

from benchmarks.audit import shop
from stream_ranker.audit.visitors import CURVES, Visitors
from tests.audit.support import write
from tests.support import ROOT

pytestmark = pytest.mark.slow


def run(name, *arguments):
    command = [sys.executable, "-m", f"benchmarks.audit.{name}", *map(str, arguments)]
    return subprocess.check_output(command, cwd=ROOT, text=True)


def test_the_audit_sees_the_misallocation_that_the_assumed_curve_hides():
    pages, visitors = shop.serve("fixed scores", 10_000, seed=0), Visitors(CURVES["steep"])
    found = shop.audited(pages, visitors)
    truth = shop.true_misallocation(pages, visitors.attention)
    assert found.misallocation == pytest.approx(truth, rel=0.25)
    assert found.misallocation_by_assumed < truth / 2
    assert found.click_cost.low < shop.true_cost(pages, visitors) < found.click_cost.high


def test_the_commands(tmp_path):
    assert run("accuracy", "--impressions=3000", "--runs=1", "--curves=steep").count("steep") == 2
    assert "| 50000 |" in run("scale", "--impressions=1")
    events = []
    for number in range(2_000):
        items = [{"id": item} for item in ("ab", "ba")[number % 2]]
        events.append({"event": "ranking", "id": number, "items": items})
        for item in items[: 1 + (number % 4 < 2)]:
            click = {"event": "interaction", "type": "click", "ranking": number}
            events.append(click | {"item": item["id"]})
    file = write(tmp_path / "events.jsonl", map(json.dumps, events))
    assert "| 2 | 0.631 | 0.5 | 0.5 |" in run("ranklens", file)
