"""What the loop works on between two fetches, and for how long."""

import time
from collections.abc import Callable

from stream_ranker.settings import Config
from stream_ranker.worker.commit.pipeline import Pipeline
from stream_ranker.worker.input.intake import Intake
from stream_ranker.worker.state.assignment import Assignment
from stream_ranker.worker.state.partition import Partition

from .batch import Batch

# An impression that arrives during a slice of other work waits for the rest of it.
_SLICE_SECONDS = 0.025
_HURRIED_SLICE_SECONDS, _LONGEST_HURRIED_SLICE_SECONDS = 0.001, 0.005
_HURRIED_FOR_SECONDS = 60.0  # after an impression with a deadline


class Scheduler:
    """First the impressions with a deadline, and then a slice of all else, in its order."""

    def __init__(
        self,
        config: Config,
        intake: Intake,
        assignment: Assignment,
        pipeline: Pipeline,
        new_batch: Callable[[list[Partition]], Batch],
    ) -> None:
        self.more_to_do = False  # whether records may be due that this turn has left
        self._intake, self._assignment, self._pipeline = intake, assignment, pipeline
        self._new_batch = new_batch
        self._interval = config.commit_interval_ms / 1000
        self._cut_short = False
        self._hurried_until = self._asked_at = self._drained_at = 0.0
        self._next_partition = 0

    def work(self) -> None:
        self.more_to_do = False
        active, draft = self._assignment.active(), self._pipeline.draft
        if draft.full:
            return
        waiting = [partition for partition in active if partition.inbox.has_records]
        batch = self._new_batch(active)
        for partition in waiting:
            self.more_to_do |= not batch.hurry(partition, time.monotonic() + _SLICE_SECONDS / 4)
        if batch.hurried:
            self._hurried_until = time.monotonic() + _HURRIED_FOR_SECONDS
        budget = self._pipeline.pace.budget
        if draft.worked < budget and self._know_ends(active):
            started = time.monotonic()
            if self._drain(batch, waiting, started + min(self._slice(started), budget)):
                self._drained_at = time.monotonic()
                draft.worked += self._drained_at - started

    def _slice(self, now: float) -> float:
        """While callers wait it is short, but a backlog gets as long as the rest of the turn."""
        if now >= self._hurried_until:
            return _SLICE_SECONDS
        rest = now - self._drained_at if self._cut_short else 0
        return min(max(rest, _HURRIED_SLICE_SECONDS), _LONGEST_HURRIED_SLICE_SECONDS)

    def _know_ends(self, active: list[Partition]) -> bool:
        """Ask where the inputs end, unless the last answer is fresh and has work left under it."""
        if self._cut_short and time.monotonic() - self._asked_at < self._interval:
            return True
        if self._pipeline.forwarding:  # the ends must cover what this worker has forwarded
            return False
        self._assignment.promote_primed()
        self._asked_at = time.monotonic()
        return self._intake.ask_ends([partition for partition in active if partition.needs_ends()])

    def _drain(self, batch: Batch, waiting: list[Partition], until: float) -> bool:
        """Handle what is due until then. False if nothing was."""
        was_cut_short, self._cut_short, handled = self._cut_short, False, False
        # Start after the partition that used up the last slice, so that none is starved.
        for partition in sorted(waiting, key=lambda each: each.number < self._next_partition):
            if partition.next_run():  # one at a time, as asking all takes as long as a short slice
                handled = True
                if not batch.drain(partition, until):
                    self._cut_short, self._next_partition = True, partition.number + 1
                    self.more_to_do |= any(each.inbox.has_records for each in waiting)
                    break
                # A record that waited for another partition may be due now.
                self.more_to_do |= partition.inbox.has_records
        self.more_to_do |= was_cut_short and not handled  # the ends were not asked for
        return handled
