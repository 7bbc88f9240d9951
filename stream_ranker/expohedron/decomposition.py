"""Write a point of the expohedron as a mix of at most n rankings (section 4.2)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_ranker.expohedron.arrays import Floats, as_count, as_exposure, as_scores, as_vector
from stream_ranker.expohedron.gls import peel


@dataclass(frozen=True, slots=True, eq=False)
class Mix:
    """A distribution over rankings."""

    weights: Floats
    """The share of impressions for each ranking: positive, with a sum of 1."""
    rankings: NDArray[np.int32]
    """A row per ranking, of item indices, best rank first."""

    def exposure(self, exposure: ArrayLike) -> Floats:
        """The expected exposure of each item (equation 1), given that of all n ranks."""
        exposure = as_exposure(exposure)
        if self.rankings.size and self.rankings.max() >= len(exposure):
            raise ValueError(f"exposure has {len(exposure)} entries, but there are more items")
        shares = np.outer(self.weights, exposure[: self.rankings.shape[1]])
        totals = np.bincount(self.rankings.ravel(), shares.ravel(), len(exposure))
        return totals.astype(np.float64, copy=False)


def decompose(
    point: ArrayLike,
    relevance: ArrayLike,
    exposure: ArrayLike,
    *,
    length: int | None = None,
    vertex: Literal["utility", "paper"] = "utility",
) -> Mix:
    """A mix of at most n rankings whose expected exposure is `point`. O(n² log n) at worst.

    Each ranking lists `length` items (default: all), which must cover every rank that has exposure.
    Ranks of equal exposure are filled in descending relevance.

    With `vertex="utility"` every ranking has about the nDCG of the point. With `"paper"` each is
    sorted like the exposure still to deliver, as in Algorithm 1: some are ideal and some poor.
    """
    exposure = as_exposure(exposure)
    n = len(exposure)
    point, relevance = as_vector(point, "point", n), as_scores(relevance, "relevance", n)
    length = n if length is None else as_count(length, "length")
    if length > n:
        raise ValueError(f"length is {length}, but there are only {n} items")
    if length < n and exposure[length] > 0:
        raise ValueError(
            f"length is {length}, but {np.count_nonzero(exposure)} ranks have exposure"
        )
    if vertex not in ("utility", "paper"):
        raise ValueError(f"vertex must be 'utility' or 'paper', not {vertex!r}")
    if n == 0:
        return Mix(np.ones(1), np.empty((1, 0), np.int32))

    weights, rankings = np.empty(n), np.empty((n, length), np.int32)
    count = peel(point, relevance, exposure, vertex == "utility", weights, rankings)
    if count == 0:
        raise ValueError("no mix of rankings reaches point; project it first")
    # Copies, so that a short mix does not keep room for n rankings alive.
    return Mix(weights[:count].copy(), rankings[:count].copy())
