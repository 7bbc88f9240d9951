"""What the loop works on between two fetches, and for how long."""

import time
from collections.abc import Callable
from functools import partial

from confluent_kafka.admin import AdminClient

from stream_ranker.messages import Reader
from stream_ranker.worker.commit.pipeline import Pipeline
from stream_ranker.worker.input.ends import Ends
from stream_ranker.worker.input.inbox import LONGEST_RUN
from stream_ranker.worker.state.assignment import Assignment
from stream_ranker.worker.state.partition import Partition

from .deadlines import Deadlines
from .output import Output
from .run import Run

# An impression that arrives during a slice of work waits for the rest of it.
_SLICE_SECONDS, _DEADLINE_SLICE_SECONDS = 0.025, 0.01
_SHORTEST_SLICE_SECONDS, _SHORT_SLICE_SECONDS = 0.001, 0.005  # of other work, while callers wait

Stop = Callable[[], bool]


class Scheduler:
    """First a slice of the impressions with a deadline, and then one of all else, in its order."""

    def __init__(
        self,
        admin: AdminClient,
        assignment: Assignment,
        pipeline: Pipeline,
        reader: Reader,
        deadlines: Deadlines,
        output: Output,
    ) -> None:
        self.more_to_do = False  # whether records may be due that this turn has left
        self._admin, self._assignment, self._pipeline = admin, assignment, pipeline
        self._deadlines = deadlines
        self._run = partial(Run, reader=reader, deadlines=deadlines, output=output)
        self._ends: Ends | None = None  # a question that is still out
        self._cut_short = False
        self._asked_at = self._drained_at = 0.0
        self._next = {"hurry": 0, "drain": 0}  # the partition with which each begins
        self._handled = 0

    def work(self) -> None:
        """Raises Fault."""
        pipeline, started = self._pipeline, time.monotonic()
        waiting = [p for p in self._assignment.active.values() if p.inbox.has_records]
        behind = False
        if waiting and pipeline.has_room(hurried=True):
            stop = partial(self._must_stop, started + _DEADLINE_SLICE_SECONDS, True)
            behind = not self._go_round("hurry", self._hurry, waiting, stop)
        now = time.monotonic()
        self._deadlines.note_turn(now - started, behind, now)
        self.more_to_do = behind
        waiting = [partition for partition in waiting if partition.inbox.has_records]
        seconds = self._slice(now)
        if pipeline.has_room() and self._know_ends(seconds):
            started, was_cut_short, self._handled = time.monotonic(), self._cut_short, 0
            stop = partial(self._must_stop, started + seconds, False)
            self._cut_short = not self._go_round("drain", self._drain, waiting, stop)
            if self._handled:
                self._drained_at = time.monotonic()
                pipeline.draft.worked += self._drained_at - started
            # A record that waited for another partition, or for newer ends, may be due now.
            if self._handled or was_cut_short:
                self.more_to_do |= any(partition.inbox.has_records for partition in waiting)

    def _must_stop(self, until: float, hurried: bool) -> bool:
        return time.monotonic() > until or not self._pipeline.has_room(hurried)

    def _go_round(
        self,
        name: str,
        serve: Callable[[Partition, Stop], bool],
        waiting: list[Partition],
        stop: Stop,
    ) -> bool:
        """False if it was stopped. Then the next round begins further on, so none is starved."""
        for partition in sorted(waiting, key=lambda each: each.number < self._next[name]):
            if not serve(partition, stop):
                self._next[name] = partition.number + 1
                return False
        return True

    def _hurry(self, partition: Partition, stop: Stop) -> bool:
        for lane in (partition.inbox.reroute, partition.inbox.impressions):
            while lane.waiting:
                run = self._run(partition, lane, False, active=self._assignment.active)
                # Most lanes begin with an impression that has no deadline.
                if not run.handle(LONGEST_RUN if self._deadlines.are_about else 1, stop):
                    break
                if stop():
                    return False
        return True

    def _drain(self, partition: Partition, stop: Stop) -> bool:
        while due := partition.next_run():
            run = self._run(partition, due[0], True, active=self._assignment.active)
            self._handled += run.handle(due[1], stop)
            if stop():
                return False
        return True

    def _slice(self, now: float) -> float:
        """While callers wait it is short, but a backlog gets as long as the rest of the turn."""
        if not self._deadlines.are_about:
            return min(_SLICE_SECONDS, self._pipeline.pace.interval)
        rest = now - self._drained_at if self._cut_short else 0
        return min(max(rest, _SHORTEST_SLICE_SECONDS), _SHORT_SLICE_SECONDS)

    def _know_ends(self, patience: float) -> bool:
        """Ask where the inputs end, unless the last answer is fresh and has work left under it."""
        if self._ends is None:
            if self._cut_short and time.monotonic() - self._asked_at < self._pipeline.pace.interval:
                return True
            if self._pipeline.forwarding:  # the ends must cover what this worker has forwarded
                return False
            self._assignment.promote_primed()
            inboxes = [p.inbox for p in self._assignment.active.values() if p.needs_ends()]
            if not inboxes:
                return True
            self._ends, self._asked_at = Ends(self._admin, inboxes), time.monotonic()
        if not self._ends.is_answered(0 if self.more_to_do else patience):
            self.more_to_do = True
            return False
        ends, self._ends = self._ends, None
        return ends.deliver()
