"""Targets: the exposure that each item deserves per impression (section 7.1)."""

import numpy as np
from numpy.typing import ArrayLike

from stream_ranker.expohedron.arrays import Floats, Indices, as_exposure, as_scores
from stream_ranker.expohedron.jit import leaf
from stream_ranker.expohedron.sorting import descending


def meritocratic_target(merit: ArrayLike, exposure: ArrayLike) -> Floats:
    """Exposure in proportion to merit, moved toward equal shares just enough to be reachable.

    All-zero merit gives equal shares. O(n log n).
    """
    exposure = as_exposure(exposure)
    return _by_merit(as_scores(merit, "merit", len(exposure)), exposure)


def demographic_target(exposure: ArrayLike) -> Floats:
    """The same exposure for every item."""
    exposure = as_exposure(exposure)
    return _by_merit(np.zeros(len(exposure)), exposure)


def _by_merit(merit: Floats, exposure: Floats) -> Floats:
    target = np.empty(len(merit))
    share_by_merit(merit, descending(merit), exposure, False, target)
    return target


@leaf
def share_by_merit(
    merit: Floats, order: Indices, exposure: Floats, equal: bool, target: Floats
) -> None:
    """Share the first ranks among the items that `order` lists by falling merit, into `target`."""
    n = len(order)
    scale = merit[order[0]] if n and merit[order[0]] > 0 else 1.0
    total_merit = total_exposure = 0.0
    for rank in range(n):
        target[order[rank]] = 0.0 if equal else merit[order[rank]] / scale
        total_merit += target[order[rank]]
        total_exposure += exposure[rank]
    equal_share = total_exposure / max(n, 1)
    rate = total_exposure / total_merit if total_merit > 0 else 0.0

    # The k items of least merit must get at least what the last k ranks hold (equation 12).
    shift = 0.0 if total_merit > 0 else 1.0
    deserved = held = 0.0
    for k in range(1, n):
        deserved += target[order[n - k]] * rate
        held += exposure[n - k]
        if deserved < held:
            shift = max(shift, (held - deserved) / (max(k * equal_share, held) - deserved))
    for item in order:
        target[item] = (1 - shift) * (target[item] * rate) + shift * equal_share
