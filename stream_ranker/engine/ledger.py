"""A query's ledger in use: entering pages, adding and dropping rows, and writing what changed."""

import math

import numpy as np
from msgspec import Raw
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Flags, Indices, Vector
from stream_ranker.expohedron.floor import dot
from stream_ranker.expohedron.jit import leaf, quick

from . import ids
from .planning import EXPOSURE, GAIN, POINT, TARGET
from .state import records
from .state.records import FLOAT, OWED, PLANNED, ROW_BYTES, TARGET_SUM, Change, Progress

_KEPT = 0.75  # of the bound, after a trim, so that trims are rare
_TWICE = "its ledger lists an item twice"
_SETTLED = 0.01  # of a mean page: what a row that is owed nothing is worth


class Ledger:
    """A progress record in use. An item keeps its row while it is absent, until `trim` drops it."""

    __slots__ = ("_index", "_kept", "_stored", "progress", "saved")

    def __init__(self, progress: Progress, stored: list[str]) -> None:
        progress.check_stored_count(len(stored))
        self.progress = progress
        self._stored = stored
        self._index: ids.Index | None = None  # plain impressions go by position, and need none
        self.mark_saved()

    @property
    def size(self) -> int:
        """About the bytes that it holds."""
        progress, index = self.progress, self._index.size if self._index else 0
        return len(progress.rows) + len(progress.others) + len(progress.last_seen) + index

    def mark_saved(self) -> None:
        """`change` starts from here."""
        self.saved = self.progress.sequence
        # Which of the saved `others` are still here: their count while all are, None if unknown.
        self._kept: Flags | int | None = self.progress.other_count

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
            progress.other_ids()[kept if isinstance(kept, int) else np.count_nonzero(kept) :],
            np.packbits(asked).tobytes(),
            (progress.sequence - seen[asked]).astype(np.int64).tolist(),
            progress.goal_checksum,
            progress.mix_checksum,
            progress.position,
            progress.has_requests,
        )

    def rows_of(self, packed: bytes, count: int) -> bytearray | None:
        """The rows of these items as 64-bit integers, or None if they are the first rows.

        Rows are added where they are missing.
        """
        progress = self.progress
        if not progress.rows:  # the query's first request, as most are
            self._extend(packed, count)
            self._index = None
            return None
        index = self._index or self._indexed()
        before = index.count
        rows, new = index.add(packed, count)
        if new:
            added = index.count - before
            head = ids.head(progress.other_count + added)
            self._extend(b"".join([head, ids.entries(progress.others), new]), added)
        return rows

    def realign(self, stored: list[str]) -> None:
        """Follow a change of the stored items. Leavers that were ever ranked join the others."""
        progress, known = self.progress, self._stored + self.progress.other_ids()
        index = dict(zip(known, range(len(known)), strict=True))
        if len(index) < len(known):
            raise records.corrupt(_TWICE)
        table = np.vstack([progress.table(), np.zeros(3)])
        seen = np.append(np.full(len(self._stored), progress.sequence - 1.0), self._last_seen())
        staying, ranked = set(stored), np.abs(table).sum(axis=1).tolist()
        others = [item for item, row in index.items() if ranked[row] and item not in staying]
        rows = [index.get(item_id, -1) for item_id in stored + others]
        progress.rows, progress.others = bytearray(table[rows]), Raw(ids.pack(others))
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
        settled = _SETTLED * totals[records.EXPOSURE_SUM] / max(progress.sequence, 1)
        worth = (np.abs(table[stored:, OWED]) + settled) / np.maximum(age, 1)
        worth[age <= spared] = np.inf
        by_worth = np.argsort(-worth, kind="stable")
        count = int(most * _KEPT) + np.count_nonzero(age <= spared)
        kept, dropped = np.sort(by_worth[:count]), table[stored + by_worth[count:]]

        price = dropped[:, TARGET_SUM] - dropped[:, PLANNED]
        written_off = float(np.abs(dropped[:, OWED]).sum())
        totals[records.WRITTEN_OFF] += written_off
        totals[records.MISSED_SQUARES] += np.square(price + dropped[:, OWED]).sum()
        totals[records.PRICE_SQUARES] += np.square(price).sum()
        progress.rows = bytearray(np.vstack([table[:stored], table[stored + kept]]).tobytes())
        others = progress.other_ids()
        progress.others = Raw(ids.pack([others[row] for row in kept.tolist()]))
        progress.last_seen, self._index = bytearray(seen[kept]), None
        if self._kept is not None:  # the saved rows come first
            saved = np.ones(self._kept, bool) if isinstance(self._kept, int) else self._kept
            left, gone = np.flatnonzero(saved), by_worth[count:]
            saved[left[gone[gone < len(left)]]] = False
            self._kept = saved
        return written_off

    def _indexed(self) -> ids.Index:
        index, stored, others = ids.Index(), self._stored, self.progress.other_count
        if stored:
            index.add(ids.pack(stored), len(stored))
        index.add(self.progress.others, others)
        if index.count < len(stored) + others:
            raise records.corrupt(_TWICE)
        self._index = index
        return index

    def _extend(self, others: bytes, added: int) -> None:
        progress = self.progress
        progress.others = Raw(others)
        progress.rows += bytes(ROW_BYTES * added)
        progress.last_seen += bytes(8 * added)

    def _last_seen(self) -> np.ndarray:
        return np.frombuffer(self.progress.last_seen, FLOAT)


