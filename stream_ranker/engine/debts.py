"""The kernels that let debts to providers and groups tilt a request, and that book its page.

A provider has a *slot* in its worker's `steering`, which all partitions share, and a row in the
`sums` of each partition that has served it. A group with a minimum share is kept like a provider
that deserves that share of every page.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.expohedron.jit import leaf

from .planning import DUE, EXPOSURE, ITEM

# Of `steering`: the debt of this worker's partitions, what the other workers' debts add to that,
# and how far all debts had faded when it was last seen.
OWN, MARKET, FADED = range(3)
# Of `sums`: the stored ones; the first two since the last commit; and two that find the row.
DESERVED, DELIVERED, DEBT, LAST_FADED, NEW_DESERVED, NEW_DELIVERED, TOUCHED, SLOT = range(8)
STORED, COLUMNS = 4, 8

# In first ranks. A tilt up to the first is remembered for good, which serves rare providers. What
# is beyond it fades, for all providers alike, so that none exceeds the second: scaling them
# together keeps the direction that leads nearest to targets that are out of reach.
_LASTING, _STRONGEST = 1.0, 16.0
_SLOWEST_FADING = 1 / 1000  # per impression
ROUNDING = 0.5  # Weaker tilts come from serving whole pages, and are not worth any nDCG.
# A group's price, in first ranks, for each first rank that it is short; its ceiling; and how far a
# group's lead counts. Prices grow with the providers' tilt, since a minimum share outranks merit.
_PRICE, _HIGHEST_PRICE, _MOST_AHEAD = 0.25, 16.0, 8.0


class Accounts(NamedTuple):
    """One partition's providers, or its groups. `sums` has room for every row that is added."""

    steering: Vector
    fading: Vector  # one number, which the worker's partitions share
    sums: Vector
    row_of: NDArray[np.int32]  # by slot; -1 for none
    used: Indices  # one number: the rows of `sums`


@leaf
def tilt_by_providers(
    accounts: Accounts, slots: Indices, plan: Vector, scale: tuple[float, float], wanted: Vector
) -> float:
    """Set `wanted` to each item's due, tilted by its provider's debt. Returns the strongest tilt.

    `scale` is the gain, and the exposure of the first rank under the worker's own policy.
    """
    steering, fading = accounts.steering, accounts.fading[0]
    lasting, strongest = _LASTING * scale[1] / scale[0], 0.0
    gain = scale[0] * plan[EXPOSURE, 0] / scale[1]
    for item in range(len(wanted)):
        slot = slots[int(plan[ITEM, item])]
        debt = steering[slot, OWN] + steering[slot, MARKET]
        if abs(debt) > lasting and steering[slot, FADED] < fading:
            beyond = (abs(debt) - lasting) * math.exp(steering[slot, FADED] - fading)
            faded = math.copysign(lasting + beyond, debt)
            row = _row(accounts.sums, accounts.row_of, accounts.used, slot)
            accounts.sums[row, DEBT] += faded - debt
            steering[slot, OWN] += faded - debt
            debt = faded
        steering[slot, FADED], strongest = fading, max(strongest, abs(debt))
        wanted[item] = plan[DUE, item] + gain * debt
    return strongest * scale[0] / scale[1]


@leaf
def book_providers(
    accounts: Accounts, slots: Indices, plan: Vector, ranking: Indices, scale: tuple[float, float]
) -> None:
    """Enter one page, and let all debts fade a little."""
    steering, sums, row_of, used = accounts.steering, accounts.sums, accounts.row_of, accounts.used
    for item in range(len(slots)):
        slot, due = slots[int(plan[ITEM, item])], plan[DUE, item]
        row = _row(sums, row_of, used, slot)
        sums[row, DESERVED] += due
        sums[row, NEW_DESERVED] += due
        sums[row, DEBT] += due
        sums[row, LAST_FADED], sums[row, TOUCHED] = accounts.fading[0], 1.0
        steering[slot, OWN] += due
    for rank in range(len(ranking)):
        slot, exposure = slots[int(plan[ITEM, ranking[rank]])], plan[EXPOSURE, rank]
        sums[row_of[slot], DELIVERED] += exposure
        sums[row_of[slot], NEW_DELIVERED] += exposure
        sums[row_of[slot], DEBT] -= exposure
        steering[slot, OWN] -= exposure
    strongest = 0.0
    for slot in slots:
        strongest = max(strongest, abs(steering[slot, OWN] + steering[slot, MARKET]))
    excess = (max(strongest * scale[0] / scale[1], _STRONGEST) - _LASTING) / (_STRONGEST - _LASTING)
    accounts.fading[0] += max(math.log(excess), _SLOWEST_FADING)


@leaf
def price_of(accounts: Accounts, slots: Indices, groups: int, first_rank: float) -> float:
    """In first ranks, what an item's groups add to it. Bit i of `groups` stands for `slots[i]`."""
    price = 0.0
    for group in range(len(slots)):
        if groups >> group & 1:
            debt = accounts.steering[slots[group], OWN] + accounts.steering[slots[group], MARKET]
            price += _PRICE * max(debt, 0.0) / first_rank
    return price


@leaf
def book_groups(
    accounts: Accounts,
    slots: Indices,
    minimums: Vector,
    groups: Indices,
    plan: Vector,
    ranking: Indices,
    first_rank: float,
) -> float:
    """Enter one page, and return its exposure. `groups` is empty if no item is in any."""
    steering, sums, page = accounts.steering, accounts.sums, 0.0
    for rank in range(len(ranking)):
        page += plan[EXPOSURE, rank]
    for group in range(len(slots)):
        slot, due, given = slots[group], minimums[group] * page, 0.0
        for rank in range(len(ranking) if len(groups) else 0):
            if groups[int(plan[ITEM, ranking[rank]])] >> group & 1:
                given += plan[EXPOSURE, rank]
        before = steering[slot, OWN] + steering[slot, MARKET]
        after = max(before + due - given, -_MOST_AHEAD * first_rank)
        after = min(after, _HIGHEST_PRICE / _PRICE * first_rank)
        row = _row(sums, accounts.row_of, accounts.used, slot)
        sums[row, DESERVED] += due
        sums[row, NEW_DESERVED] += due
        sums[row, DELIVERED] += given
        sums[row, NEW_DELIVERED] += given
        sums[row, DEBT] += after - before
        sums[row, TOUCHED] = 1.0
        steering[slot, OWN] += after - before
    return page


@leaf
def _row(sums: Vector, row_of: NDArray[np.int32], used: Indices, slot: int) -> int:
    if row_of[slot] < 0:
        row_of[slot], sums[used[0], SLOT] = used[0], slot
        used[0] += 1
    return int(row_of[slot])
