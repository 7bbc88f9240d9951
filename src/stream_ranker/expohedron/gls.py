"""The GLS procedure (Algorithm 1), written as subtraction so that it stays exact.

The *residual* is the exposure still to deliver and the *mass* is the share of impressions still to
fill. The residual always lies in mass × expohedron, on a face: the ranks form blocks, and each
block belongs to its own items. A step takes a ranking of that face and subtracts as much of it as
possible. That makes one more prefix tight, which splits a block, so there are at most n steps.
"""

import numpy as np
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Flags, Floats, Indices, scale_of
from stream_ranker.expohedron.geometry import ROUNDING, overshoot
from stream_ranker.expohedron.jit import kernel
from stream_ranker.expohedron.sorting import descending, sort_together
from stream_ranker.expohedron.vertex import match_utility

# Exposure and mass below this are rounding. Each step can lose this much, in first ranks.
_DUST = 1e-13


@kernel
def peel(
    point: Floats,
    relevance: Floats,
    exposure: Floats,
    matched: bool,
    weights: Floats,
    rankings: NDArray[np.int32],
) -> int:
    """Fill `weights` and `rankings` and return their number, or 0 if `point` is out of reach."""
    n = len(point)
    by_relevance = descending(relevance)
    order, keys = np.empty(n, np.int64), np.empty(n)
    spare_items, spare_keys = np.empty(n, np.int64), np.empty(n)
    for rank in range(n):
        order[rank], keys[rank] = by_relevance[rank], point[by_relevance[rank]]
    sort_together(keys, order, spare_keys, spare_items)
    if overshoot(point, order, exposure) > ROUNDING:
        return 0

    residual, gain, height, given = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    ranking, blocks, cuts = np.empty(n, np.int64), np.empty((n, 2), np.int64), np.empty(n, np.bool_)
    scale = scale_of(relevance)
    ideal, tied = 0.0, False
    for index in range(n):
        residual[index], gain[index] = point[index] / exposure[0], relevance[index] / scale
        height[index], cuts[index] = exposure[index] / exposure[0], False
        ideal += relevance[by_relevance[index]] / scale * height[index]
        tied |= 0 < index <= rankings.shape[1] and exposure[index] == exposure[index - 1]

    count, mass = 0, 1.0
    while True:
        face = blocks[: _find_blocks(residual, order, height, mass, cuts, blocks)]
        excess = 0.0
        for rank in range(n):
            ranking[rank] = order[rank]
            excess += gain[order[rank]] * (height[rank] - residual[order[rank]] / mass)
        if matched:
            match_utility(ranking, face, gain, height, excess, ideal)
        for rank in range(n):
            given[ranking[rank]] = height[rank]

        weight, cut = _longest_step(
            residual, given, order, face, height, mass, keys, spare_keys, spare_items
        )
        last = mass - weight <= _DUST
        if last or weight > _DUST:
            weights[count] = mass if last else weight
            if tied:
                _order_ties(ranking, by_relevance, exposure, spare_items)
            for rank in range(rankings.shape[1]):
                rankings[count, rank] = ranking[rank]
            count += 1
            if last:
                return count
            for item in range(n):
                residual[item] -= weight * given[item]
            mass -= weight
        cuts[cut] = True


@kernel
def _find_blocks(
    residual: Floats, order: Indices, height: Floats, mass: float, cuts: Flags, blocks: Indices
) -> int:
    """Cut after every tight prefix. List the blocks in which order matters; return their number."""
    n = len(order)
    count = start = 0
    room = 0.0
    for rank in range(n):
        room += mass * height[rank] - residual[order[rank]]
        if cuts[rank] or room <= _DUST or rank == n - 1:
            cuts[rank] = True
            if height[start] > height[rank]:
                blocks[count, 0], blocks[count, 1] = start, rank + 1
                count += 1
            start, room = rank + 1, 0.0
    return count


@kernel
def _longest_step(
    residual: Floats,
    given: Floats,
    order: Indices,
    face: Indices,
    height: Floats,
    mass: float,
    keys: Floats,
    spare_keys: Floats,
    spare_items: Indices,
) -> tuple[float, int]:
    """The most of `given` that can be subtracted, and the last rank of the prefix that stops it.

    Newton's method: lower the weight to where the first prefix of `order` fills its ranks, sort by
    what would be left, and repeat until no prefix overflows. Leaves `order` sorted that way.
    """
    weight, cut = mass, 0
    for block in range(len(face)):
        start, end = face[block, 0], face[block, 1]
        for rank in range(start, end):
            item = order[rank]
            room, speed = residual[item] - mass * height[end - 1], given[item] - height[end - 1]
            if weight * speed - room > _DUST and speed > 0:
                weight, cut = max(room / speed, 0.0), end - 2
    is_sorted = False
    while True:
        before = weight
        for block in range(len(face)):
            room = speed = 0.0
            for rank in range(face[block, 0], face[block, 1] - 1):
                room += mass * height[rank] - residual[order[rank]]
                speed += height[rank] - given[order[rank]]
                if weight * speed - room > _DUST and speed > 0:
                    weight, cut = max(room / speed, 0.0), rank
        if is_sorted and weight >= before:
            return weight, cut
        for block in range(len(face)):
            start, end = face[block, 0], face[block, 1]
            for rank in range(start, end):
                keys[rank] = residual[order[rank]] - weight * given[order[rank]]
            sort_together(keys[start:end], order[start:end], spare_keys, spare_items)
        is_sorted = True


@kernel
def _order_ties(ranking: Indices, by_relevance: Indices, exposure: Floats, run_of: Indices) -> None:
    """Sort each run of ranks with equal exposure by relevance, in one counting pass."""
    free = np.empty(len(ranking), np.int64)
    run = 0
    for rank in range(len(ranking)):
        if exposure[rank] < exposure[run]:
            run = rank
        run_of[ranking[rank]], free[rank] = run, rank
    for item in by_relevance:
        ranking[free[run_of[item]]] = item
        free[run_of[item]] += 1
