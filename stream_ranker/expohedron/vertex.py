"""Choose the ranking for a step of the decomposition, so that all users get the same quality.

Any ranking of the face keeps the decomposition exact. Take one whose utility is just *below* the
mean that is still to deliver. That mean can then only rise, which protects the last steps, where
few rankings are left to choose from.

Among those, prefer one that allows a long step. A word rounds the count of every ranking that it
serves, so a mix with its weight on fewer rankings drifts less.
"""

import math

from stream_ranker.expohedron.arrays import Floats, Indices
from stream_ranker.expohedron.face import usual_step
from stream_ranker.expohedron.jit import leaf

# The search stops at an nDCG from _BELOW under the aim to _ABOVE over it.
_BELOW = 1e-3
_ABOVE = 1e-9
_ROUNDS = 9
# The first round only makes swaps that leave this share of the step.
_KEPT = 0.7


@leaf
def match_utility(
    residual: Floats,
    mass: float,
    ranking: Indices,
    face: Indices,
    height: Floats,
    depth: int,
    gain: Floats,
    aim: float,
    ideal: float,
) -> None:
    """Swap items inside the blocks of `face` until the utility of `ranking` is just below `aim`.

    The first round goes from neighbours to distant pairs and keeps the step long. That mostly
    suffices. Later ones go the other way, like a comb sort, and take any swap that helps: from
    neighbours, they would put the same few items into many light rankings. O(depth · log n).
    """
    excess = -aim
    for rank in range(depth):
        excess += gain[ranking[rank]] * height[rank]
    floor, ceiling = -_BELOW * ideal, _ABOVE * ideal
    widest = 0
    for block in range(len(face)):
        widest = max(widest, face[block, 1] - face[block, 0])

    step = _KEPT * usual_step(residual, mass, ranking, face, height, depth)[0]
    for attempt in range(_ROUNDS):
        before, careful = excess, attempt == 0
        gentlest, upper, lower = -math.inf, 0, 0  # The least loss of utility that was refused.
        gap = 1 if careful else widest * 2 // 3
        while 0 < gap < widest:
            for block in range(len(face)):
                last = height[face[block, 1] - 1]
                for high in range(face[block, 0], min(face[block, 1] - gap, depth)):
                    if floor <= excess <= ceiling:
                        return
                    low = high + gap
                    room = residual[ranking[low]] - mass * last
                    if careful and room < step * (height[high] - last):
                        continue
                    lift = gain[ranking[low]] - gain[ranking[high]]
                    change = lift * (height[high] - height[low])
                    if excess < excess + change <= ceiling or floor <= excess + change < excess:
                        ranking[high], ranking[low] = ranking[low], ranking[high]
                        excess += change
                    elif gentlest < change < 0:
                        gentlest, upper, lower = change, high, low
            gap = gap * 3 // 2 + 1 if careful else gap * 2 // 3
        if excess == before and not careful:
            if excess <= ceiling or gentlest == -math.inf:
                return
            # Every swap down overshoots. Take the gentlest, and climb back in the next round.
            ranking[upper], ranking[lower] = ranking[lower], ranking[upper]
            excess += gentlest
