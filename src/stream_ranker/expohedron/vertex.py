"""Choose a ranking of a face whose utility is just below the mean that is still to deliver."""

import math

from stream_ranker.expohedron.arrays import Floats, Indices
from stream_ranker.expohedron.jit import kernel

_CLOSE = 1e-3


@kernel
def match_utility(
    ranking: Indices, face: Indices, gain: Floats, height: Floats, excess: float, ideal: float
) -> None:
    """Swap items inside blocks until the `excess` of utility is as near 0 as it gets from below."""
    close = _CLOSE * ideal
    widest = 0
    for block in range(len(face)):
        widest = max(widest, face[block, 1] - face[block, 0])
    for _ in range(8):
        before = excess
        least, upper, lower = math.inf, 0, 0
        gap = widest
        while gap > 1:
            gap = gap * 2 // 3
            for block in range(len(face)):
                end = face[block, 1]
                for high in range(face[block, 0], end - gap):
                    if height[high] == height[end - 1]:
                        break
                    low = high + gap
                    change = (gain[ranking[low]] - gain[ranking[high]]) * (
                        height[high] - height[low]
                    )
                    after = excess + change
                    if excess < after <= 0 or -close <= after < excess:
                        ranking[high], ranking[low] = ranking[low], ranking[high]
                        excess = after
                        if -close <= excess <= 0:
                            return
                    elif change < 0 and -change < least:
                        least, upper, lower = -change, high, low
        if excess == before:
            if excess <= 1e-9 * ideal or least == math.inf:
                return
            ranking[upper], ranking[lower] = ranking[lower], ranking[upper]
            excess -= least
