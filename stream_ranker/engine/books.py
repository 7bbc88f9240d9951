"""One partition's ledger of providers, or of groups, in use."""

from dataclasses import dataclass

import numpy as np

from stream_ranker.expohedron.arrays import Flags, Indices, Vector
from stream_ranker.messages.limits import Limits

from .debts import (
    COLUMNS,
    DEBT,
    DELIVERED,
    DESERVED,
    FADED,
    LAST_FADED,
    NEW_DELIVERED,
    NEW_DESERVED,
    OWN,
    SLOT,
    STORED,
    TOUCHED,
    Accounts,
)
from .market import Market, grown
from .state import segments
from .state.segments import RETIRED
from .state.store import StateRecord, Table

_SEGMENT_BYTES = 512 << 10
_ROW_BYTES = 50  # as stored


@dataclass(frozen=True, slots=True)
class ProviderActivity:
    """What some providers deserved and got since the last commit. An id may be "" for none."""

    ids: list[str]
    target: Vector
    delivered: Vector


class Books:
    """While it is open, its debts count in the market. After `save`, the table rebuilds it."""

    def __init__(self, table: Table, prefix: str, market: Market, limits: Limits) -> None:
        self.is_open = False
        self._stored_rows = 0
        self._entries = 0  # the most rows that may have changed since `save`
        self._table, self._prefix, self._market, self._limits = table, prefix, market, limits
        self._empty()

    def __del__(self) -> None:
        if self.is_open:  # or an engine that is built anew on its store would count them twice
            self.close()

    @property
    def memory_bytes(self) -> int:
        return self._sums.nbytes + self._row_of.nbytes

    @property
    def unwritten_bytes(self) -> int:
        return _ROW_BYTES * min(int(self._used[0]), self._entries)

    def open(self) -> None:
        """Raises `InvalidMessage` if the stored ledger is damaged."""
        if self.is_open:
            return
        market, stored = self._market, list(segments.read_segments(self._table, self._prefix))
        for fading, ids, rows in stored:
            own = self._rows_of(ids)
            self._sums[own, :STORED] = rows
            self._stored_rows += len(ids)
            self._clock = fading - market.fading[0]
        sums, slots = self._in_use()
        sums[:, LAST_FADED] -= self._clock
        # Where no other partition has the provider, its debt has been fading since it was seen.
        faded = market.steering[slots, FADED]
        is_known = market.steering[slots, OWN] != 0
        market.steering[slots, FADED] = np.where(is_known, faded, sums[:, LAST_FADED])
        market.steering[slots, OWN] += sums[:, DEBT]
        market.books.add(self)
        self.is_open = True

    def close(self) -> None:
        """Take its debts out of the market. What is not saved is lost."""
        sums, slots = self._in_use()
        self._market.steering[slots, OWN] -= sums[:, DEBT]
        self._market.books.discard(self)
        self.is_open = False
        self._empty()

    def accounts(self, entries: int) -> Accounts:
        """For a batch that names providers this many times."""
        self._entries += entries
        self._make_room(entries)
        market = self._market
        return Accounts(market.steering, market.fading, self._sums, self._row_of, self._used)

    def has(self, slots: Indices) -> Flags:
        self._make_room(0)
        return self._row_of[slots] >= 0

    def save(self) -> ProviderActivity | None:
        """Write what has changed to the table, and return it."""
        if not self._entries:
            return None
        self._entries = 0
        sums, _ = self._in_use()
        touched = np.flatnonzero(sums[:, TOUCHED])
        if not len(touched):
            return None
        rows = sums[touched]
        ids = self._names(rows)
        sums[touched, NEW_DESERVED : TOUCHED + 1] = 0.0
        if self._stored_rows + len(ids) > 2 * len(sums):
            self._rewrite()
        else:
            self._write(segments.count_segments(self._table, self._prefix), ids, rows)
            self._stored_rows += len(ids)
        return ProviderActivity(ids, rows[:, NEW_DESERVED], rows[:, NEW_DELIVERED])

    @property
    def is_full(self) -> bool:
        return bool(self._used[0] > self._limits.max_providers)

    def retire_oldest(self) -> None:
        """Add up the quarter that were longest unseen in one row. Call `save` first."""
        sums, _ = self._in_use()
        ids, seen = self._names(sums), sums[:, LAST_FADED].round(8).tolist()
        named = (row for row, name in enumerate(ids) if name != RETIRED)
        recent = sorted(named, key=lambda row: (-seen[row], ids[row]))
        self._retire(recent[self._limits.max_providers * 3 // 4 :])

    def erase(self, name: str) -> bool:
        """Drop a provider's row, and keep its sums in the totals. Call `save` first."""
        slot = self._market.slots.get(name)
        if slot is None:
            return False
        slots = np.array([slot])
        found = bool(self.has(slots)[0])
        if found:
            self._retire([int(self._row_of[slot])])
        self._market.release(slots)
        return found

    def records(self, only_written: bool) -> list[StateRecord]:
        """Its segments in order: all, or those that were written or deleted since the commit."""
        table, prefix = self._table, self._prefix
        names = table.written() if only_written else table.records
        numbered = sorted((len(name), name) for name in names if name.startswith(prefix))
        return [(table.key(name), table.records.get(name)) for _, name in numbered]

    def _empty(self) -> None:
        self._sums, self._used = np.zeros((0, COLUMNS)), np.zeros(1, np.int64)
        self._row_of = np.zeros(0, np.int32)
        self._stored_rows = self._entries = 0
        self._clock = 0.0  # how far the stored fading is ahead of the market's

    def _in_use(self) -> tuple[Vector, Indices]:
        sums = self._sums[: self._used[0]]
        return sums, sums[:, SLOT].astype(np.int64)

    def _names(self, rows: Vector) -> list[str]:
        names = self._market.names
        return [names[slot] for slot in rows[:, SLOT].astype(np.int64).tolist()]

    def _make_room(self, entries: int) -> None:
        slots = len(self._market.steering)
        if len(self._row_of) < slots:
            added = np.full(slots - len(self._row_of), -1, np.int32)
            self._row_of = np.append(self._row_of, added)
        needed = min(int(self._used[0]) + entries, slots)
        if len(self._sums) < needed:
            self._sums = grown(self._sums, min(needed + needed // 4, slots))

    def _rows_of(self, ids: list[str]) -> Indices:
        slots = np.frombuffer(self._market.slots_of(ids), np.int64)
        self._make_room(len(ids))
        new = np.unique(slots[self._row_of[slots] < 0])
        rows = np.arange(len(new)) + self._used[0]
        self._row_of[new], self._sums[rows, SLOT] = rows, new
        self._used += len(new)
        return self._row_of[slots].astype(np.int64)

    def _retire(self, rows: list[int]) -> None:
        rest = self._rows_of([RETIRED])[0]
        sums, slots = self._in_use()
        sums[rest, [DESERVED, DELIVERED]] += sums[rows][:, [DESERVED, DELIVERED]].sum(axis=0)
        self._market.steering[slots[rows], OWN] -= sums[rows, DEBT]
        self._row_of[slots[rows]] = -1
        self._sums = np.delete(sums, rows, axis=0)
        self._used[0] = len(self._sums)
        self._row_of[np.delete(slots, rows)] = np.arange(len(self._sums))
        self._rewrite()

    def _rewrite(self) -> None:
        sums, _ = self._in_use()
        before = segments.count_segments(self._table, self._prefix)
        for number in range(self._write(0, self._names(sums), sums), before):
            self._table.write(f"{self._prefix}{number}", None)
        self._stored_rows = len(sums)

    def _write(self, number: int, ids: list[str], rows: Vector) -> int:
        room = min(self._limits.max_state_bytes or _SEGMENT_BYTES, _SEGMENT_BYTES)
        stored = rows[:, :STORED].copy()
        stored[:, LAST_FADED] += self._clock
        fading = max(float(self._market.fading[0] + self._clock), 0.0)
        for record in segments.encode_segments(fading, ids, stored, room):
            self._table.write(f"{self._prefix}{number}", record)
            number += 1
        return number
