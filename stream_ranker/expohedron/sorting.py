"""A stable sort for the kernels, which is linear on keys that are nearly in order.

The decomposition sorts almost the same keys at every step. Numba's `argsort` gains nothing from
that, allocates at each call, and takes seconds to compile.
"""

from typing import Any

import numpy as np

from stream_ranker.expohedron.arrays import Floats, Indices
from stream_ranker.expohedron.jit import kernel, leaf

# Unsigned, to spare Numba's test for a negative index at every access.
_ONE: Any = np.uint64(1)
_RUN: Any = np.uint64(32)
_FEW = 100  # items, up to which counting is quicker than merging


@kernel
def descending(values: Floats) -> Indices:
    """The indices of `values` from largest to smallest; ties keep their order."""
    n = len(values)
    items = np.empty(n, np.int64)
    if n <= _FEW:
        _place_by_counting(values, items)
        return items
    keys = np.empty(n)
    for item in range(n):
        keys[item], items[item] = values[item], item
    sort_together(keys, items, np.empty(n), np.empty(n, np.int64))
    return items


@leaf
def _place_by_counting(values: Floats, items: Indices) -> None:
    """Comparing all pairs takes vector instructions, and no branch that can be mispredicted."""
    n: Any = np.uint64(len(values))
    items[:] = -1
    for item in range(n):
        value, rank = values[item], 0
        for other in range(n):
            rank += int(values[other] > value)
        while items[rank] >= 0:  # a tie
            rank += 1
        items[rank] = item


@leaf
def sort_together(keys: Floats, items: Indices, spare_keys: Floats, spare_items: Indices) -> None:
    """Sort `keys` in place, largest first, and move `items` with them.

    Insertion sorts short runs, which are then merged. The spare arrays must be as long as `keys`.
    """
    n: Any = np.uint64(len(keys))
    for unsorted in range(_ONE, n):
        if keys[unsorted - _ONE] < keys[unsorted]:
            key, item, slot = keys[unsorted], items[unsorted], unsorted
            while slot % _RUN and keys[slot - _ONE] < key:
                keys[slot], items[slot] = keys[slot - _ONE], items[slot - _ONE]
                slot -= _ONE
            keys[slot], items[slot] = key, item

    width = _RUN
    while width < n:
        for middle in range(width, n, width + width):
            # Only the part of the left run that overlaps the right run has to move.
            slot = middle
            while slot > middle - width and keys[slot - _ONE] < keys[middle]:
                slot -= _ONE
                spare_keys[slot], spare_items[slot] = keys[slot], items[slot]
            right, end = middle, min(middle + width, n)
            for left in range(slot, middle):
                key = spare_keys[left]
                while right < end and keys[right] > key:
                    keys[slot], items[slot] = keys[right], items[right]
                    slot, right = slot + _ONE, right + _ONE
                keys[slot], items[slot] = key, spare_items[left]
                slot += _ONE
        width += width