@leaf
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
        rows[own[item], TARGET_SUM] += plan[TARGET, item]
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
    totals[records.NDCG_SUM] += ndcg
    totals[records.EXPOSURE_SUM] += page
    totals[records.MEASURED] += 1
    totals[records.GAIN_SUM] += ndcg - shuffled
    totals[records.HEADROOM] += 1 - shuffled
    return short


@quick
def enter_word(
    totals: bytearray,
    rows: bytearray,
    own: Indices,
    plan: Vector,
    rankings: NDArray[np.int32],
    letters: NDArray[np.int32],
) -> None:
    """Enter these rankings of the stored items."""
    sums = np.frombuffer(totals, np.float64)
    table = np.frombuffer(rows, np.float64).reshape(len(rows) // ROW_BYTES, 3)
    planned = dot(plan[GAIN], plan[POINT])
    for letter in letters:
        enter(sums, table, own, plan, rankings[letter], planned)


@leaf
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


@quick
def distances(totals: bytearray, rows: bytearray) -> tuple[float, float, float]:
    """The drift, unfairness and planned unfairness that docs/ledger.md defines."""
    sums, table = np.frombuffer(totals, np.float64), np.frombuffer(rows, np.float64)
    owed_squares = missed_squares = price_squares = 0.0
    for row in range(0, len(table), 3):
        owed, price = table[row + OWED], table[row + TARGET_SUM] - table[row + PLANNED]
        owed_squares += owed**2
        missed_squares += (price + owed) ** 2
        price_squares += price**2
    exposure = sums[records.EXPOSURE_SUM]
    if exposure == 0:
        return 0.0, 0.0, 0.0
    return (
        math.sqrt(owed_squares) / exposure,
        math.sqrt(missed_squares + abs(sums[records.MISSED_SQUARES])) / exposure,
        math.sqrt(price_squares + abs(sums[records.PRICE_SQUARES])) / exposure,
    )


@quick
def is_settled(rows: bytearray, stored: int, most: float) -> bool:
    """Whether no stored item is owed, or overpaid, by more than this."""
    settled = True
    for owed in np.frombuffer(rows, np.float64)[OWED : 3 * stored : 3]:
        settled &= abs(owed) <= most
    return settled


@quick
def outstanding(rows: bytearray) -> float:
    """The exposure that would be written off with these rows: owed and overpaid alike."""
    total = 0.0
    for owed in np.frombuffer(rows, np.float64)[OWED::3]:
        total += abs(owed)
    return total
