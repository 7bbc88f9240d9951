"""The face of the expohedron on which a residual lies, and the way to a smaller one.

`order` lists the items by descending residual, and `height` is the exposure per rank, which is zero
from `depth` on. The *room* of a prefix is mass × the height of its ranks, less the residual of its
items. A prefix with no room is *tight*: its items must fill those ranks in every ranking to come.
Tight prefixes cut the ranks into blocks, and a *face* has a row (start, end) per block.
"""

import numpy as np

from stream_ranker.expohedron.arrays import Flags, Floats, Indices
from stream_ranker.expohedron.jit import kernel, leaf
from stream_ranker.expohedron.sorting import sort_together

# Exposure and mass below this are rounding. Each step can lose this much, in first ranks.
DUST = 1e-13


@kernel
def find_blocks(
    residual: Floats,
    mass: float,
    order: Indices,
    height: Floats,
    depth: int,
    cuts: Flags,
    blocks: Indices,
) -> Indices:
    """Mark tight prefixes in `cuts`, for good, and return the face as the first rows of `blocks`.

    A block of equal heights is left out: no order of its items changes anything. O(depth).
    """
    count = start = 0
    room = 0.0
    for rank in range(depth):
        room += mass * height[rank] - residual[order[rank]]
        cuts[rank] |= room <= DUST
        if cuts[rank] or rank == depth - 1:
            end = rank + 1 if cuts[rank] else len(order)
            if height[start] > height[end - 1]:
                blocks[count, 0], blocks[count, 1] = start, end
                count += 1
            start, room = end, 0.0
    return blocks[:count]


@leaf
def usual_step(
    residual: Floats, mass: float, ranking: Indices, face: Indices, height: Floats, depth: int
) -> tuple[float, int]:
    """Like `longest_step`, for the usual limit alone: an item falls to the end of its block."""
    weight, cut = mass, 0
    for block in range(len(face)):
        start, end = face[block, 0], face[block, 1]
        for rank in range(start, min(end, depth)):
            room = residual[ranking[rank]] - mass * height[end - 1]
            speed = height[rank] - height[end - 1]
            if weight * speed - room > DUST and speed > 0:
                weight, cut = max(room / speed, 0.0), end - 2
    return weight, cut


@leaf
def longest_step(
    residual: Floats,
    mass: float,
    order: Indices,
    ranking: Indices,
    face: Indices,
    height: Floats,
    depth: int,
    scratch: tuple[Floats, Floats, Floats, Indices],
) -> tuple[float, int]:
    """The largest weight that `ranking` can have, and the last rank of the prefix that limits it.

    Newton's method: lower the weight until no prefix of `order` runs out of room, sort by what
    would be left, and repeat until that changes nothing. `order` stays sorted that way. One sort
    usually does. The first scratch array must be all zeros, and is left so.
    """
    given, keys, spare_keys, spare_items = scratch
    for rank in range(depth):
        given[ranking[rank]] = height[rank]

    weight, cut = usual_step(residual, mass, ranking, face, height, depth)
    sorted_at = np.inf
    while True:
        for block in range(len(face)):
            room = speed = 0.0
            for rank in range(face[block, 0], min(face[block, 1] - 1, depth)):
                room += mass * height[rank] - residual[order[rank]]
                speed += height[rank] - given[order[rank]]
                if weight * speed - room > DUST and speed > 0:
                    weight, cut = max(room / speed, 0.0), rank
        if weight >= sorted_at:
            break
        for block in range(len(face)):
            items = order[face[block, 0] : face[block, 1]]
            for index, item in enumerate(items):
                keys[index] = residual[item] - weight * given[item]
            sort_together(keys[: len(items)], items, spare_keys, spare_items)
        sorted_at = weight

    for rank in range(depth):
        given[ranking[rank]] = 0.0
    return weight, cut
