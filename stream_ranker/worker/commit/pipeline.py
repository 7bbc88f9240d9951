"""Committing one draft on a thread of its own, while the loop fills the next."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

from confluent_kafka import KafkaError

from stream_ranker.settings import Config
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.observe.health import Health
from stream_ranker.worker.state.assignment import Assignment

from .draft import Draft
from .pace import Pace
from .producer import Aborted, Transactions

# The broker writes a commit's markers after it answers, and librdkafka backs off for 20 ms or
# more if the next transaction comes before they are done. A short rest is cheaper.
_MARKER_SHARE, _LONGEST_REST = 0.25, 0.01


class Pipeline:
    """Memory is the committed state, then the draft in flight if there is one, then `draft`.

    `draft` builds on the one in flight, so it is sealed only after that has committed, and a
    failure undoes both. Only the loop's thread calls this.
    """

    def __init__(
        self,
        output: Transactions,
        config: Config,
        assignment: Assignment,
        health: Health,
        proof: Callable[[], object],
        on_commit: Callable[[Draft], None],
    ) -> None:
        self.draft = Draft(output)
        self._output, self._assignment, self._health = output, assignment, health
        self._proof, self._on_commit = proof, on_commit
        self._state_topic = config.state_topic
        self.pace = Pace(config.commit_interval_ms / 1000)
        self.note = ""  # for the other workers, beside the offsets of the reroute topic
        self.note_is_urgent = False  # or it waits for a commit that is made anyway
        self._in_flight: Draft | None = None
        self._outcome: Future[None] = Future()
        self._failure: Exception | None = None

    @property
    def committing(self) -> bool:
        return self._in_flight is not None

    @property
    def forwarding(self) -> bool:
        """Whether updates have been forwarded that the brokers do not show yet."""
        return any(draft and draft.forwards_updates for draft in (self._in_flight, self.draft))

    def has_room(self, hurried: bool = False) -> bool:
        """Whether the draft may take more. `hurried` asks for an impression with a deadline."""
        outage = hurried and self.committing and not self._output.throttled
        return self.pace.has_room(self.draft, hurried, may_wait=outage)

    def collect(self, timeout: float = 0) -> None:
        """Take in the commit in flight, if it is over in time. Raises what it failed with."""
        if self._failure:
            raise self._failure
        if (draft := self._in_flight) is None:
            self._output.poll()
        elif self._outcome.done() or (timeout and wait([self._outcome], timeout).done):
            self._outcome.result()
            self._in_flight = None
            self.pace.note_commit(draft)
            for lane, offset in draft.offsets.items():
                lane.committed, lane.note = offset, draft.note
                for past in [at for at in lane.suspects if at < offset]:
                    del lane.suspects[past]
            for partition in draft.checkpoints:
                ends = draft.state_ends
                partition.state_offset = ends.get(partition.number, partition.state_offset)
            # A commit proves that it owns them all.
            for partition in self._assignment.active.values():
                partition.current_at = draft.committed_at - draft.commit_seconds
            self._on_commit(draft)

    def advance(self, more_to_do: bool) -> None:
        """Start the next commit if it is due."""
        if not self.committing and self.pace.is_due(self.draft, more_to_do or self._catching_up()):
            self._start_commit()

    def finish(self, still_owner: bool = True) -> None:
        """Leave nothing uncommitted. It may run inside a poll, so `collect` raises its failure."""
        try:
            self.await_commit()
            if still_owner:
                self._start_commit()
                self.await_commit()
            elif self._lanes_to_commit():
                raise Aborted(KafkaError(KafkaError._ASSIGNMENT_LOST))
            self.draft = Draft(self._output)
        except Exception as failure:
            self._failure = failure

    def undo(self) -> None:
        """After a failure: put memory back as it was before both drafts."""
        unwritten = self._in_flight.checkpoints if self._in_flight else {}
        for partition in self._assignment.active.values():
            partition.engine.rollback(*([unwritten[partition]] if partition in unwritten else []))
        if self._in_flight:
            self.pace.note_failure()
        self._in_flight = self._failure = None
        self.draft = Draft(self._output)

    def _catching_up(self) -> bool:
        """Whether a backlog is still being fetched, and the draft holds up none of it."""
        if self.draft.forwards_updates or not self.draft.awaited:
            return False
        return any(lane.will_fetch(lane.backlog_end) for lane in self._assignment.lanes)

    def await_commit(self) -> None:
        self.collect()
        while self.committing:
            self._health.beat()
            self.collect(timeout=0.1)

    def _start_commit(self) -> None:
        draft, self.draft = self.draft, Draft(self._output)
        self.pace.note_new_draft()
        # Offsets alone are committed too, or a trailing marker would look like lag for ever.
        if lanes := self._lanes_to_commit():
            for partition in self._assignment.active.values():
                if partition.engine.has_changes:
                    draft.touch(partition)
            draft.seal(lanes, self._proof(), self.note)
            if self.pace.is_burst(draft):
                self._output.note_burst()
            self._in_flight, self._outcome = draft, Future()
            work = (draft, self._outcome)
            threading.Thread(target=self._commit, args=work, name="commit", daemon=True).start()

    def _commit(self, draft: Draft, outcome: Future[None]) -> None:
        try:
            draft.commit(self._state_topic)
        except Exception as failure:
            outcome.set_exception(failure)
        else:
            time.sleep(min(draft.commit_seconds * _MARKER_SHARE, _LONGEST_REST))
            outcome.set_result(None)

    def _lanes_to_commit(self) -> list[Lane]:
        """State also changes with no input, by forgetting. Only offsets fence a dropped worker."""
        lanes = []
        for partition in self._assignment.active.values():
            own = partition.lanes
            moved = [lane for lane in own if lane.next_offset != lane.committed]
            lanes += moved or (own if partition.engine.has_changes else [])
        if lanes or self.note_is_urgent:
            reroutes = [partition.inbox.reroute for partition in self._assignment.active.values()]
            lanes += [lane for lane in reroutes if lane.note != self.note]
        return lanes
