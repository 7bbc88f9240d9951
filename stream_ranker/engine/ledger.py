"""A query's ledger in use: entering pages, adding and dropping rows, and writing what changed."""

import math
import struct
from functools import lru_cache
from itertools import islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Flags, Indices, Vector
from stream_ranker.expohedron.floor import dot
from stream_ranker.expohedron.jit import kernel

from . import planning
from .planning import EXPOSURE, GAIN, POINT
from .state import records
from .state.records import FLOAT, OWED, PLANNED, ROW_BYTES, TARGET, Change, Progress

_KEPT = 0.75  # of the bound, after a trim, so that trims are rare
_SETTLED = 0.01  # of a mean page: what a row that is owed nothing is worth


class Ledger:
    """A progress record in use. An item keeps its row while it is absent, until `trim` drops it."""

    __slots__ = ("_index", "_kept", "_stored", "progress", "saved")

    def __init__(self, progress: Progress, stored: list[str]) -> None:
        progress.check_stored_count(len(stored))
        self.progress = progress
        self._stored = stored
        self._index: dict[str, int] | None = None
        self.mark_saved()

    def mark_saved(self) -> None:
        """`change` starts from here."""
        self.saved = self.progress.sequence
        # Which of the saved `others` are still here: their count while all are, None if unknown.
        self._kept: Flags | int | None = len(self.progress.others)

    def change(self) -> Change | None:
        """What has happened since `mark_saved`, or None if the rows have been rearranged."""
        progress, kept = self.progress, self._kept
        if kept is None:
            return None
        table, stored, seen = progress.table(), len(self._stored), self._last_seen()
        asked = seen >= self.saved
        return Change(
            progress.sequence,
            progress.totals,
            table[:stored].tobytes() + table[stored:][asked].tobytes(),
            None if isinstance(kept, int) else np.packbits(kept).tobytes(),
            progress.others[kept if isinstance(kept, int) else np.count_nonzero(kept) :],
            np.packbits(asked).tobytes(),
            (progress.sequence - seen[asked]).astype(np.int64).tolist(),
            progress.goal_checksum,
            progress.mix_checksum,
            progress.position,
            progress.has_requests,
        )

    def index(self) -> dict[str, int]:
        """The row of each id. It is made when first needed: plain impressions go by position."""
        if self._index is None:
            ids = self._stored + self.progress.others
            if len(index := dict(zip(ids, range(len(ids)), strict=True))) < len(ids):
                raise records.corrupt("its ledger lists an item twice")
            self._index = index
        return self._index

    def rows_of(self, ids: list[str]) -> bytes:
        """The rows of these items as 64-bit integers, or nothing if they are the first rows.

        Rows are added where they are missing.
        """
        if not self.progress.rows or not ids:  # the query's first request, as most are
            self._append(ids)
            self._index = None
            return b""
        index = self._index or self.index()
        try:
            return packed(index, ids)
        except KeyError:
            known, row_of = len(index), index.setdefault
            rows = [row_of(item_id, len(index)) for item_id in ids]
            self._append(list(islice(reversed(index), len(index) - known))[::-1])
            return integers(len(rows)).pack(*rows)

    def realign(self, stored: list[str]) -> None:
        """Follow a change of the stored items. Leavers that were ever ranked join the others."""
        progress, index = self.progress, self.index()
        table = np.vstack([progress.table(), np.zeros(3)])
        seen = np.append(np.full(len(self._stored), progress.sequence - 1.0), self._last_seen())
        staying, ranked = set(stored), np.abs(table).sum(axis=1).tolist()
        others = [item for item, row in index.items() if ranked[row] and item not in staying]
        rows = [index.get(item_id, -1) for item_id in stored + others]
        progress.rows, progress.others = bytearray(table[rows]), others
        progress.last_seen = bytearray(seen[rows[len(stored) :]])
        progress.goal_checksum, self._stored = None, stored
        self._index = self._kept = None

    def trim(self, most: int, spared: int = 0) -> float:
        """Leave well under `most` others, sparing those of the latest `spared` impressions.

        Those that are long absent and owed least go first. Returns the exposure written off.
        """
        progress, stored = self.progress, len(self._stored)
        table, seen = progress.table(), self._last_seen()
        totals, age = np.frombuffer(progress.totals, FLOAT), progress.sequence - seen
        settled = _SETTLED * totals[records.EXPOSURE] / max(progress.sequence, 1)
        worth = (np.abs(table[stored:, OWED]) + settled) / np.maximum(age, 1)
        worth[age <= spared] = np.inf
        by_worth = np.argsort(-worth, kind="stable")
        count = int(most * _KEPT) + np.count_nonzero(age <= spared)
        kept, dropped = np.sort(by_worth[:count]), table[stored + by_worth[count:]]

        price = dropped[:, TARGET] - dropped[:, PLANNED]
        written_off = float(np.abs(dropped[:, OWED]).sum())
        totals[records.WRITTEN_OFF] += written_off
        totals[records.MISSED_SQUARES] += np.square(price + dropped[:, OWED]).sum()
        totals[records.PRICE_SQUARES] += np.square(price).sum()
        progress.rows = bytearray(np.vstack([table[:stored], table[stored + kept]]).tobytes())
        progress.others = [progress.others[row] for row in kept.tolist()]
        progress.last_seen, self._index = bytearray(seen[kept]), None
        if self._kept is not None:  # the saved rows come first
            saved = np.ones(self._kept, bool) if isinstance(self._kept, int) else self._kept
            left, gone = np.flatnonzero(saved), by_worth[count:]
            saved[left[gone[gone < len(left)]]] = False
            self._kept = saved
        return written_off

    def _append(self, ids: list[str]) -> None:
        progress = self.progress
        progress.others += ids
        progress.rows += bytes(ROW_BYTES * len(ids))
        progress.last_seen += bytes(FLOAT.itemsize * len(ids))

    def _last_seen(self) -> np.ndarray:
        return np.frombuffer(self.progress.last_seen, FLOAT)


