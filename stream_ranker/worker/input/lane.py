"""One partition of one input topic: what has been fetched of it and waits its turn."""

import time
from bisect import insort
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, takewhile
from operator import attrgetter
from typing import Any

from stream_ranker.engine import InvalidMessage
from stream_ranker.kafka.offsets import Place
from stream_ranker.messages import Reader, SchemaPending

from .envelope import Envelope, Kind, Origin, as_refusal

_ENVELOPE_BYTES = 300  # the Python objects around a record's bytes
_KEPT_DECODED = 1_000  # waiting updates; decoded, they take four times their bytes

# By offset: None for a record that may have hit a fault of ours, and the refusal of one that did.
Suspects = dict[int, InvalidMessage | None]


class Fault(Exception):
    """A bug has left work half done, so memory must go back to what is committed."""


class Lane:
    """Every offset below `position` is `waiting`, or done, or holds no record."""

    def __init__(
        self, place: Place, kind: Kind | None, start: int, end: int, reader: Reader
    ) -> None:
        self.place = place
        self.kind = kind  # None for the reroute topic
        self.waiting: deque[Envelope] = deque()
        self.position = self.committed = start
        self.note = ""  # what was committed with the offset, for the other workers
        self.flowing = False  # whether a consumer fetches it, from `position`
        self.full = False  # paused until some of its records are handled
        self.suspects: Suspects = {}

        self.backlog_end = end  # the end of the log when the partition was assigned
        self.end = end  # the end of the log, as last asked
        self.vouched = 0  # the position when its partition's ends were last asked for
        self.behind_open_transaction = False

        self._reader = reader
        self._idle = (-1, 0.0)  # a position, and since when the log has been ahead of it
        self._stretches: deque[tuple[int, int]] = deque()  # each fetch's last offset and bytes
        self.weight = 0  # their sum
        # The waiting updates by key, and by query where that differs. Only asking fills it.
        self._index: dict[bytes | None, deque[Envelope]] = defaultdict(deque)
        self._filed_to = self._read_to = -1

    @property
    def next_offset(self) -> int:
        return self.waiting[0].offset if self.waiting else self.position

    @property
    def in_backlog(self) -> bool:
        """Whether some of what the log held at the assignment is still to be handled."""
        return self.has_unhandled(self.backlog_end)

    def has_unhandled(self, end: int) -> bool:
        """Whether a record below `end` is still to come, and can be read."""
        return self.next_offset < end and bool(self.waiting or not self.behind_open_transaction)

    def will_fetch(self, end: int) -> bool:
        """Whether waiting, with nothing handled, brings more of the records below `end`."""
        stopped = (self.full and self.waiting) or self.behind_open_transaction
        return self.position < end and not stopped

    def starved_for(self, now: float) -> float:
        """How long the log has been ahead of this lane with nothing arriving."""
        if self.position >= self.end:
            self._idle = (-1, now)
        elif self._idle[0] != self.position:
            self._idle = (self.position, now)
        return now - self._idle[1]

    def append(self, envelopes: list[Envelope]) -> None:
        size = _ENVELOPE_BYTES * len(envelopes)
        size += sum([len(e.value or b"") + len(e.key or b"") + e.header_bytes for e in envelopes])
        for envelope in envelopes if self.suspects else ():
            envelope.message = self.suspects.get(envelope.offset) or envelope.message
        self.waiting.extend(envelopes)
        self.position = envelopes[-1].offset + 1
        self._stretches.append((envelopes[-1].offset, size))
        self.weight += size

    def blame(self, suspects: list[Envelope], error: Exception) -> Fault:
        """They will be handled one by one, and the guilty one refused before it is read."""
        refusal = as_refusal(error)
        verdict = refusal if len(suspects) == 1 else None
        self.suspects.update((envelope.offset, verdict) for envelope in suspects)
        return Fault()

    def first(self, count: int) -> list[Envelope]:
        """So many from the head, but a suspect only by itself."""
        run = list(islice(self.waiting, count))
        if self.suspects:
            return list(takewhile(lambda e: e.offset not in self.suspects, run)) or run[:1]
        return run

    def drop(self, count: int) -> None:
        """So many from the head have been handled."""
        index, stretches, pop = self._index, self._stretches, self.waiting.popleft
        handled = [pop() for _ in range(count)]
        for envelope in handled if index else ():
            for name in (envelope.key, envelope.query_key):
                if name in index and index[name][0] is envelope:
                    index[name].popleft()
                    if not index[name]:
                        del index[name]
        while stretches and stretches[0][0] < self.next_offset:
            self.weight -= stretches.popleft()[1]

    def read(self, envelope: Envelope) -> Any:
        """Its message, decoded at the first call. Raises InvalidMessage or SchemaPending."""
        if envelope.message is None:
            reader = self._reader
            decode = reader.impression if envelope.kind == "impression" else reader.update
            try:
                envelope.message, envelope.notices = decode(
                    envelope.value, envelope.key, envelope.headers, envelope.seen_at
                )
                return envelope.message
            except SchemaPending:
                raise
            except Exception as error:  # a bug too: reading changes nothing that needs undoing
                envelope.message = as_refusal(error)
        if isinstance(envelope.message, InvalidMessage):
            raise as_refusal(envelope.message)
        return envelope.message

    def origin_of(self, envelope: Envelope) -> Origin:
        kind: Any = envelope.kind
        return envelope.origin or Origin(kind, *self.place, envelope.offset, envelope.time)

    def time_of(self, envelope: Envelope) -> int:
        """Relevance from a clock that runs ahead must not hold up the updates behind it."""
        ahead = self.kind == "relevance" and envelope.time > time.time() * 1000
        return 0 if ahead else envelope.time

    def updates_of(self, query_id: str, read_below: float = 0) -> Iterator[Envelope]:
        """The query's valid updates that wait, in order and decoded. Raises SchemaPending.

        Those with its id as their key are found at no cost. To find the others too, all updates
        below the offset `read_below` are read.
        """
        for envelope in self._after(self._filed_to):
            self._index[envelope.key].append(envelope)
        self._filed_to = self.position - 1
        if read_below > self._read_to + 1:
            for envelope in takewhile(lambda e: e.offset < read_below, self._after(self._read_to)):
                self._file_by_query(envelope)
                self._read_to = envelope.offset
        for envelope in self._index.get(query_id.encode(), ()):
            with suppress(InvalidMessage):
                if f"{self.read(envelope).query_id}" == query_id:
                    yield envelope

    def _after(self, offset: int) -> list[Envelope]:
        newer = takewhile(lambda envelope: envelope.offset > offset, reversed(self.waiting))
        return [envelope for envelope in newer if envelope.kind == "relevance"][::-1]

    def _file_by_query(self, envelope: Envelope) -> None:
        with suppress(InvalidMessage):
            envelope.query_key = name = str(self.read(envelope).query_id).encode()
            if len(self.waiting) > _KEPT_DECODED:
                envelope.message = None
            if name != envelope.key:
                insort(self._index[name], envelope, key=attrgetter("offset"))
