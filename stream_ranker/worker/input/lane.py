"""One partition of one input topic: what has been fetched of it and waits its turn."""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from operator import methodcaller
from typing import Any

from stream_ranker.engine import InvalidMessage, RelevanceUpdate
from stream_ranker.kafka.formats.schemas import SchemaPending
from stream_ranker.kafka.offsets import Place
from stream_ranker.worker.decoder import Decoder

from . import routing
from .update_index import UpdateIndex

# A confluent_kafka.Message. Its stubs allow None for fields that a fetched record always has.
Record = Any

_RECORD_OVERHEAD = 300  # the Python objects around a record's bytes
_key_of, _offset_of = methodcaller("key"), methodcaller("offset")


class Lane:
    """Every offset below `position` is in `records`, or done, or holds no record."""

    def __init__(
        self, place: Place, kind: routing.Kind | None, start: int, end: int, decoder: Decoder
    ) -> None:
        self.place = place
        self.kind = kind  # None for the reroute topic, where each record says what it is
        self.records: deque[Record] = deque()
        self.position = self.committed = start
        self.flowing = False  # whether the consumer fetches it, from `position`

        self.backlog_end = end  # the end of the log when the partition was assigned
        self.end = end  # the end of the log, as last asked
        self.vouched = 0  # the position when its partition's ends were last asked for
        self.behind_open_transaction = False
        self.full = False  # paused until some of its records are handled

        self.patient = -1  # the offset of an impression that is known to have no deadline
        self.applied_early: set[int] = set()  # the offsets of updates that need no turn

        self._decoder = decoder
        self._sightings: deque[tuple[int, float]] = deque()  # (position, a time when it held)
        self._by_query = UpdateIndex(self.records, self._query_updated_by)
        self._by_key = UpdateIndex(self.records, _key_of)
        self._idle: tuple[int, float] | None = None
        self._seen = start
        self._weights: deque[tuple[int, int]] = deque()  # (offset, bytes of the stretch below it)
        self._weight = 0  # their sum, since short turns make thousands of stretches

    @property
    def next_offset(self) -> int:
        offset: int = self.records[0].offset() if self.records else self.position
        return offset

    @property
    def in_backlog(self) -> bool:
        """Whether some of what the log held at the assignment is still to be handled."""
        return self.has_unhandled(self.backlog_end)

    def has_unhandled(self, end: int) -> bool:
        """Whether a record below `end` is still to come, and can be read."""
        return self.next_offset < end and bool(self.records or not self.behind_open_transaction)

    def is_relevance(self, record: Record) -> bool:
        try:
            return (self.kind or routing.unwrap(record)[1].kind) == "relevance"
        except InvalidMessage:
            return False

    def will_fetch(self, end: int) -> bool:
        """Whether waiting, with nothing handled, brings more of the records below `end`."""
        return self.position < end and not (self.full or self.behind_open_transaction)

    def first_update(self, query_id: str, end: float) -> Record | None:
        """The first waiting record that updates this query.

        Raises SchemaPending if that may be one below `end` which cannot be read yet.
        """
        if found := self._by_query.find(query_id):
            return found[0]
        if (unread := self._by_query.unread) and unread[0] < end:
            raise SchemaPending(unread[1])
        return None

    def read_update(self, record: Record) -> RelevanceUpdate:
        return self._decoder.update(record, routing.headers_of(record), self)

    def seen_by(self, record: Record) -> float:
        """A monotonic time at which the record had been fetched, and the same at every call."""
        sightings = self._sightings
        while sightings and sightings[0][0] <= self.next_offset:
            sightings.popleft()
        if not sightings or sightings[-1][0] <= record.offset():
            sightings.append((self.position, time.monotonic()))
        return next(moment for position, moment in sightings if record.offset() < position)

    def keyed(self, query_id: str) -> Sequence[Record]:
        """The waiting records whose key is this query's id. None is parsed to find them."""
        return self._by_key.find(query_id.encode())

    def time_of(self, record: Record) -> int:
        """When the record was produced, in milliseconds."""
        stamp: int = record.timestamp()[1]
        if self.kind is None:
            try:
                return routing.unwrap(record)[1].timestamp
            except InvalidMessage:
                return stamp
        # Relevance from a clock that runs ahead must not hold up the updates behind it.
        return 0 if self.kind == "relevance" and stamp > time.time() * 1000 else stamp

    def starved_for(self, now: float) -> float:
        """How long the log has been ahead of this lane with nothing arriving."""
        if self.position >= self.end:
            self._idle = None
            return 0.0
        if self._idle is None or self._idle[0] != self.position:
            self._idle = (self.position, now)
        return now - self._idle[1]

    def weight(self) -> int:
        """Roughly the bytes that were here at the last call too. Most never wait so long."""
        self._by_key.forget_handled()
        self._by_query.forget_handled()
        weights, first = self._weights, self.next_offset
        while weights and weights[0][0] <= first:
            self._weight -= weights.popleft()[1]
        seen, self._seen = self._seen, self.position
        if (weighed := weights[-1][0] if weights else first) < seen:
            weights.append((seen, _weigh(self._between(weighed, seen))))
            self._weight += weights[-1][1]
        return self._weight

    def _query_updated_by(self, record: Record) -> str | None:
        if self.is_relevance(record):
            with suppress(InvalidMessage):
                return str(self.read_update(record).query_id)
        return None

    def _between(self, start: int, end: int) -> list[Record]:
        """Newest first, since these offsets lie near the end of a long queue."""
        records = self.records
        skips = (len(records) - bisect_left(records, at, key=_offset_of) for at in (end, start))
        return list(islice(reversed(records), *skips))


def _weigh(records: list[Record]) -> int:
    keys = filter(None, map(_key_of, records))
    size = _RECORD_OVERHEAD * len(records) + sum(map(len, records)) + sum(map(len, keys))
    for record in records:
        try:
            if headers := routing.headers_of(record):
                size += routing.size_of(headers)
        except InvalidMessage:
            pass
    return size
