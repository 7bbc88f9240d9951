"""One partition of one input topic: what has been fetched of it and waits its turn."""

import time
from collections import deque
from itertools import takewhile
from typing import Any

from stream_ranker.engine import InvalidMessage

from . import routing
from .offsets import Place

# A confluent_kafka.Message. Its stubs allow None for fields that a fetched record always has.
Record = Any

_RECORD_OVERHEAD = 300  # the Python objects around a record's bytes


class Lane:
    """Every offset below `position` is in `records`, or done, or holds no record."""

    def __init__(self, place: Place, kind: routing.Kind | None, start: int, end: int) -> None:
        self.place = place
        self.kind = kind  # None for the reroute topic, where each record says what it is
        self.records: deque[Record] = deque()
        self.position = self.committed = start
        self.flowing = False  # whether the consumer fetches it, from `position`

        self.backlog_end = end  # the end of the log when the partition was assigned
        self.end = end  # the end of the log, as asked after the latest fetch
        self.readable_end = start
        self.behind_open_transaction = False

        self._idle: tuple[int, float] | None = None
        self._weights: deque[tuple[int, int]] = deque()  # (offset, bytes of the stretch below it)

    @property
    def next_offset(self) -> int:
        offset: int = self.records[0].offset() if self.records else self.position
        return offset

    def has_unhandled(self, end: int) -> bool:
        """Whether a record below `end` is still to come, and can be read."""
        return self.next_offset < end and bool(self.records or not self.behind_open_transaction)

    def is_relevance(self, record: Record) -> bool:
        try:
            return (self.kind or routing.unwrap(record)[1].kind) == "relevance"
        except InvalidMessage:
            return False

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
        if self.records or self.position >= self.end:
            self._idle = None
            return 0.0
        if self._idle is None or self._idle[0] != self.position:
            self._idle = (self.position, now)
        return now - self._idle[1]

    def weight(self) -> int:
        """Roughly the bytes waiting. Only records that have to wait are ever weighed, once."""
        weights, first = self._weights, self.next_offset
        while weights and weights[0][0] <= first:
            weights.popleft()
        weighed = weights[-1][0] if weights else first
        fresh = list(takewhile(lambda r: r.offset() >= weighed, reversed(self.records)))
        if fresh:
            weights.append((fresh[0].offset() + 1, sum(map(_weigh, fresh))))
        return sum(size for _, size in weights)


def _weigh(record: Record) -> int:
    try:
        headers = routing.headers_of(record)
    except InvalidMessage:
        headers = []
    return _RECORD_OVERHEAD + routing.size_of(headers, record.key(), record.value())
