"""The nearest point that holds an nDCG floor, for a target that may fall as relevance rises.

It is the projection of `vector + pull · relevance` with the least pull that holds the floor. Blocks
can merge along this path as well as split, so it is searched, where `path.py` walks. Utility is
piecewise linear in the pull and never falls, so Newton's method ends on the exact piece.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from stream_ranker.expohedron.arrays import Floats, Indices, as_exposure, as_scores, as_vector
from stream_ranker.expohedron.geometry import pool
from stream_ranker.expohedron.jit import kernel, leaf
from stream_ranker.expohedron.sorting import descending, sort_together

_CLOSE = 1e-11  # in nDCG
_STEPS = 80
_STRONGEST = 1e7  # A pull of more first ranks would round the vector away.


def project_with_floor(
    vector: ArrayLike, relevance: ArrayLike, exposure: ArrayLike, min_ndcg: float
) -> Floats:
    """The point nearest to `vector` whose nDCG is at least `min_ndcg`. A few projections."""
    exposure = as_exposure(exposure)
    n = len(exposure)
    vector, relevance = as_vector(vector, "vector", n), as_scores(relevance, "relevance", n)
    if not 0 <= min_ndcg <= 1:
        raise ValueError(f"min_ndcg must be from 0 to 1, not {min_ndcg}")
    point, order = np.empty(n), descending(relevance)
    if n:
        gain = gains(relevance[order], exposure)
        point[order] = hold_floor(vector[order], gain, exposure, float(min_ndcg))
    return point


@kernel
def gains(relevance: Floats, exposure: Floats) -> Floats:
    """Descending relevance, scaled so that gain · point is the nDCG. All zeros count as ties."""
    gain, ideal = np.empty(len(relevance)), 0.0
    for rank in range(len(gain)):
        gain[rank] = relevance[rank] / relevance[0] if relevance[0] > 0 else 1.0
        ideal += gain[rank] * exposure[rank]
    for rank in range(len(gain)):
        gain[rank] /= ideal
    return gain


@kernel
def hold_floor(vector: Floats, gain: Floats, exposure: Floats, floor: float) -> Floats:
    """The kernel of `project_with_floor`, for items in descending order of `gain`."""
    if floor >= 1 - _CLOSE:
        return _ideal(vector, gain, exposure)
    n = len(vector)
    point, pulled, keys, spare = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    order, starts = np.empty(n, np.int64), np.empty(n + 1, np.int64)
    for item in range(n):
        order[item] = item
    unit = exposure[0] / gain[0]
    pull, low, high, miss = 0.0, 0.0, math.inf, 0.0
    for _ in range(_STEPS):
        for rank in range(n):
            item = order[rank]
            keys[rank] = pulled[item] = vector[item] + pull * gain[item]
        sort_together(keys, order, spare, starts)
        blocks = pool(pulled, order, exposure, point, starts, spare)
        miss = floor - dot(gain, point)
        if miss <= _CLOSE and (pull == 0 or miss >= -_CLOSE):
            return point
        low, high = (pull, high) if miss > 0 else (low, pull)
        if low >= _STRONGEST * unit:
            break
        pull += miss / _spread(gain, order, starts, blocks)
        if not low < pull < high:
            pull = 4 * low + unit if high == math.inf else (low + high) / 2
        pull = min(pull, _STRONGEST * unit)
    if miss > 0:  # Only near-ties are left to tell apart.
        ideal, part = _ideal(vector, gain, exposure), miss / (1 - floor + miss)
        for item in range(n):
            point[item] += part * (ideal[item] - point[item])
    return point


@leaf
def dot(first: Floats, second: Floats) -> float:
    """Numba's own needs SciPy."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@leaf
def _spread(gain: Floats, order: Indices, starts: Indices, blocks: int) -> float:
    """The slope of utility: the sum of squares of gain around the means of the blocks."""
    spread = 0.0
    for block in range(blocks):
        start, end = starts[block], starts[block + 1]
        total = squares = 0.0
        for rank in range(start + 1, end):
            lead = gain[order[rank]] - gain[order[start]]
            total, squares = total + lead, squares + lead * lead
        spread += squares - total * total / (end - start)
    return spread


@kernel
def _ideal(vector: Floats, gain: Floats, exposure: Floats) -> Floats:
    """The nearest point of nDCG 1, where only tied items share their ranks."""
    n = len(vector)
    point, starts, sums = np.empty(n), np.empty(n + 1, np.int64), np.empty(n)
    start = 0
    for end in range(1, n + 1):
        if end == n or gain[end] < gain[start]:
            tied = vector[start:end]
            pool(tied, descending(tied), exposure[start:end], point[start:end], starts, sums)
            start = end
    return point
