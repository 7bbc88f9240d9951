"""How a turn of the loop divides its time between callers and a backlog."""

from types import SimpleNamespace

import pytest

from stream_ranker.worker.process import scheduler


class Backlog:
    """A batch over partitions that always have records due, on a clock of its own."""

    def __init__(self, hurried, hurry_seconds):
        self.now, self.hurried, self._hurry_seconds = 100.0, hurried, hurry_seconds
        self.slices, self.asked = [], 0

    def monotonic(self):
        return self.now

    def hurry(self, partition, until):
        self.now += self._hurry_seconds / 12
        return True

    def drain(self, partition, until):
        self.slices.append((partition.number, until - self.now))
        self.now = until
        return False

    def next_run(self):
        self.asked += 1
        return True


def run_turns(monkeypatch, backlog, turns):
    monkeypatch.setattr(scheduler, "time", backlog)
    inbox = SimpleNamespace(has_records=True)
    partitions = [
        SimpleNamespace(number=n, inbox=inbox, next_run=backlog.next_run, needs_ends=bool)
        for n in range(12)
    ]
    draft, pace = SimpleNamespace(full=False, worked=0.0), SimpleNamespace(budget=1.0)
    turn = scheduler.Scheduler(
        SimpleNamespace(commit_interval_ms=1000),
        SimpleNamespace(ask_ends=lambda partitions: True),
        SimpleNamespace(active=lambda: partitions, promote_primed=lambda: None),
        SimpleNamespace(draft=draft, pace=pace, forwarding=False),
        lambda active: backlog,
    )
    for _ in range(turns):
        turn.work()
        assert turn.more_to_do


@pytest.mark.parametrize(
    ("hurried", "rest_of_turn", "expected"),
    [(False, 0.003, 0.025), (True, 0.0002, 0.001), (True, 0.003, 0.003), (True, 0.05, 0.005)],
)
def test_a_backlog_gets_as_long_as_the_callers_took_within_bounds(
    monkeypatch, hurried, rest_of_turn, expected
):
    run_turns(monkeypatch, backlog := Backlog(hurried, rest_of_turn), 4)
    assert [seconds for _, seconds in backlog.slices[1:]] == pytest.approx([expected] * 3)


def test_slices_go_round_the_partitions_and_ask_only_the_one_that_they_serve(monkeypatch):
    run_turns(monkeypatch, backlog := Backlog(True, 0.001), 24)
    assert [number for number, _ in backlog.slices] == [*range(12)] * 2
    assert backlog.asked == 24
