"""A stable sort for the kernels, which is linear on keys that are nearly in order.

The decomposition sorts almost the same keys at every step. Numba's `argsort` gains nothing from
that, allocates at each call, and takes seconds to compile.
"""

import numpy as np

from stream_ranker.expohedron.arrays import Floats, Indices
from stream_ranker.expohedron.jit import kernel

_RUN = 32


@kernel
def descending(values: Floats) -> Indices:
    """The indices of `values` from largest to smallest; ties keep their order."""
    n = len(values)
    keys, items = np.empty(n), np.empty(n, np.int64)
    for item in range(n):
        keys[item], items[item] = values[item], item
    sort_together(keys, items, np.empty(n), np.empty(n, np.int64))
    return items


@kernel
def sort_together(keys: Floats, items: Indices, spare_keys: Floats, spare_items: Indices) -> None:
    """Sort `keys` in place, largest first, and move `items` with them. O(n log n) at worst."""
    n = len(keys)
    for start in range(0, n, _RUN):
        for unsorted in range(start + 1, min(start + _RUN, n)):
            key, item, slot = keys[unsorted], items[unsorted], unsorted
            while slot > start and keys[slot - 1] < key:
                keys[slot], items[slot] = keys[slot - 1], items[slot - 1]
                slot -= 1
            keys[slot], items[slot] = key, item

    width = _RUN
    while width < n:
        for middle in range(width, n, 2 * width):
            # Only the part of the left run that overlaps the right run has to move.
            slot, waiting = middle, 0
            while slot > middle - width and keys[slot - 1] < keys[middle]:
                slot -= 1
                spare_keys[waiting], spare_items[waiting] = keys[slot], items[slot]
                waiting += 1
            right, end = middle, min(middle + width, n)
            while waiting:
                if right < end and keys[right] > spare_keys[waiting - 1]:
                    keys[slot], items[slot] = keys[right], items[right]
                    right += 1
                else:
                    waiting -= 1
                    keys[slot], items[slot] = spare_keys[waiting], spare_items[waiting]
                slot += 1
        width *= 2
