"""Before a query is called unknown: is its relevance on its way?

The merge by timestamp is not enough. Timestamps come from different clocks, and relevance
that is forwarded from another partition is not in the home partition's lanes yet.
"""

from collections.abc import Iterable

from stream_ranker.kafka.formats.schemas import SchemaPending

from .inbox import Inbox
from .lane import Lane, Record


class Lookahead:
    """One impression of a query that has no relevance. `lane` holds it as its first record.

    `elsewhere` are the relevance lanes of the worker's other partitions, if the impression is
    part of a backlog. Live traffic does not wait for other partitions.
    """

    def __init__(self, query_id: str, inbox: Inbox, lane: Lane, elsewhere: Iterable[Lane]) -> None:
        self._query_id = query_id
        self._inbox, self._lane, self._elsewhere = inbox, lane, elsewhere
        self._time = lane.time_of(lane.records[0])

    def update(self) -> tuple[Lane, Record] | None:
        """The query's next update at home, if it may have come before the impression.

        Applying it now leaves every other query's order alone, and when its own turn comes it
        changes nothing. In a backlog, timestamps are the only evidence of order, and stand.
        Raises SchemaPending.
        """
        for lane in self._inbox.update_lanes:
            end = self._inbox.horizon(self._lane, lane, self._query_id)
            if (record := lane.first_update(self._query_id, end)) is not None:
                live = lane is not self._lane and record.offset() >= lane.backlog_end
                if live or lane.time_of(record) <= self._time:
                    return lane, record
        return None

    def must_wait(self) -> bool:
        """Whether such an update may still arrive."""
        try:
            if any(map(self._may_forward, self._elsewhere)):
                return True
            return self._inbox.awaits_updates(self._lane, self._query_id) and self.update() is None
        except SchemaPending:
            return True

    def _may_forward(self, lane: Lane) -> bool:
        if not lane.in_backlog:
            return False
        if not lane.records:
            return True
        # That lane can be waiting only for an older impression, so waits never form a circle.
        if lane.time_of(lane.records[0]) > self._time:
            return False
        if lane.position < lane.backlog_end and lane.time_of(lane.records[-1]) <= self._time:
            return True
        record = lane.first_update(self._query_id, lane.backlog_end)
        return record is not None and lane.time_of(record) <= self._time
