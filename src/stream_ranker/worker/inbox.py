"""The order in which one partition's records are handled.

Kafka keeps no order across topics, and an empty lane may only be slow. So after records are
fetched, the other lanes' ends are asked for: whatever was acknowledged before those records
were produced lies below these ends. A record waits for such predecessors, unless their
timestamps are later. The ends are frozen for it, so a busy topic cannot starve it.
"""

import math
from dataclasses import dataclass, field

from .lane import Lane


@dataclass(slots=True)
class _Gate:
    """For a lane's records below `limit`: where the other lanes ended once they were fetched."""

    limit: int = 0
    ends: dict[Lane, int] = field(default_factory=dict)
    deferred: bool = False


class Inbox:
    """`lanes` are relevance, reroute and impressions: the order that breaks ties."""

    def __init__(self, lanes: list[Lane]) -> None:
        self.lanes = lanes
        self.forget_ends()

    @property
    def has_records(self) -> bool:
        return any(lane.records for lane in self.lanes)

    def forget_ends(self) -> None:
        self._gates = {lane: _Gate() for lane in self.lanes}

    def next_run(self) -> tuple[Lane, int] | None:
        """A lane and how many of its first records are due, or None if all must wait.

        Each lane's `end` must have been asked for since the last fetch.
        """
        waiting = [lane for lane in self.lanes if lane.records]
        if len(waiting) > 1:
            waiting.sort(key=lambda lane: lane.time_of(lane.records[0]))
        for lane in waiting:
            if count := self._due(lane):
                return lane, count
        return None

    def defer(self, lane: Lane) -> bool:
        """Hold the lane's first record, an unknown query's, until all its predecessors are done.

        Timestamps come from different clocks, so they cannot prove that no relevance is on
        its way. In a backlog they are the only evidence, and stand. False: answer it now.
        """
        gate, earlier = self._gates[lane], self._earlier(lane)
        gate.deferred = any(other.has_unhandled(gate.ends[other]) for other in earlier) and not any(
            other.has_unhandled(other.backlog_end) for other in earlier
        )
        return gate.deferred

    def _due(self, lane: Lane) -> int:
        gate = self._gates[lane]
        if lane.next_offset >= gate.limit:
            ends = {other: other.end for other in self.lanes if other is not lane}
            gate = self._gates[lane] = _Gate(lane.position, ends)
        if gate.deferred and self.defer(lane):
            return 0

        latest = math.inf
        for other, end in gate.ends.items():
            if self._gates[other].deferred or not other.has_unhandled(end):
                continue
            if not other.records:
                return 0
            loses_ties = other in self._earlier(lane)
            latest = min(latest, other.time_of(other.records[0]) - loses_ties)

        if latest == math.inf and lane.records[-1].offset() < gate.limit:
            return len(lane.records)
        count = 0
        for record in lane.records:
            if record.offset() >= gate.limit or lane.time_of(record) > latest:
                break
            count += 1
        return count

    def _earlier(self, lane: Lane) -> list[Lane]:
        return self.lanes[: self.lanes.index(lane)]
