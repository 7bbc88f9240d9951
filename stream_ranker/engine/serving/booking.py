"""The kernels that enter rankings in a query's ledger.

They work on the record's own bytes. `places` gives the row of each item of the request.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stream_ranker.engine.state import records
from stream_ranker.engine.state.records import OWED, PLANNED
from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.expohedron.jit import kernel
from stream_ranker.expohedron.page import choose_page

from .goal import EXPOSURE, GAIN, POINT, TARGET

# A query's first pages are all drawn. Repaying so little history would favour the same items in
# every query that is asked just twice or three times.
_DRAWN = 4
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio: its multiples spread evenly


@kernel
def serve(
    ledger: tuple[bytearray, bytearray, bytearray],
    sequence: int,
    places: Indices,
    order: Indices,
    terms: Vector,
    seed: tuple[int, int],
    answer: Indices,
) -> None:
    """Choose one page and enter it. `answer` gets the places of as many items as it holds."""
    totals, rows = np.frombuffer(ledger[0], np.float64), _table(ledger[1])
    last_seen, n = np.frombuffer(ledger[2], np.float64), len(order)
    own, owed, is_new = np.empty(n, np.int64), np.empty(n), np.empty(n, np.bool_)
    first_other = len(rows) - len(last_seen)
    for item in range(n):
        own[item] = row = places[order[item]]
        owed[item] = rows[row, OWED]
        is_blank = rows[row, records.TARGET] == rows[row, PLANNED] == owed[item] == 0
        is_new[item] = is_blank or sequence < _DRAWN
        if row >= first_other:
            last_seen[row - first_other] = sequence
    behind, chance = totals[records.NDCG_OWED], chance_of(seed, sequence)
    ranking = choose_page(terms[POINT], owed, is_new, terms[GAIN], terms[EXPOSURE], behind, chance)
    _enter(totals, rows, own, terms, ranking)
    for rank in range(len(answer)):
        answer[rank] = order[ranking[rank]]


@kernel
def chance_of(seed: tuple[int, int], sequence: int) -> float:
    """Uniform from 0 to 1 across seeds, and evenly spread over one seed's sequence."""
    half = np.uint64(32)
    mixed = (np.uint64(seed[0]) | np.uint64(seed[1]) << half) * _GOLDEN
    mixed = ((mixed ^ mixed >> half) + np.uint64(sequence)) * _GOLDEN
    return float(mixed >> np.uint64(11)) / 2.0**53


@kernel
def enter_word(
    totals: bytearray,
    rows: bytearray,
    order: Indices,
    terms: Vector,
    rankings: NDArray[np.int32],
    letters: NDArray[np.int32],
) -> None:
    """Enter these rankings of the stored items."""
    sums, table = np.frombuffer(totals, np.float64), _table(rows)
    for letter in letters:
        _enter(sums, table, order, terms, rankings[letter])


@kernel
def debt(totals: bytearray, rows: bytearray, sequence: int) -> float:
    """As `Standing.debt`."""
    table, squares = _table(rows), 0.0
    for row in range(len(table)):
        squares += table[row, OWED] ** 2
    exposure = np.frombuffer(totals, np.float64)[records.EXPOSURE]
    return math.sqrt(squares) / exposure * sequence if exposure > 0 else 0.0


@kernel
def is_settled(rows: bytearray, terms: Vector, first_ranks: float) -> bool:
    """Whether no stored item is owed, or overpaid, by more than this."""
    table, settled = _table(rows), True
    for row in range(terms.shape[1]):
        settled &= abs(table[row, OWED]) <= first_ranks * terms[EXPOSURE, 0]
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


@kernel
def _enter(
    totals: Vector, rows: Vector, own: Indices, terms: Vector, ranking: NDArray[np.integer]
) -> None:
    """Impressions are added one by one, so that the result does not depend on their batches.

    What is owed has a sum of its own: as a difference of two growing sums it would drown in
    their rounding.
    """
    ndcg = page = gain = planned = 0.0
    for item in range(len(own)):
        rows[own[item], records.TARGET] += terms[TARGET, item]
        rows[own[item], PLANNED] += terms[POINT, item]
        rows[own[item], OWED] += terms[POINT, item]
        gain += terms[GAIN, item]
        planned += terms[GAIN, item] * terms[POINT, item]
    for rank in range(len(ranking)):
        exposure = terms[EXPOSURE, rank]
        if exposure == 0:
            break
        rows[own[ranking[rank]], OWED] -= exposure
        ndcg += terms[GAIN, ranking[rank]] * exposure
        page += exposure
    totals[records.NDCG_OWED] += planned - ndcg
    ndcg, shuffled = (ndcg, gain * page / len(own)) if page > 0 else (1.0, 1.0)
    totals[records.NDCG] += ndcg
    totals[records.EXPOSURE] += page
    totals[records.MEASURED] += 1
    totals[records.GAIN] += ndcg - shuffled
    totals[records.HEADROOM] += 1 - shuffled
