"""Logs from a ranker of the tests' own, so that the truth owes nothing to the engine."""

import json
import math
import random

from click.testing import CliRunner

from benchmarks.audit.shop import expected_clicks
from stream_ranker.audit.visitors import Visitors
from stream_ranker.cli import main

START_MS, DAY_MS = 1_772_323_200_000, 86_400_000  # 2026-03-01
GRID = (1.0, 1.15, 0.7, 0.8, 0.4)
SCORES = {
    query: {f"{query}{n}": round(top - 0.05 * n, 2) for n in range(8)}
    for query, top in (("a", 1.0), ("b", 0.92), ("c", 0.84))
}


def record(name, scores, shown, *, query="q", status="ranked", time_ms=START_MS, **details):
    """An item of `shown` that has no score is a pin."""
    ids = list(scores)
    page = [ids.index(item) if item in scores else -1 for item in shown]
    best = iter(sorted(range(len(ids)), key=lambda at: -scores[ids[at]]))
    details = {
        "ids": ids,
        "relevance": list(scores.values()),
        "exposure": [1 / math.log2(place + 2) for place in range(len(shown))],
        "page": page,
        "sorted_page": [-1 if at < 0 else next(best) for at in page],
        "scores": [scores.get(item) for item in shown],
        "moved_by": [""] * len(shown),
        "providers": [f"seller {at % 3}" for at in range(len(ids))],
        "time_ms": time_ms,
    } | details
    head = {"impression_id": name, "query_id": query, "status": status, "ranking": list(shown)}
    return head | {"sequence": None, "relevance_version": None, "details": details}


def click(name, item, action="click"):
    return {"impression_id": name, "item": item, "action": action}


class Log:
    def __init__(self, seed=0):
        self.records, self.feedback = [], []
        self._random = random.Random(seed)
        self._served = self._sorting = 0.0

    def add(self, count, *, curve=GRID, noise=0.15, stop=0.0, taste=None, pin=None, **fields):
        """Pages sorted by score plus noise. `pin` is a place for an item that everybody loves."""
        visitors = Visitors(curve, stop=stop, seed=self._random.random())
        for _ in range(count):
            name, query = f"r{len(self.records)}", self._random.choice("abc")
            scores = SCORES[query]
            liked = {item: taste(score) if taste else score for item, score in scores.items()}
            best = list(scores)
            shown = sorted(best, key=lambda item: self._random.gauss(-scores[item], noise))
            if pin is not None:
                shown.insert(pin, "ad")
                best.insert(pin, "ad")
            shown = shown[: len(curve)]
            self.records.append(record(name, scores, shown, query=query, **fields))
            clicked = visitors.clicks(shown, liked | {"ad": 2.0})
            self.feedback += [click(name, item) for item in clicked]
            if fields.get("status", "ranked") == "ranked":
                self._served += expected_clicks(visitors, shown, liked)
                self._sorting += expected_clicks(visitors, best, liked)
        return self

    @property
    def cost(self):
        return 1 - self._served / self._sorting


def write(path, messages):
    lines = (line if isinstance(line, str) else json.dumps(line) for line in messages)
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def invoke(*arguments, status=0, input=None):
    result = CliRunner().invoke(main, list(map(str, arguments)), input, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def audit(folder, records, feedback, *flags, status=0):
    records, feedback = write(folder / "r.jsonl", records), write(folder / "f.jsonl", feedback)
    return invoke("audit", records, "--feedback", feedback, *flags, status=status)


def findings(folder, records, feedback, *flags):
    return json.loads(audit(folder, records, feedback, "--json", *flags).stdout)


def warned(found, words):
    return any(words in warning for warning in found["warnings"])
