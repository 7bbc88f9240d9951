"""Balanced words: the order in which to serve the rankings of a mix (section 6, Algorithm 3).

Letter i is due for the j-th time at (j + ½) / weight[i]. The word lists the letters by due time,
the lower letter first on a tie. The half replaces the paper's warm-up, and any part of the word
follows from the weights and the position alone.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_ranker.expohedron.arrays import Floats, Indices, as_count, as_scores, scale_of
from stream_ranker.expohedron.jit import kernel, leaf

# Up to here j + ½ is exact in a float, with room to spare.
_LAST_POSITION = 2**50


def balanced_word(weights: ArrayLike, start: int, count: int) -> NDArray[np.int32]:
    """The letters at positions `start` to `start + count − 1`, as indices into `weights`.

    Letters occur in proportion to their weights. O((m + count) log m) for m letters, at any start.
    """
    start, count = as_count(start, "start"), as_count(count, "count")
    return _spell(_as_weights(weights, start + count), start, count)[0]


def letter_counts(weights: ArrayLike, position: int) -> Indices:
    """How often each letter occurs before `position`. O(m log m) at any position."""
    position = as_count(position, "position")
    return _spell(_as_weights(weights, position), position, 0)[1]


def _as_weights(values: ArrayLike, end: int) -> Floats:
    if end > _LAST_POSITION:
        raise ValueError(f"a word ends at position 2**50, before {end}")
    weights = as_scores(values, "weights")
    if not len(weights) or not (weights[0] or weights.any()):
        raise ValueError("weights must hold a positive number")
    return weights


@kernel
def _spell(weights: Floats, start: int, count: int) -> tuple[NDArray[np.int32], Indices]:
    """`count` letters from `start`, and how often each letter has occurred by their end."""
    m = len(weights)
    scale = scale_of(weights)
    total = 0.0
    for weight in weights:
        total += weight / scale
    strides = np.empty(m)
    for letter in range(m):
        strides[letter] = total / abs(weights[letter] / scale)  # -0.0 too must never be due.

    # About t letters are due before time t. Find such a time at or just short of the start.
    counts = np.empty(m, np.int64)
    position, margin = start + 1, 0
    while position > start:
        position = _count_due(strides, float(start - margin), counts)
        margin = 2 * margin + max(position - start, 1)

    heap, due = np.empty(m, np.int64), np.empty(m)
    for slot in range(m - 1, -1, -1):
        _sink(heap, due, slot, slot, (counts[slot] + 0.5) * strides[slot])
    word = np.empty(count, np.int32)
    for index in range(position - start, count):
        letter = heap[0]
        if index >= 0:
            word[index] = letter
        counts[letter] += 1
        # A plain 0 would compile `_sink` a second time, for that constant.
        _sink(heap, due, np.int64(0), letter, (counts[letter] + 0.5) * strides[letter])
    return word, counts


@leaf
def _count_due(strides: Floats, time: float, counts: Indices) -> int:
    """Fill `counts` with the occurrences due before `time`, and return their sum."""
    total = 0
    for letter in range(len(strides)):
        # Finish by the very products that order the word, so that rounding cannot disagree.
        count = max(int(time / strides[letter]) - 1, 0)
        while (count + 0.5) * strides[letter] < time:
            count += 1
        counts[letter] = count
        total += count
    return total


@leaf
def _sink(heap: Indices, due: Floats, slot: int | np.int64, letter: int, time: float) -> None:
    """Put `letter` at `slot` of a binary heap ordered by (due time, letter), and sift it down."""
    while 2 * slot + 1 < len(heap):
        child = 2 * slot + 1
        if child + 1 < len(heap):
            tied = due[child + 1] == due[child]
            child += int(heap[child + 1] < heap[child] if tied else due[child + 1] < due[child])
        if time < due[child] or (time == due[child] and letter < heap[child]):
            break
        heap[slot], due[slot] = heap[child], due[child]
        slot = child
    heap[slot], due[slot] = letter, time
