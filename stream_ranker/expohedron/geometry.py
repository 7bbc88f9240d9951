"""The expohedron: the convex hull of all orderings of an exposure vector (equation 6)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stream_ranker.expohedron.arrays import Floats, Indices, as_exposure, as_vector
from stream_ranker.expohedron.jit import kernel, leaf
from stream_ranker.expohedron.sorting import descending

# How far outside the expohedron, in exposures of the first rank, an argument may lie by rounding.
ROUNDING = 1e-6
# Unsigned, to spare Numba's test for a negative index at every access.
_ZERO: Any = np.uint64(0)
_ONE: Any = np.uint64(1)


def is_majorized(point: ArrayLike, exposure: ArrayLike, tolerance: float = 1e-9) -> bool:
    """Whether some mix of rankings gives each item its exposure in `point` (equations 7 and 8).

    That is so when no k items get more than the first k ranks hold, and the totals agree.
    `tolerance` is a fraction of the first rank's exposure. O(n log n).
    """
    exposure = as_exposure(exposure)
    point = as_vector(point, "point", len(exposure))
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0, not {tolerance}")
    return bool(overshoot(point, descending(point), exposure) <= tolerance)


def project(vector: ArrayLike, exposure: ArrayLike) -> Floats:
    """The point of the expohedron that is nearest to `vector`. O(n log n)."""
    exposure = as_exposure(exposure)
    return _project(as_vector(vector, "vector", len(exposure)), exposure)


@kernel
def overshoot(point: Floats, order: Indices, exposure: Floats) -> float:
    """The worst breach of majorization, in first ranks. `order` must sort `point` descending."""
    worst = excess = 0.0
    for rank in range(len(order)):
        excess += (point[order[rank]] - exposure[rank]) / exposure[0]
        worst = max(worst, excess)
    return max(worst, -excess)


@kernel
def _project(vector: Floats, exposure: Floats) -> Floats:
    n = len(vector)
    point = np.empty(n)
    pool(vector, descending(vector), exposure, point, np.empty(n + 1, np.int64), np.empty(n))
    return point


@leaf
def pool(
    vector: Floats, order: Indices, exposure: Floats, point: Floats, starts: Indices, sums: Floats
) -> int:
    """Project into `point`, and return the number of blocks of ranks, which begin at `starts`.

    It subtracts the isotonic regression of (sorted vector − exposure), by pooling adjacent blocks.
    `sums` is scratch: per block, the sum of vector − first entry − exposure. Measuring from the
    first entry makes a huge vector cancel exactly.
    """
    n: Any = np.uint64(len(vector))
    start: Any
    blocks = _ZERO
    for rank in range(n):
        start, total, first = rank, -exposure[rank], vector[np.uint64(order[rank])]
        while blocks:
            above = np.uint64(starts[blocks - _ONE])
            higher = vector[np.uint64(order[above])]
            size, size_above = float(rank - start) + 1, float(start - above)
            # The block above has the higher mean. It is multiplied out, since division is slow.
            if ((higher - first) * size_above + sums[blocks - _ONE]) * size >= total * size_above:
                break
            blocks -= _ONE
            start, total, first = above, sums[blocks] + total - (higher - first) * size, higher
        starts[blocks], sums[blocks] = start, total
        blocks += _ONE
    starts[blocks] = n

    for block in range(blocks):
        start, end = np.uint64(starts[block]), np.uint64(starts[block + _ONE])
        first, least, most = vector[np.uint64(order[start])], exposure[end - _ONE], exposure[start]
        level = sums[block] / (end - start) if least < most else 0.0
        for rank in range(start, end):
            item = np.uint64(order[rank])
            point[item] = min(max(vector[item] - first - level, least), most)
    return int(blocks)
