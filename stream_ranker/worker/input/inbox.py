"""The order in which one partition's records are handled.

Kafka keeps no order across topics, and an empty lane may only be slow. So after records are
fetched, the other lanes' ends are asked for: whatever was acknowledged before those records
were produced lies below these ends. A record waits for such predecessors, unless their
timestamps are later. The ends are frozen for it, so a busy topic cannot starve it.

There is one way out of that order: an impression can have its own query's updates promoted.
One with a deadline needs that because it does not wait for its turn. One of an unknown query
needs it because timestamps come from different clocks.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import islice

from stream_ranker.kafka.offsets import Place
from stream_ranker.messages import SchemaPending

from .envelope import Envelope
from .lane import Lane

LONGEST_RUN = 512
_FEW_UPDATES = 100  # so many are soon applied


@dataclass(slots=True)
class _Gate:
    """For a lane's records below `limit`: where the other lanes ended once they were fetched."""

    limit: int = 0
    ends: dict[Lane, int] = field(default_factory=dict)
    held_while: Callable[[], bool] | None = None


class Inbox:
    """One partition's three lanes. `lanes` has them in the order that breaks ties."""

    def __init__(self, relevance: Lane, reroute: Lane, impressions: Lane) -> None:
        self.relevance, self.reroute, self.impressions = relevance, reroute, impressions
        self.lanes = [relevance, reroute, impressions]
        self.promoted: dict[str, set[Envelope]] = {}  # by query; their turn has yet to come
        self.expected: set[str] = set()  # queries whose updates this worker has forwarded here
        self._forwarded_since_ends = False
        self.forget_ends()

    @property
    def has_records(self) -> bool:
        return bool(self.impressions.waiting or self.relevance.waiting or self.reroute.waiting)

    @property
    def turn_is_far(self) -> bool:
        return len(self.relevance.waiting) + len(self.reroute.waiting) > _FEW_UPDATES

    def forget_ends(self) -> None:
        self._gates = {lane: _Gate() for lane in self.lanes}
        for lane in self.lanes:
            lane.vouched = 0

    def learn_ends(self, ends: Mapping[Place, int], positions: Mapping[Lane, int]) -> None:
        """These were asked for at those positions, and after all forwards were committed."""
        self._forwarded_since_ends = False
        for lane in self.lanes:
            lane.end, lane.vouched = ends[lane.place], positions[lane]
            lane.behind_open_transaction = False

    def next_run(self) -> tuple[Lane, int] | None:
        """A lane and how many of its first records are due, or None if all must wait."""
        waiting = [lane for lane in self.lanes if lane.waiting]
        if len(waiting) > 1:
            waiting.sort(key=lambda lane: lane.time_of(lane.waiting[0]))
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
        self.expected.add(query_id)

    def promotable(
        self, query_id: str, asking: Envelope, lane: Lane, in_turn: bool
    ) -> list[tuple[Lane, Envelope]]:
        """The query's waiting updates that may precede this impression, oldest first.

        Only in its turn is it worth reading those that have another key, and sure that a live
        one was not written long after it. In a backlog, timestamps are the only evidence.
        Raises SchemaPending.
        """
        found, done = [], self.promoted.get(query_id, ())
        for other in (self.relevance, self.reroute):
            if not other.waiting:
                continue
            latest = 0
            horizon = self._horizon(lane, other, query_id) if in_turn else 0
            for update in other.updates_of(query_id, read_below=horizon):
                live = in_turn and other is not lane and update.offset >= other.backlog_end
                latest = max(latest, other.time_of(update))  # a lane keeps its own order
                if latest > asking.time and not live:
                    break
                if update not in done:
                    found.append((latest, other, update))
        found.sort(key=lambda each: each[0])
        # Read again after a crash, a deletion erases what has been booked since. So it goes ahead
        # only where the query is unknown, and a later update may make it known.
        deletes = [update.message.mode == "delete" for *_, update in found]
        if not in_turn and any(deletes):
            del found[deletes.index(True) :]
        while in_turn and found and deletes.pop():
            found.pop()
        return [(other, update) for _, other, update in found]

    def take_turn(self, query_id: str, envelope: Envelope) -> bool:
        """Note that a change of the query is due. False if it was promoted, and so is done.

        Otherwise those that have overtaken it must be applied again after it.
        """
        promoted = self.promoted.pop(query_id, set())
        if envelope not in promoted:
            return True
        promoted.remove(envelope)
        if promoted:
            self.promoted[query_id] = promoted
        return False

    def awaits_update(
        self, query_id: str, asking: Envelope, lane: Lane, backlogs: list[Lane]
    ) -> bool:
        """Whether an update that precedes this impression may still arrive.

        `backlogs` are other partitions' relevance lanes, from which it may yet be forwarded.
        """
        ends, reroute = self._gates[lane].ends, self.reroute
        on_its_way = self._forwarded_since_ends or reroute.will_fetch(reroute.end)
        coming = (on_its_way and query_id in self.expected) or any(
            other.will_fetch(ends[other]) and not other.in_backlog
            for other in (self.relevance, reroute)
            if other is not lane
        )
        try:
            if any(_may_forward(other, query_id, asking.time) for other in backlogs):
                return True
            return coming and not self.promotable(query_id, asking, lane, in_turn=True)
        except SchemaPending:
            return True

    def _horizon(self, lane: Lane, other: Lane, query_id: str) -> float:
        """The offset in `other` below which an update may precede the lane's first records."""
        if other is self.reroute and query_id in self.expected:
            return math.inf
        gate = self._gates[lane]
        return gate.ends.get(other, gate.limit)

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

        latest, limit = math.inf, gate.limit
        for other, end in gate.ends.items():
            if not other.has_unhandled(end):
                continue
            if not other.waiting:
                return 0
            loses_ties = self.lanes.index(other) < self.lanes.index(lane)
            latest = min(latest, other.time_of(other.waiting[0]) - loses_ties)

        most = min(len(lane.waiting), LONGEST_RUN)
        if latest == math.inf and lane.waiting[most - 1].offset < limit:
            return most
        for count, each in enumerate(islice(lane.waiting, most)):
            if each.offset >= limit or (each.time > latest and lane.time_of(each) > latest):
                return count
        return most


def _may_forward(lane: Lane, query_id: str, asked_ms: int) -> bool:
    if not lane.in_backlog:
        return False
    if not lane.waiting:
        return True
    # That lane can be waiting only for an older impression, so waits never form a circle.
    if lane.time_of(lane.waiting[0]) > asked_ms:
        return False
    if lane.position < lane.backlog_end and lane.time_of(lane.waiting[-1]) <= asked_ms:
        return True
    update = next(lane.updates_of(query_id, read_below=lane.backlog_end), None)
    return update is not None and lane.time_of(update) <= asked_ms
