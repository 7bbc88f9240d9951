"""The order in which one partition's records are handled.

Kafka keeps no order across topics, and an empty lane may only be slow. So after records are
fetched, the other lanes' ends are asked for: whatever was acknowledged before those records
were produced lies below these ends. A record waits for such predecessors, unless their
timestamps are later. The ends are frozen for it, so a busy topic cannot starve it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import islice

from stream_ranker.kafka.offsets import Place

from .lane import Lane

# A slice of work may end after a few records, so finding a run must not cost a whole backlog.
_LONGEST_RUN, _LONGEST_SCAN = 256, 32


@dataclass(slots=True)
class _Gate:
    """For a lane's records below `limit`: where the other lanes ended once they were fetched."""

    limit: int = 0
    ends: dict[Lane, int] = field(default_factory=dict)
    held_while: Callable[[], bool] | None = None


class Inbox:
    """`lanes` are relevance, reroute and impressions: the order that breaks ties."""

    def __init__(self, lanes: list[Lane]) -> None:
        self.lanes = lanes
        self.update_lanes = lanes[:2]
        self._expected: set[str] = set()
        self._forwarded_since_ends = False
        self.forget_ends()

    @property
    def has_records(self) -> bool:
        return any(lane.records for lane in self.lanes)

    def forget_ends(self) -> None:
        self._gates = {lane: _Gate() for lane in self.lanes}
        for lane in self.lanes:
            lane.vouched = 0

    def learn_ends(self, ends: Mapping[Place, int]) -> None:
        """These were asked for after the last fetch, and after all forwards were committed."""
        self._forwarded_since_ends = False
        for lane in self.lanes:
            lane.end, lane.vouched = ends[lane.place], lane.position
            lane.behind_open_transaction = False

    def next_run(self) -> tuple[Lane, int] | None:
        """A lane and how many of its first records are due, or None if all must wait."""
        waiting = [lane for lane in self.lanes if lane.records]
        if len(waiting) > 1:
            waiting.sort(key=lambda lane: lane.time_of(lane.records[0]))
        for lane in waiting:
            if count := self._due(lane):
                return lane, count
        return None

    def hold(self, lane: Lane, condition: Callable[[], bool]) -> None:
        """Keep the lane's first record, and all that is later in any lane, while this is true."""
        self._gates[lane].held_while = condition

    def expect(self, query_id: str) -> None:
        """This worker has forwarded an update of the query here."""
        self._forwarded_since_ends = True
        self._expected.add(query_id)

    def arrived(self, query_id: str) -> None:
        self._expected.discard(query_id)

    def horizon(self, lane: Lane, other: Lane, query_id: str) -> float:
        """The offset in `other` below which an update may precede the lane's first record."""
        if other is self.lanes[1] and query_id in self._expected:
            return math.inf
        gate = self._gates[lane]
        return gate.ends.get(other, gate.limit)

    def awaits_updates(self, lane: Lane, query_id: str) -> bool:
        """Whether updates that may precede the lane's first record are still being fetched."""
        ends, reroute = self._gates[lane].ends, self.lanes[1]
        on_its_way = self._forwarded_since_ends or reroute.will_fetch(reroute.end)
        if on_its_way and query_id in self._expected:
            return True
        return any(
            other.will_fetch(ends[other]) and not other.in_backlog
            for other in self.update_lanes
            if other is not lane
        )

    def _due(self, lane: Lane) -> int:
        gate = self._gates[lane]
        if lane.next_offset >= gate.limit:
            if lane.next_offset >= lane.vouched:
                return 0
            ends = {other: other.end for other in self.lanes if other is not lane}
            gate = self._gates[lane] = _Gate(lane.vouched, ends)
        if gate.held_while and gate.held_while():
            return 0
        gate.held_while = None

        latest = math.inf
        for other, end in gate.ends.items():
            if not other.has_unhandled(end):
                continue
            if not other.records:
                return 0
            loses_ties = self.lanes.index(other) < self.lanes.index(lane)
            latest = min(latest, other.time_of(other.records[0]) - loses_ties)

        most = min(len(lane.records), _LONGEST_RUN)
        if latest == math.inf and lane.records[most - 1].offset() < gate.limit:
            return most
        count = 0
        for record in islice(lane.records, _LONGEST_SCAN):
            if record.offset() >= gate.limit or lane.time_of(record) > latest:
                break
            count += 1
        return count
