"""The kernels that let what providers are owed tilt a request's target. See docs/providers.md.

`sums` is the ledger and `steering` the rows of `Steering`, with a row per provider in each. The two
rows of `slots` give an item's row in the one and in the other.
"""

import math

import numpy as np

from stream_ranker.engine.serving.goal import EXPOSURE, GAIN, MERITED, POINT, TARGET
from stream_ranker.expohedron.arrays import Flags, Indices, Vector
from stream_ranker.expohedron.floor import dot, hold_floor
from stream_ranker.expohedron.jit import kernel

# What a provider deserved and got; its steering when last seen, and the fading by then; the
# first two since the last commit; and scratch.
DESERVED, DELIVERED, STEERING, FADED, NEW_DESERVED, NEW_DELIVERED = range(6)
_ITEMS, _TARGET, _MERITED = range(6, 9)
STORED, COLUMNS = 4, 9

# In first ranks. A tilt up to the first is remembered for good, which serves rare providers. What
# is beyond it fades, for all providers alike, so that none exceeds the second: scaling them
# together keeps the direction that leads nearest to targets that are out of reach.
_LASTING, _STRONGEST = 1.0, 16.0
_SLOWEST_FADING = 1 / 1000  # per impression


@kernel
def share_out(sums: Vector, slots: Indices, order: Indices, terms: Vector, equal: bool) -> Vector:
    """Each provider's target, divided among its items in proportion to their own targets."""
    providers, page, due = 0, 0.0, np.zeros(len(order))
    for item in range(len(order)):
        slot = slots[order[item]]
        providers += int(sums[slot, _ITEMS] == 0)
        sums[slot, _ITEMS] += 1
        sums[slot, _TARGET] += terms[TARGET, item]
        sums[slot, _MERITED] += terms[MERITED, item]
        page += terms[EXPOSURE, item]
    for item in range(len(order)):
        slot = slots[order[item]]
        whole = sums[slot, _TARGET]
        part = terms[TARGET, item] / whole if whole > 0 else 1 / sums[slot, _ITEMS]
        due[item] = part * (page / providers if equal else sums[slot, _MERITED])
    for slot in slots:
        sums[slot, _ITEMS] = sums[slot, _TARGET] = sums[slot, _MERITED] = 0.0
    return due


@kernel
def tilt(
    sums: Vector,
    steering: Vector,
    slots: Indices,
    order: Indices,
    terms: Vector,
    equal: bool,
    floor: float,
    scale: tuple[float, float],
    fading: float,
) -> Vector:
    """New terms, with the tilted point, and with each item's due in place of MERITED.

    `scale` is the gain and the first rank's exposure. A negative `floor` is the point's own nDCG.
    """
    tilted, n = terms.copy(), len(order)
    if n == 0 or terms[EXPOSURE, 0] == 0:
        return tilted
    gain, lasting = scale[0], _LASTING * scale[1] / scale[0]
    due, wanted = share_out(sums, slots[0], order, terms, equal), np.empty(n)
    strongest = 0.0
    for item in range(n):
        row = steering[slots[1, order[item]]]
        beyond = abs(row[0]) - lasting
        if beyond > 0:
            row[0] = math.copysign(lasting + beyond * math.exp(min(row[1] - fading, 0.0)), row[0])
        row[1], strongest = fading, max(strongest, abs(row[0]))
        wanted[item] = due[item] + gain * row[0] * terms[EXPOSURE, 0] / scale[1]
    floor = dot(terms[GAIN], terms[POINT]) if floor < 0 else floor
    if strongest < lasting / 2:  # Such debts are rounding, and not worth any nDCG of their own.
        floor = max(floor, min(dot(terms[GAIN], due), 1.0))
    point = hold_floor(wanted, terms[GAIN], terms[EXPOSURE], floor)
    for item in range(n):
        tilted[POINT, item], tilted[MERITED, item] = point[item], due[item]
    return tilted


@kernel
def book(
    sums: Vector,
    steering: Vector,
    touched: Flags,
    slots: Indices,
    order: Indices,
    tilted: Vector,
    answer: Indices,
    scale: tuple[float, float],
) -> float:
    """Enter one answer, and return how much further all steering fades."""
    if len(order) == 0 or tilted[EXPOSURE, 0] == 0:
        return 0.0
    for item in range(len(order)):
        slot, due = slots[0, order[item]], tilted[MERITED, item]
        touched[slot] = True
        sums[slot, DESERVED] += due
        sums[slot, NEW_DESERVED] += due
        steering[slots[1, order[item]], 0] += due
    for rank in range(len(answer)):
        slot, exposure = slots[0, answer[rank]], tilted[EXPOSURE, rank]
        sums[slot, DELIVERED] += exposure
        sums[slot, NEW_DELIVERED] += exposure
        steering[slots[1, answer[rank]], 0] -= exposure
    strongest = 0.0
    for item in range(len(order)):
        slot, shared = slots[0, item], slots[1, item]
        sums[slot, STEERING], sums[slot, FADED] = steering[shared, 0], steering[shared, 1]
        strongest = max(strongest, abs(sums[slot, STEERING]) * scale[0] / scale[1])
    excess = (max(strongest, _STRONGEST) - _LASTING) / (_STRONGEST - _LASTING)
    return max(math.log(excess), _SLOWEST_FADING)
