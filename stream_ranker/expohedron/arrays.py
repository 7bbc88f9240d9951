"""Check arguments, and bring them to the one array type for which the kernels are compiled."""

import math
import operator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_ranker.expohedron.jit import leaf

Floats = NDArray[np.float64]
Vector = Floats
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]


def as_vector(values: ArrayLike, name: str, size: int | None = None) -> Floats:
    """Finite numbers, `size` of them if that is given."""
    vector = _as_floats(values, name, size)
    if math.isnan(_least(vector)):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return vector


def as_scores(values: ArrayLike, name: str, size: int | None = None) -> Floats:
    """Finite numbers from 0 up, `size` of them if that is given."""
    vector = _as_floats(values, name, size)
    if not _least(vector) >= 0:
        wrong = vector[~(np.isfinite(vector) & (vector >= 0))][0]
        raise ValueError(f"{name} must be finite and not negative, but holds {wrong}")
    return vector


def as_exposure(values: ArrayLike, name: str = "exposure", size: int | None = None) -> Floats:
    """Exposure per rank: positive at first, never rising, never negative, with a finite total."""
    vector = _as_floats(values, name, size)
    if not _is_exposure(vector):
        as_scores(vector, name)
        if (np.diff(vector) > 0).any():
            raise ValueError(f"{name} must not increase from one rank to the next")
        raise ValueError(f"{name} must start between 1e-100 and 1e100, not at {vector[0]}")
    return vector


def as_count(value: int, name: str, least: int = 0) -> int:
    """A whole number from `least` up."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}")
    return count


def _as_floats(values: ArrayLike, name: str, size: int | None) -> Floats:
    try:
        vector = np.asarray(values, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a list of numbers: {error}") from None
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {vector.shape}")
    if size is not None and len(vector) != size:
        raise ValueError(f"{name} has {len(vector)} entries, but there are {size} items")
    # Numba would compile every kernel again for a read-only, strided or unaligned array.
    return vector if vector.flags.carray else vector.copy()


@leaf
def _least(vector: Floats) -> float:
    """The least entry, or NaN if any entry is not finite."""
    least = math.inf
    for value in vector:
        if not math.isfinite(value):
            return math.nan
        least = min(least, value)
    return least


@leaf
def _is_exposure(vector: Floats) -> bool:
    previous = 1e100
    for value in vector:
        if not 0 <= value <= previous:
            return False
        previous = value
    return len(vector) == 0 or vector[0] >= 1e-100


@leaf
def scale_of(scores: Floats) -> float:
    """The divisor that brings the largest score to 1, so that no sum overflows or underflows."""
    largest = 0.0
    for score in scores:
        largest = max(largest, score)
    return largest if largest > 0 else 1.0
