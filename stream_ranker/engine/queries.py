"""The queries of one store: opening them, changing their relevance, saving and forgetting them."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal
from weakref import WeakMethod
from zlib import crc32

import msgspec

from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.limits import Limits

from . import ledger, sizes
from .books import ProviderActivity
from .goal import Plan
from .items import NO_PROVIDER, Columns
from .ledger import Ledger
from .pages import Word
from .request import Request
from .state import records
from .state.account import read_progress, read_relevance
from .state.records import Progress, StoredRelevance
from .state.store import Store, piece_name

UpdateResult = Literal["applied", "unchanged", "stale", "deleted"]

DEFAULT_CACHE_BYTES = 256 << 20
_FORGOTTEN = "forgotten"
_FEW_ROWS = 100  # a ledger this small is quicker to read again than to keep
_STORED_ITEM_BYTES, _LABEL_BYTES = 170, 70  # in memory, beside the text: its id, score and plan
# A ledger with this many absent items is stored in pieces: itself, and then each transaction's
# change, until those come to so many times the first. More would save writes and cost memory.
_LONG_LEDGER, _MOST_CHANGES = 200, 3


@dataclass(slots=True)
class Activity:
    """What an engine did between two commits.

    `groups` has what each group with a minimum share got of `exposure`.
    """

    updates: Counter[UpdateResult] = field(default_factory=Counter)
    served: Counter[str] = field(default_factory=Counter)
    debt: dict[str, float] = field(default_factory=dict)
    written_off: float = 0.0
    forgotten: int = 0
    providers: list[ProviderActivity] = field(default_factory=list)
    exposure: float = 0.0
    groups: dict[str, float] = field(default_factory=dict)


class Query:
    """One query while it is being served. Its stored records rebuild all the rest exactly."""

    __slots__ = (
        "batched_at",
        "lasts",
        "ledger",
        "plan",
        "progress",
        "record_room",
        "relevance",
        "request",
        "slots",
        "version",
        "widest",
        "word",
    )

    def __init__(self, relevance: StoredRelevance | None, progress: Progress, room: int) -> None:
        self.relevance = relevance
        self.record_room = room  # the bytes that its record has for `others`
        self.version = relevance.version if relevance else None
        self.progress = progress
        self.ledger = Ledger(progress, relevance.ids if relevance else [])
        self.batched_at: int | None = None  # its place in the batch, while pages wait to be booked
        # These serve a plain impression, once there has been one.
        self.request: Request | None = None
        self.plan: Plan | None = None
        self.word: Word | None = None
        self.lasts = False  # whether nothing moves its point, so that a word can serve it
        self.slots: tuple[int, bytes] | None = None  # its providers', in one numbering
        self.widest = 0  # the most bytes that its answer takes, without an impression id

    @property
    def size(self) -> int:
        """About the bytes that it holds."""
        stored = self.relevance.ids if self.relevance else []
        each = _STORED_ITEM_BYTES + sum(map(len, stored[:4])) // 2
        each += _LABEL_BYTES if self.relevance and self.relevance.providers else 0
        return 1_500 + self.ledger.size + each * len(stored) + (self.word.size if self.word else 0)

    @property
    def outgrows_record(self) -> bool:
        progress = self.progress
        return len(progress.others) + sizes.OTHER_BYTES * progress.other_count > self.record_room

    def flush(self) -> None:
        """Bring the ledger up to date with all that its word has served."""
        if self.word:
            self.word.flush()

    def revise(self, relevance: StoredRelevance) -> None:
        self.flush()
        if self.relevance is None or self.relevance.ids != relevance.ids:
            self.ledger.realign(relevance.ids)
        self.relevance, self.version = relevance, relevance.version
        self.request = self.plan = self.word = self.slots = None


class PlanCache:
    """Keeps the most recently served plans within `max_bytes`. Engines on one thread may share it.

    Eviction costs time and never changes a ranking. The newest plan stays whatever its size.
    """

    def __init__(self, max_bytes: int = DEFAULT_CACHE_BYTES) -> None:
        self.max_bytes = max_bytes
        self.bytes = 0
        self._entries: OrderedDict[Query, tuple[int, Callable[[str], None], str]] = OrderedDict()

    def keep(self, query: Query, evict: Callable[[str], None], query_id: str) -> None:
        """Take it in, or weigh it again. `evict(query_id)` must end in `release(query)`."""
        self.release(query)
        size = query.size
        while self._entries and self.bytes + size > self.max_bytes:
            _, evict_oldest, oldest = next(iter(self._entries.values()))
            evict_oldest(oldest)
        self._entries[query] = (size, evict, query_id)
        self.bytes += size

    def touch(self, query: Query) -> None:
        if query in self._entries:
            self._entries.move_to_end(query)

    def release(self, query: Query) -> None:
        entry = self._entries.pop(query, None)
        if entry:
            self.bytes -= entry[0]


class Queries:
    """The store is the truth, but for the `unsaved` queries, whose ledgers are ahead of it.

    Those are `live`, and so are the queries that the cache keeps. During a batch, a live query is
    also listed as `grown` if the cache must weigh it again, which `tidy` sees to. A ledger is
    behind while its query is in the batch, so whatever reads one calls `catch_up` first.
    """

    def __init__(
        self, store: Store, limits: Limits, cache: PlanCache, serve_batch: Callable[[], None]
    ) -> None:
        self.live: dict[str, Query] = {}
        self.unsaved: dict[str, Query] = {}
        self.grown: list[str] = []
        self.activity = Activity()
        self.may_write_pieces = True
        self._now, self._touch_seconds = 0.0, float("inf")
        self._usual_bytes = 2_000.0  # that saving a query writes, lately
        self._new_bytes = 0  # of the first requests of unsaved queries, which may be far more
        self._store, self._limits, self._cache = store, limits, cache
        # Weak, or a shared cache would keep the engine's books open.
        self._serve_batch = WeakMethod(serve_batch)

    @property
    def unsaved_bytes(self) -> int:
        """About what `save_all` would write."""
        return max(int(len(self.unsaved) * self._usual_bytes), self._new_bytes)

    def set_clock(self, now: float, touch_seconds: float) -> None:
        """Stamp records `now`, and stored relevance that is in use again after those seconds."""
        self.save_all()
        self._now, self._touch_seconds = max(now, self._now), touch_seconds

    def is_stored(self, query_id: str) -> bool:
        """Whether it has stored relevance."""
        if query := self.live.get(query_id):
            return query.relevance is not None and not query.relevance.policy_only
        record = self._store.items.records.get(query_id)
        return record is not None and not records.is_policy_only(record)

    def relevance(self, query_id: str) -> StoredRelevance | None:
        query = self.live.get(query_id)
        return query.relevance if query else read_relevance(self._store, query_id)

    def open(self, query_id: str, relevance: StoredRelevance | None) -> Query:
        """The query with this stored relevance. It is not live until `use`."""
        query = self.live.get(query_id)
        if query:
            return query
        count = len(relevance.ids) if relevance else 0
        progress = read_progress(self._store, query_id) or Progress.blank(count)
        return Query(relevance, progress, sizes.ledger_room(query_id, count, self._limits))

    def use(self, query_id: str, query: Query) -> None:
        self.unsaved.pop(query_id, None)  # so that they are saved in the order last asked
        self.live[query_id] = self.unsaved[query_id] = query

    def use_with(self, query_id: str, query: Query, items: Columns) -> None:
        """The same, once the batch has a request with these items, which may have added rows."""
        self.use(query_id, query)
        progress, count = query.progress, len(items.ids)
        if progress.sequence == 1:
            self._new_bytes += sizes.of_rows(items)
        if progress.other_count > self._limits.max_absent_items or query.outgrows_record:
            self._bound(query, spared=count)

    def catch_up(self, query: Query) -> None:
        """Have its pages that wait in the batch booked."""
        if query.batched_at is not None and (serve := self._serve_batch()):
            serve()

    def tidy(self) -> None:
        """Have the cache hold what has `grown`. It may save and drop any query."""
        grown, self.grown = self.grown, []
        for query_id in grown:
            if query_id in self.live:
                self._cache.keep(self.live[query_id], self.drop, query_id)

    def seed(self, query_id: str) -> int:
        """It changes when a query is forgotten, so that one that returns opens with a new page."""
        return (crc32(query_id.encode()) | self._times_forgotten() << 32) % 2**64

    def replace(
        self, query_id: str, current: StoredRelevance | None, revised: StoredRelevance
    ) -> None:
        """Store new relevance, or raise `InvalidMessage` and change nothing."""
        store, stored = self._store, records.encode(revised, self._now)
        sizes.check_storable(query_id, stored, len(revised.ids), self._limits)
        if query := self.live.get(query_id):
            self.catch_up(query)
        if query and current == msgspec.structs.replace(revised, version=query.version):
            query.relevance, query.version = revised, revised.version
        elif current and current.ids == revised.ids:
            if query:
                query.revise(revised)
        elif query or query_id in store.progress_table(query_id).records:
            query = self.open(query_id, current)
            query.revise(revised)
            query.record_room = sizes.ledger_room(query_id, len(revised.ids), self._limits)
            self._bound(query, spared=0)
            store.ledgers.write(query_id, None)
            self.live[query_id] = query
            self._save(query_id, query)
            self.grown.append(query_id)
        store.items.write(query_id, stored)

    def disown(self, provider: str, most: int | None) -> bool:
        """Take a provider off the items of up to `most` queries. False if none has it."""
        found = list(islice(self._naming(provider), most))
        for query_id, stored in found:
            names = [NO_PROVIDER if each == provider else each for each in stored.providers or ()]
            revised = msgspec.structs.replace(stored, providers=names if any(names) else None)
            self.replace(query_id, stored, revised)
        return bool(found)

    def _naming(self, provider: str) -> Iterator[tuple[str, StoredRelevance]]:
        as_stored = msgspec.msgpack.encode(provider)
        for query_id, record in self._store.items.records.items() if provider else ():
            if as_stored in record:
                with suppress(InvalidMessage):
                    stored = self.relevance(query_id)
                    if stored and provider in (stored.providers or ()):
                        yield query_id, stored

    def fits(self, query_id: str, relevance: StoredRelevance) -> bool:
        try:
            sizes.check_storable(query_id, records.encode(relevance, 0.0), 0, self._limits)
        except InvalidMessage:
            return False
        return True

    def _bound(self, query: Query, spared: int) -> None:
        """Keep the ledger within the limits. `spared` rows are those of the latest request."""
        progress, stored = query.progress, len(query.relevance.ids) if query.relevance else 0
        most = max(self._limits.max_absent_items, stored, spared)
        if progress.other_count > most + spared:
            self._trim(query, most, spared)
        while most and query.outgrows_record:
            most = min(most, progress.other_count) // 2
            self._trim(query, most, spared)

    def _trim(self, query: Query, most: int, spared: int) -> None:
        self.catch_up(query)
        self.activity.written_off += query.ledger.trim(most, int(spared > 0))

    def touch(self, query_id: str) -> None:
        """Note that stored relevance is in use, where nothing else about it is written."""
        stored = self._store.items.records.get(query_id)
        if stored and self._now - records.written_at(stored) > self._touch_seconds:
            with suppress(InvalidMessage):
                record = records.encode(self.relevance(query_id), self._now)
                self._store.items.write(query_id, record)

    def delete(self, query_id: str) -> bool:
        """Drop the query and write its debts off. False if there was none."""
        self.drop(query_id)
        store = self._store
        try:
            progress = read_progress(store, query_id)
            self.activity.written_off += ledger.outstanding(progress.rows) if progress else 0.0
        except InvalidMessage:  # A damaged ledger goes all the same, whatever pieces it has left.
            for name in [n for n in store.pieces.records if n.partition("/")[2] == query_id]:
                store.pieces.write(name, None)
        holders = [table for table in store.tables if query_id in table.records]
        for table in holders:
            table.write(query_id, None)
        self._delete_pieces(query_id, 0)
        return bool(holders)

    def forget_unasked(self, query_id: str) -> None:
        """Delete a query that has gone unasked, and count that."""
        self.delete(query_id)
        self.activity.forgotten += 1
        self._store.counts.write(_FORGOTTEN, records.encode(self._times_forgotten() + 1, 0.0))

    def save_all(self) -> None:
        """Bring the store up to date."""
        self._new_bytes = 0
        for query_id in list(self.unsaved):
            query = self.unsaved.pop(query_id, None)
            if query is None:
                continue  # evicted, and so saved, for one before it
            progress = query.progress
            asked_again = progress.sequence > query.ledger.saved + 1
            self._save(query_id, query)
            if query.word and not progress.other_count:
                self._cache.touch(query)
            elif query.relevance or asked_again or progress.other_count > _FEW_ROWS:
                self._cache.keep(query, self.drop, query_id)
            else:
                del self.live[query_id]
                self._cache.release(query)

    def drop(self, query_id: str) -> None:
        """Leave the query to the store."""
        if query_id in self.unsaved:
            self._save(query_id, self.unsaved[query_id])
        self.discard(query_id)

    def discard(self, query_id: str) -> None:
        """The same, but what the query has not saved is lost."""
        self.unsaved.pop(query_id, None)
        query = self.live.pop(query_id, None)
        if query:
            self._cache.release(query)

    def discard_unsaved(self) -> None:
        """Lose all that the store does not have, with the queries that no cache holds yet."""
        self._new_bytes = 0
        for query_id in [*self.unsaved, *self.grown]:
            self.discard(query_id)

    def _times_forgotten(self) -> int:
        stored = self._store.counts.records.get(_FORGOTTEN)
        return records.decode_count(stored) if stored else 0

    def _save(self, query_id: str, query: Query) -> None:
        self.catch_up(query)
        query.flush()
        progress, activity = query.progress, self.activity
        table = self._store.progress if query.relevance else self._store.ledgers
        if self.may_write_pieces and progress.other_count > _LONG_LEDGER:
            record, written = self._write_piece(query_id, query, table.records.get(query_id))
        else:
            record = records.encode(progress, self._now)
            written = len(record)
            if self._store.pieces.records:
                self._delete_pieces(query_id, 0)
        table.write(query_id, record)
        self._usual_bytes += (written - self._usual_bytes) / 64
        served = progress.sequence - query.ledger.saved
        if served:
            activity.served[query_id] = activity.served.get(query_id, 0) + served
            drift, _, _ = ledger.distances(progress.totals, progress.rows)
            activity.debt[query_id] = drift * progress.sequence
        query.ledger.mark_saved()

    def _write_piece(self, query_id: str, query: Query, head: bytes | None) -> tuple[bytes, int]:
        """Write what has changed, or begin anew. Returns the new head, and the bytes written."""
        pieces, (count, size) = self._store.pieces, records.read_head(head)
        change = query.ledger.change() if count else None
        if change:
            piece, whole = records.encode(change, 0.0), len(pieces.records[piece_name(0, query_id)])
            if 2 * len(piece) < whole and size + len(piece) <= (1 + _MOST_CHANGES) * whole:
                pieces.write(piece_name(count, query_id), piece)
                return records.encode_head(count + 1, size + len(piece), self._now), len(piece)
        piece = records.encode(query.progress, 0.0)
        pieces.write(piece_name(0, query_id), piece)
        self._delete_pieces(query_id, 1)
        return records.encode_head(1, len(piece), self._now), len(piece)

    def _delete_pieces(self, query_id: str, number: int) -> None:
        pieces = self._store.pieces
        while piece_name(number, query_id) in pieces.records:
            pieces.write(piece_name(number, query_id), None)
            number += 1