@lru_cache(maxsize=4096)
def integers(count: int) -> struct.Struct:
    return struct.Struct(f"{count}q")


def packed(numbers: dict[str, int], names: list[str]) -> bytes:
    """Each name's number as a 64-bit integer. Raises KeyError."""
    found = itemgetter(*names)(numbers) if len(names) > 1 else [numbers[name] for name in names]
    return integers(len(names)).pack(*found)


@kernel
def enter(
    totals: Vector,
    rows: Vector,
    own: Indices,
    plan: Vector,
    ranking: NDArray[np.integer],
    planned: float,
) -> float:
    """Enter one page, and return how far its nDCG is below the `planned` one.

    `own` has the row of each column of the plan. Pages are added one by one, so that the sums do
    not depend on their batches. What is owed has a sum of its own: as a difference of two growing
    sums it would drown in their rounding.
    """
    ndcg = page = gain = 0.0
    for item in range(len(own)):
        rows[own[item], TARGET] += plan[planning.TARGET, item]
        rows[own[item], PLANNED] += plan[POINT, item]
        rows[own[item], OWED] += plan[POINT, item]
        gain += plan[GAIN, item]
    for rank in range(len(ranking)):
        exposure = plan[EXPOSURE, rank]
        if exposure == 0:
            break
        rows[own[ranking[rank]], OWED] -= exposure
        ndcg += plan[GAIN, ranking[rank]] * exposure
        page += exposure
    short = planned - ndcg
    totals[records.NDCG_OWED] += short
    ndcg, shuffled = (ndcg, min(gain * page / len(own), 1.0)) if page > 0 else (1.0, 1.0)
    totals[records.NDCG] += ndcg
    totals[records.EXPOSURE] += page
    totals[records.MEASURED] += 1
    totals[records.GAIN] += ndcg - shuffled
    totals[records.HEADROOM] += 1 - shuffled
    return short


@kernel
def enter_word(
    totals: bytearray,
    rows: bytearray,
    own: Indices,
    plan: Vector,
    rankings: NDArray[np.int32],
    letters: NDArray[np.int32],
) -> None:
    """Enter these rankings of the stored items."""
    sums, table = np.frombuffer(totals, np.float64), _table(rows)
    planned = dot(plan[GAIN], plan[POINT])
    for letter in letters:
        enter(sums, table, own, plan, rankings[letter], planned)


@kernel
def unplan(rows: Vector, own: Indices, most: float) -> None:
    """Take out of the plan what these items are owed beyond `most`, since a rule blocks it.

    It then shows as the price of the policy, and not as a debt that grows for ever. All shrink
    together around their mean, which keeps the total and leads to the nearest reachable point.
    """
    mean = largest = 0.0
    for row in own:
        mean += rows[row, OWED] / len(own)
    for row in own:
        largest = max(largest, abs(rows[row, OWED] - mean))
    if largest > most:
        for row in own:
            blocked = (rows[row, OWED] - mean) * (1 - most / largest)
            rows[row, OWED] -= blocked
            rows[row, PLANNED] -= blocked


@kernel
def debt(totals: bytearray, rows: bytearray, sequence: int) -> float:
    """As `Standing.debt`."""
    table, squares = _table(rows), 0.0
    for row in range(len(table)):
        squares += table[row, OWED] ** 2
    exposure = np.frombuffer(totals, np.float64)[records.EXPOSURE]
    return math.sqrt(squares) / exposure * sequence if exposure > 0 else 0.0


@kernel
def is_settled(rows: bytearray, stored: int, most: float) -> bool:
    """Whether no stored item is owed, or overpaid, by more than this."""
    table, settled = _table(rows), True
    for row in range(stored):
        settled &= abs(table[row, OWED]) <= most
    return settled


@kernel
def outstanding(rows: bytearray) -> float:
    """The exposure that would be written off with these rows: owed and overpaid alike."""
    table, total = _table(rows), 0.0
    for row in range(len(table)):
        total += abs(table[row, OWED])
    return total


@kernel
def _table(rows: bytearray) -> Vector:
    return np.frombuffer(rows, np.float64).reshape(len(rows) // 24, 3)
