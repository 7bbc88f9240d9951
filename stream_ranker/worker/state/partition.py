"""Partition N of every input, with the state of its queries."""

import time
from collections.abc import Iterator
from enum import Enum
from itertools import islice, takewhile

from stream_ranker.engine import Engine
from stream_ranker.kafka.offsets import Place
from stream_ranker.worker.input.inbox import Inbox
from stream_ranker.worker.input.lane import Lane, Suspects


class Phase(Enum):
    PARKED = "not owned; the state is kept for a while in case it comes back"
    RESTORING = "the restorer has the store, and the inputs are paused"
    PRIMING = "applying or forwarding the relevance that precedes its first impression"
    SERVING = "handling all input"


_NEXT = {
    Phase.PARKED: {Phase.RESTORING},
    Phase.RESTORING: {Phase.PRIMING, Phase.PARKED},
    Phase.PRIMING: {Phase.SERVING, Phase.PARKED},
    Phase.SERVING: {Phase.PARKED},
}


class Partition:
    """With no draft unwritten, the store holds exactly the committed state below `state_offset`."""

    def __init__(self, number: int, engine: Engine) -> None:
        self.number = number
        self.engine = engine
        self.state_offset = 0
        self.current_at = time.time()  # all state that it has not read was written after this
        self.plans_outdated = False  # the store has loaded records since they were made
        self.lanes: list[Lane] = []
        self.inbox: Inbox  # orders them, and exists only while it has them
        self.suspects: dict[Place, Suspects] = {}  # they outlast the lanes
        self.page_seconds = 0.001  # what its impressions have lately cost the engine
        self.phase = Phase.PARKED
        self.since = self.restored_at = self.read_ahead_at = 0.0
        self.readable_ends: dict[Place, int] = {}  # the monitor keeps these up to date
        self.last_committed: dict[Place, int] = {}  # for lag while there are no lanes

    @property
    def has_work(self) -> bool:
        fetched = any(lane.position != lane.committed for lane in self.lanes)
        return fetched or any(self.lag().values())

    def awaited(self) -> Iterator[tuple[Place, str, int]]:
        """What each lane waits for from the brokers, and from which offset."""
        for lane in self.lanes:
            if not lane.full and lane.position < self.readable_ends.get(lane.place, 0):
                yield lane.place, "records", lane.position
            elif lane.vouched <= lane.committed < lane.position:
                yield lane.place, "ends", lane.committed

    def lag(self) -> dict[Place, int]:
        """Also during a restore, or a run of aborts would hide the lag."""
        committed, ends = self._committed(), self.readable_ends
        return {place: max(ends[place] - at, 0) for place, at in committed.items() if place in ends}

    def _committed(self) -> dict[Place, int]:
        return {lane.place: lane.committed for lane in self.lanes} or self.last_committed

    def enter(self, phase: Phase, now: float, lanes: list[Lane] | None = None) -> None:
        if phase not in _NEXT[self.phase]:
            raise RuntimeError(f"partition {self.number}: {self.phase.name} to {phase.name}")
        if phase is Phase.SERVING:
            self.inbox.forget_ends()  # what was forwarded while priming comes first
        else:
            self.last_committed = self._committed()
            self.readable_ends |= {lane.place: lane.end for lane in lanes or ()}
            for lane in self.lanes:
                lane.backlog_end = 0  # other partitions may be waiting on its backlog
            self.lanes = lanes or []
            for lane in self.lanes:
                lane.suspects = self.suspects.setdefault(lane.place, {})
            if lanes:
                self.inbox = Inbox(*lanes)
            elif self.phase in (Phase.PRIMING, Phase.SERVING):
                del self.inbox
        self.phase, self.since = phase, now

    def next_run(self) -> tuple[Lane, int] | None:
        run = self.inbox.next_run()
        if self.phase is not Phase.PRIMING or run is None:
            return run
        # Forwarded relevance counts too, or it would end the priming with some still to forward.
        lane, count = run
        leading = takewhile(lambda each: each.kind != "impression", islice(lane.waiting, count))
        count = sum(1 for _ in leading)
        return (lane, count) if count else None

    def needs_ends(self) -> bool:
        """Whether anything, here or in another partition, may be waiting on its lanes."""
        return self.inbox.relevance.in_backlog or self.inbox.has_records

    def is_primed(self) -> bool:
        if not self.inbox.relevance.in_backlog:
            return True
        return self.inbox.next_run() is not None and self.next_run() is None
