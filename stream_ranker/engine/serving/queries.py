"""The queries of one store: opening them, changing their relevance, saving and forgetting them."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import msgspec

from stream_ranker.engine.state import records
from stream_ranker.engine.state.account import read_candidates, read_progress
from stream_ranker.engine.state.records import Candidates, Progress
from stream_ranker.engine.state.store import Store
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.limits import Limits

from . import booking, sizes
from .cache import PlanCache
from .query import Query

if TYPE_CHECKING:
    from stream_ranker.engine.providers.ledger import ProviderActivity

UpdateResult = Literal["applied", "unchanged", "stale", "deleted"]

_FORGOTTEN = "forgotten"
_FEW_ROWS = 100  # a ledger this small is quicker to read again than to keep


@dataclass(slots=True)
class Activity:
    """What an engine did between two commits."""

    updates: Counter[UpdateResult] = field(default_factory=Counter)
    served: Counter[str] = field(default_factory=Counter)
    debt: dict[str, float] = field(default_factory=dict)
    written_off: float = 0.0
    forgotten: int = 0
    providers: list["ProviderActivity"] = field(default_factory=list)


class Queries:
    """The store is the truth, but for the `unsaved` queries, whose ledgers are ahead of it.

    Those are `live`, and so are the queries that the cache keeps.
    """

    def __init__(self, store: Store, limits: Limits, cache: PlanCache) -> None:
        self.live: dict[str, Query] = {}
        self.unsaved: dict[str, Query] = {}
        self.activity = Activity()
        self.now = 0.0
        self.touch_seconds = float("inf")
        self._count: tuple[bytes | None, int] = (None, 0)
        self._store, self._limits, self._cache = store, limits, cache

    def candidates(self, query_id: str) -> Candidates | None:
        query = self.live.get(query_id)
        return query.candidates if query else read_candidates(self._store, query_id)

    def open(self, query_id: str, candidates: Candidates | None) -> Query:
        """The query with these stored candidates. It is not live until `use`."""
        if query := self.live.get(query_id):
            return query
        count = len(candidates.ids) if candidates else 0
        progress = read_progress(self._store, query_id) or Progress.blank(count)
        return Query(query_id, candidates, progress)

    def use(self, query_id: str, query: Query) -> None:
        self.unsaved.pop(query_id, None)  # so that they are saved in the order last asked
        self.live[query_id] = self.unsaved[query_id] = query

    def keep(self, query_id: str, query: Query) -> None:
        """Have the cache hold a live query, at the size that it has now."""
        self._cache._keep(query, self.drop, query_id)

    def replace(self, query_id: str, current: Candidates | None, revised: Candidates) -> None:
        """Store new relevance, or raise `InvalidMessage` and change nothing."""
        store, stored = self._store, records.encode(revised, self.now)
        sizes.check_storable(query_id, stored, len(revised.ids), [], self._limits)
        query = self.live.get(query_id)
        if query and current and current == _at_version(revised, current.version):
            query.candidates, query.version = revised, revised.version
        elif current and current.ids == revised.ids:
            if query:
                query.flush()
                query.revise(revised)
        elif query or query_id in store.progress_table(query_id).records:
            query = self.open(query_id, current)
            query.flush()
            query.revise(revised)
            self.bound(query_id, query, spared=0)
            store.ledgers.write(query_id, None)
            self.live[query_id] = query
            self._save(query_id, query)
            self.keep(query_id, query)
        store.items.write(query_id, stored)

    def bound(self, query_id: str, query: Query, spared: int) -> None:
        """Keep the ledger within the limits. `spared` rows are those of the latest request."""
        progress, limits = query.progress, self._limits
        stored = len(query.candidates.ids) if query.candidates else 0
        most, latest = max(limits.max_absent_items, stored, spared), int(spared > 0)
        if len(progress.others) > most + spared:
            self.activity.written_off += query.ledger.trim(most, latest)
        while most and not sizes.ledger_fits(query_id, stored, progress.others, limits):
            most = min(most, len(progress.others)) // 2
            self.activity.written_off += query.ledger.trim(most, latest)

    def touch(self, query_id: str) -> None:
        """Note that stored relevance is in use, where nothing else about it is written."""
        stored = self._store.items.records.get(query_id)
        if stored and self.now - records.written_at(stored) > self.touch_seconds:
            with suppress(InvalidMessage):
                record = records.encode(self.candidates(query_id), self.now)
                self._store.items.write(query_id, record)

    def delete(self, query_id: str) -> bool:
        """Drop the query and write its debts off. False if there was none."""
        self.drop(query_id)
        store = self._store
        with suppress(InvalidMessage):  # a damaged record goes all the same
            if progress := read_progress(store, query_id):
                self.activity.written_off += booking.outstanding(progress.rows)
        found = False
        for table in store.tables:
            if query_id in table.records:
                table.write(query_id, None)
                found = True
        return found

    def forget(self, query_id: str) -> None:
        """Delete a query that has gone unasked, and count that."""
        self.delete(query_id)
        self.activity.forgotten += 1
        self._store.counts.write(_FORGOTTEN, records.encode(self.times_forgotten() + 1, 0.0))

    def times_forgotten(self) -> int:
        """It salts every draw, so that a query that returns does not open as it did before."""
        stored = self._store.counts.records.get(_FORGOTTEN)
        if stored is not self._count[0]:
            self._count = (stored, records.decode_count(stored) if stored else 0)
        return self._count[1]

    def save_all(self) -> None:
        """Bring the store up to date."""
        for query_id in list(self.unsaved):
            if (query := self.unsaved.pop(query_id, None)) is None:
                continue  # evicted, and so saved, for one before it
            asked_again = query.progress.sequence > query.saved + 1
            self._save(query_id, query)
            if query.word and not query.progress.others:
                self._cache._touch(query)
            elif query.candidates or asked_again or len(query.progress.others) > _FEW_ROWS:
                self.keep(query_id, query)
            else:
                self.drop(query_id)

    def drop(self, query_id: str) -> None:
        """Leave the query to the store."""
        if (query := self.live.pop(query_id, None)) is not None:
            if self.unsaved.pop(query_id, None):
                self._save(query_id, query)
            self._cache._forget(query)

    def _save(self, query_id: str, query: Query) -> None:
        query.flush()
        progress, activity = query.progress, self.activity
        table = self._store.progress if query.candidates else self._store.ledgers
        table.write(query_id, records.encode(progress, self.now))
        if served := progress.sequence - query.saved:
            activity.served[query_id] = activity.served.get(query_id, 0) + served
            activity.debt[query_id] = booking.debt(
                progress.totals, progress.rows, progress.sequence
            )
            query.saved = progress.sequence


def _at_version(candidates: Candidates, version: int | None) -> Candidates:
    return msgspec.structs.replace(candidates, version=version)
