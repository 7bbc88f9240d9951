"""How a turn divides its time between callers and a backlog, and what it does under overload."""

import json
from types import SimpleNamespace

import pytest

from stream_ranker.engine import Engine
from stream_ranker.kafka.partitioner import home
from stream_ranker.worker.process import deadlines, run, scheduler
from tests.worker.support import IMPRESSIONS, RELEVANCE, Cluster, Stages

SEARCH = {"candidates": {"a": 0.9, "b": 0.5}}
REPLY = [("kafka_replyTopic", b"replies")]


class Timed(Stages):
    """A worker on a clock that only its work moves: a millisecond for each page or update."""

    def __init__(self, monkeypatch, partitions=1):
        self.now, self.calls = 1000.0, []
        read = lambda: self.now  # noqa: E731
        for module in (deadlines, run, scheduler):
            clock = SimpleNamespace(time=read, monotonic=read, perf_counter=read)
            monkeypatch.setattr(module, "time", clock)
        worker = self

        class Slow(Engine):
            pages = 0

            def admit(self, impression, room):
                self.pages += 1
                super().admit(impression, room)

            def answers(self):
                worker.now += self.pages / 1000
                worker.calls.append(self.pages)
                self.pages = 0
                return super().answers()

            def update(self, update):
                worker.now += 1 / 1000
                return super().update(update)

        super().__init__(Cluster(partitions), Slow)
        self.run()

    def serve(self, rate, seconds, clock_behind_ms=0):
        """Ask at this rate with a deadline of 100 ms. Returns how long each ranked reply took."""
        began, sent, taken = self.now, 0, []
        while sent < rate * seconds or not self.is_done():
            self.now += 0.0005
            while sent < min(self.now - began, seconds) * rate:
                stamp = int((began + sent / rate) * 1000) - clock_behind_ms
                message = SEARCH | {"impression_id": sent, "deadline_ms": 100}
                self.cluster.send(IMPRESSIONS, message, headers=REPLY, stamp=stamp)
                sent += 1
            self.fetch()
            self.work()
            self.commit()
            ranked = [int(r["impression_id"]) for r, _ in self.replies if r["status"] == "ranked"]
            taken += [self.now - began - number / rate for number in ranked]
            self.replies.clear()
        assert [int(r["impression_id"]) for r in self.cluster.rankings()] == list(range(sent))
        return taken


def test_under_overload_the_young_are_served_and_every_impression_has_its_record(monkeypatch):
    worker = Timed(monkeypatch)
    taken = worker.serve(rate=3000, seconds=3)
    assert sum(seconds < 0.08 for seconds in taken) > 0.85 * 3000
    assert sum(seconds > 0.1 for seconds in taken) < 0.01 * len(taken)


def test_under_overload_only_the_ranked_of_a_run_get_replies(monkeypatch):
    worker = Timed(monkeypatch)
    worker.serve(rate=3000, seconds=0.3)
    asked = SEARCH | {"deadline_ms": 100}
    for name, age in [("old", 70), ("young", 0), ("older", 500), ("last", 0)]:
        stamp = int(worker.now * 1000) - age
        worker.cluster.send(
            IMPRESSIONS, asked | {"impression_id": name}, headers=REPLY, stamp=stamp
        )
    assert [r["status"] for r in worker.run()[-4:]] == ["expired", "ranked"] * 2
    assert [reply["impression_id"] for reply, _ in worker.replies] == ["young", "last"]


@pytest.mark.parametrize("rate", [100, 700])
def test_without_overload_a_caller_has_its_whole_deadline(monkeypatch, rate):
    assert len(Timed(monkeypatch).serve(rate, seconds=1, clock_behind_ms=80)) == rate


def test_under_overload_the_candidates_of_the_late_are_not_read(monkeypatch):
    worker, read = Timed(monkeypatch), []
    real = worker.reader.impression
    monkeypatch.setattr(worker.reader, "impression", lambda *a: read.append(a) or real(*a))
    assert len(worker.serve(rate=3000, seconds=1)) > 0.8 * len(read)


@pytest.mark.parametrize(("callers", "updates"), [(False, 25), (True, 5)])
def test_a_burst_of_updates_gets_shorter_slices_while_callers_wait(monkeypatch, callers, updates):
    worker = Timed(monkeypatch)
    for number in range(500):
        worker.cluster.send(RELEVANCE, {"items": {"a": 1}}, b"other %d" % number)
    lane, left = worker.assignment.active[0].inbox.relevance, []
    for _ in range(4):
        for _ in range(8 * callers):
            worker.cluster.send(IMPRESSIONS, SEARCH | {"deadline_ms": 10**6}, stamp=10**6)
        worker.fetch()
        worker.work()
        left.append(len(lane.waiting))
    assert left[-2] - left[-1] in (updates, updates + 1) and worker.scheduler.more_to_do
    assert len(worker.draft.records) == 32 * callers


def test_slices_go_round_the_partitions_and_slow_pages_shorten_the_runs(monkeypatch):
    worker = Timed(monkeypatch, partitions=3)
    queries = {home(f"q{number}", 3): f"q{number}" for number in range(20)}
    for number, query in list(queries.items()) * 600:
        worker.cluster.send(IMPRESSIONS, SEARCH, query.encode(), number)
    worker.fetch()
    for _ in range(3):
        worker.work()
    assert {json.loads(r[1])["query_id"] for r in worker.draft.records} == {*queries.values()}
    assert 5 < max(worker.calls) < 15


def test_a_draft_is_bounded_by_its_state_too_and_for_callers_too():
    stages = Stages(Cluster())
    stages.pace.limit = 100_000
    search = {"candidates": {f"item {n}": 1 / n for n in range(1, 200)}, "policy": {"depth": 2}}
    for number in range(2000):
        stages.cluster.send(IMPRESSIONS, search | {"deadline_ms": 10**7}, b"q%d" % number)
    stages.fetch()
    stages.assignment.engines[0].rank_all(
        [stages.reader.impression(json.dumps(search).encode(), b"q")[0]]
    )
    stages.commit()
    for _ in range(2000):
        stages.work()
    state = sum(len(value) for _, value in stages.assignment.engines[0].changes())
    assert 30_000 < state < 600_000 and state > 10 * sum(len(r[1]) for r in stages.draft.records)
