"""Time is not held against a query that may be waiting, and a stale store is not resumed."""

from types import SimpleNamespace

import pytest

from stream_ranker.engine import Engine, Impression
from stream_ranker.metrics import Metrics
from stream_ranker.settings import Config
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.observe.health import Health
from stream_ranker.worker.state import assignment, forgetting, partition


class Rig:
    """One restored partition with one lane, under a clock that the test moves."""

    def __init__(self, monkeypatch):
        self.now = 1000.0
        clock = SimpleNamespace(time=lambda: self.now, monotonic=lambda: self.now)
        for module in (forgetting, assignment, partition):
            monkeypatch.setattr(module, "time", clock)
        self.lane, self.health = Lane(("impressions", 0), "impression", 0, 0, None), Health(60)
        self.assignment = assignment.Assignment(self, Engine, Metrics([]))
        self.forgetting = forgetting.Forgetting(
            Config(ledger_ttl="30s"), self.assignment, self.health
        )
        self.partition = self.acquire()

    def request(self, jobs):
        for job in jobs:
            job.lanes, job.done = [self.lane] * 3, True

    def acquire(self):
        self.assignment.acquire({0})
        self.assignment.collect_restored()
        return self.assignment.owned[0]

    def queries_after(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.forgetting.sweep(object())
        return len(self.partition.engine.store)


@pytest.fixture
def rig(monkeypatch):
    return Rig(monkeypatch)


@pytest.mark.parametrize("trouble", ["none", "lag", "outage"])
def test_expiry_waits_until_the_worker_has_caught_up(rig, trouble):
    rig.queries_after(1)
    rig.partition.engine.rank(Impression("q", candidates={"a": 1}))
    rig.partition.readable_ends[rig.lane.place] = 500 * (trouble == "lag")
    rig.health.unreachable = "no broker answers" if trouble == "outage" else None
    assert rig.queries_after(30) == 1
    assert rig.queries_after(100) == (trouble != "none")
    rig.lane.position, rig.health.unreachable = 500, None
    assert rig.queries_after(5) == 0


@pytest.mark.parametrize(("silence", "resumed"), [(500, True), (700, False)])
def test_a_store_is_resumed_only_while_its_missed_tombstones_are_kept(rig, silence, resumed):
    rig.now += silence
    rig.assignment.release({0})
    assert (rig.acquire() is rig.partition) == resumed
