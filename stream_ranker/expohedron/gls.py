"""The GLS procedure (Algorithm 1), written as subtraction so that it stays exact.

The *residual* is the exposure still to deliver and the *mass* is the share of impressions still to
fill. The residual always lies on a face of mass × expohedron. A step takes a ranking of that face
and subtracts as much of it as possible. That splits a block, so there are at most n steps.
"""

import numpy as np
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Floats, Indices, scale_of
from stream_ranker.expohedron.face import DUST, find_blocks, longest_step
from stream_ranker.expohedron.geometry import ROUNDING, overshoot
from stream_ranker.expohedron.jit import kernel
from stream_ranker.expohedron.sorting import descending, sort_together
from stream_ranker.expohedron.vertex import match_utility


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
    n, length = rankings.shape
    by_relevance = descending(relevance)
    order, keys = np.empty(n, np.int64), np.empty(n)
    spare_items, spare_keys = np.empty(n, np.int64), np.empty(n)
    for rank in range(n):
        order[rank], keys[rank] = by_relevance[rank], point[by_relevance[rank]]
    sort_together(keys, order, spare_keys, spare_items)
    if overshoot(point, order, exposure) > ROUNDING:
        return 0

    # From here on the first rank's exposure and the largest relevance are both 1.
    residual, gain, height, given = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    ranking, blocks, cuts = np.empty(n, np.int64), np.empty((n, 2), np.int64), np.empty(n, np.bool_)
    scale = scale_of(relevance)
    ideal_utility = owed_utility = 0.0
    depth, has_ties = 0, False
    for index in range(n):
        residual[index], gain[index] = point[index] / exposure[0], relevance[index] / scale
        height[index], given[index], cuts[index] = exposure[index] / exposure[0], 0.0, False
        ideal_utility += relevance[by_relevance[index]] / scale * height[index]
        owed_utility += gain[index] * residual[index]
        depth += int(height[index] > 0)
        has_ties |= 0 < index <= length and exposure[index] == exposure[index - 1]

    count, mass, live = 0, 1.0, n
    while True:
        # Items that are owed nothing more stay past the depth for good.
        while live > depth and (cuts[live - 2] or residual[order[live - 1]] <= DUST):
            live -= 1
        face = find_blocks(residual, mass, order[:live], height, depth, cuts, blocks)
        for rank in range(n):
            ranking[rank] = order[rank]
        if matched:
            aim = owed_utility / mass
            match_utility(residual, mass, ranking, face, height, depth, gain, aim, ideal_utility)

        scratch = (given, keys, spare_keys, spare_items)
        weight, cut = longest_step(residual, mass, order, ranking, face, height, depth, scratch)
        is_last = mass - weight <= DUST
        if is_last or weight > DUST:
            if has_ties:
                _order_ties(ranking, by_relevance, exposure)
            for rank in range(length):
                rankings[count, rank] = ranking[rank]
            weights[count] = mass if is_last else weight
            count += 1
            if is_last:
                return count
            for rank in range(depth):
                residual[ranking[rank]] -= weight * height[rank]
                owed_utility -= weight * height[rank] * gain[ranking[rank]]
            mass -= weight
        cuts[cut] = True


@kernel
def _order_ties(ranking: Indices, by_relevance: Indices, exposure: Floats) -> None:
    """Sort each run of ranks with equal exposure by relevance, in one counting pass."""
    n = len(ranking)
    run_of, next_free = np.empty(n, np.int64), np.empty(n, np.int64)
    run = 0
    for rank in range(n):
        if exposure[rank] < exposure[run]:
            run = rank
        run_of[ranking[rank]], next_free[rank] = run, rank
    for item in by_relevance:
        ranking[next_free[run_of[item]]] = item
        next_free[run_of[item]] += 1
