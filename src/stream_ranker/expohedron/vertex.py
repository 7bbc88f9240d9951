"""Choose the ranking for a step of the decomposition, so that all users get the same quality.

Any ranking of the face keeps the decomposition exact. Take one whose utility is just *below* the
mean that is still to deliver. That mean can then only rise, which protects the last steps, where
few rankings are left to choose from.
"""

import math

from stream_ranker.expohedron.arrays import Floats, Indices
from stream_ranker.expohedron.jit import kernel

# The search stops at an nDCG from _BELOW under the aim to _ABOVE over it.
_BELOW = 1e-3
_ABOVE = 1e-9
_ROUNDS = 8


@kernel
def match_utility(
    ranking: Indices,
    face: Indices,
    gain: Floats,
    height: Floats,
    depth: int,
    aim: float,
    ideal: float,
) -> None:
    """Swap items inside the blocks of `face` until the utility of `ranking` is just below `aim`.

    Like a comb sort, a round tries distant pairs first and neighbours last. It makes few swaps, so
    the ranking still favours the items that it favoured before. O(depth · log n).
    """
    excess = -aim
    for rank in range(depth):
        excess += gain[ranking[rank]] * height[rank]
    floor, ceiling = -_BELOW * ideal, _ABOVE * ideal
    widest = 0
    for block in range(len(face)):
        widest = max(widest, face[block, 1] - face[block, 0])

    for _ in range(_ROUNDS):
        before = excess
        gentlest, upper, lower = -math.inf, 0, 0  # The least loss of utility that was refused.
        gap = widest
        while gap > 1:
            gap = gap * 2 // 3
            for block in range(len(face)):
                for high in range(face[block, 0], min(face[block, 1] - gap, depth)):
                    if floor <= excess <= ceiling:
                        return
                    low = high + gap
                    lift = gain[ranking[low]] - gain[ranking[high]]
                    change = lift * (height[high] - height[low])
                    if excess < excess + change <= ceiling or floor <= excess + change < excess:
                        ranking[high], ranking[low] = ranking[low], ranking[high]
                        excess += change
                    elif gentlest < change < 0:
                        gentlest, upper, lower = change, high, low
        if excess == before:
            if excess <= ceiling or gentlest == -math.inf:
                return
            # Every swap down overshoots. Take the gentlest, and climb back in the next round.
            ranking[upper], ranking[lower] = ranking[lower], ranking[upper]
            excess += gentlest
