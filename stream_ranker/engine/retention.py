"""Forgetting the queries that nobody asks any more."""

import heapq
import math
from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

from .engine import Engine
from .state.records import restamped, written_at

DEFAULT_LEDGER_TTL = 7 * 86_400.0
DEFAULT_LEDGER_BYTES = 256 << 20

_PER_SWEEP = 2_000  # queries that a sweep examines or expires, so that no batch grows long
_OVER_BYTES_PER_SWEEP = 60_000  # more than a batch adds, and few enough for one transaction
_GRAINS = 16  # stored relevance is known to be in use to this fraction of its time to live
_COARSEST_GRAIN = 3_600.0


class Retention:
    """Bounds what some engines hold together. Times are in seconds, and None means for ever.

    A query with no stored relevance goes after `ledger_ttl` unasked, and the longest unasked go
    whenever all such queries take more than `ledger_bytes`. One with stored relevance goes after
    `query_ttl` with neither update nor impression. None is ever forgotten early.
    """

    def __init__(
        self,
        *,
        ledger_ttl: float | None = DEFAULT_LEDGER_TTL,
        ledger_bytes: int | None = DEFAULT_LEDGER_BYTES,
        query_ttl: float | None = None,
    ) -> None:
        self._ledger_ttl = math.inf if ledger_ttl is None else ledger_ttl
        self._ledger_bytes = math.inf if ledger_bytes is None else ledger_bytes
        self._query_ttl = math.inf if query_ttl is None else query_ttl
        self._grain = min(self._query_ttl / _GRAINS, _COARSEST_GRAIN)
        self._rounds: WeakKeyDictionary[Engine, tuple[float, list[str]]] = WeakKeyDictionary()

    def sweep(self, engines: Sequence[Engine], now: float, *, expire: bool = True) -> None:
        """Tell the engines the time, and forget what is due, or a large part of it.

        Call it before each batch. `now` is in seconds since the epoch. Without `expire`, only the
        bytes are bounded: use that while a backlog may hold queries that look unasked.
        """
        for engine in engines:
            engine.queries.set_clock(now, self._grain)
        for index, query_id, is_due in self._oldest_ledgers(engines, now if expire else -math.inf):
            if is_due:
                engines[index].queries.forget_unasked(query_id)
            else:  # it was booked before its engine knew the time, so its time starts now
                ledgers = engines[index].store.ledgers
                ledgers.write(query_id, restamped(ledgers.records[query_id], now))
        if expire and self._query_ttl < math.inf:
            for engine in engines:
                self._expire_stored(engine, now, _PER_SWEEP // len(engines) + 1)

    def _oldest_ledgers(self, engines: Sequence[Engine], now: float) -> list[tuple[int, str, bool]]:
        def oldest(index: int) -> Iterator[tuple[float, int, str, int]]:
            for moment, query_id, size in engines[index].store.ledgers.oldest_first():
                yield moment, index, query_id, size

        excess = sum(engine.store.ledgers.size for engine in engines) - self._ledger_bytes
        due: list[tuple[int, str, bool]] = []
        for moment, index, query_id, size in heapq.merge(*map(oldest, range(len(engines)))):
            expired = now - moment > self._ledger_ttl and len(due) < _PER_SWEEP
            if not (expired or (excess > 0 and len(due) < _OVER_BYTES_PER_SWEEP)):
                break
            due.append((index, query_id, excess > 0 or moment > 0))
            excess -= size
        return due

    def _expire_stored(self, engine: Engine, now: float, count: int) -> None:
        """Go on with a round through all its stored queries."""
        began, waiting = self._rounds.get(engine, (-math.inf, []))
        store = engine.store
        if not waiting and now - began >= self._grain:
            began, waiting = self._rounds[engine] = now, list(store.items.records)
        for _ in range(min(count, len(waiting))):
            if (items := store.items.records.get(query_id := waiting.pop())) is None:
                continue
            progress = store.progress.records.get(query_id)
            if not (used := max(written_at(items), written_at(progress) if progress else 0.0)):
                engine.queries.touch(query_id)  # format 1 kept no time, so its time starts now
            elif now - used > self._query_ttl + self._grain:
                engine.queries.forget_unasked(query_id)
