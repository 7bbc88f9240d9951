"""The kernels that plan one request: what each item deserves, and the exposure chosen for it.

A *plan* is one array, since each argument of a kernel costs a check. Its columns are the items
from the most relevant down, with the masked ones last. Masked items take no part in the sharing:
they only fill the ranks that are left.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_ranker.expohedron import path
from stream_ranker.expohedron.arrays import Flags, Indices, Vector
from stream_ranker.expohedron.floor import dot, gains, hold_floor
from stream_ranker.expohedron.jit import kernel, leaf
from stream_ranker.expohedron.sorting import descending
from stream_ranker.expohedron.target import share_by_merit

from . import policies
from .policies import ALPHA, MIN_NDCG
from .scores import to_relevance

# ITEM is the position in the request. TARGET is an item's own fair share, and DUE its part of its
# provider's. GAIN is scaled so that gain · exposure is the nDCG. EXPOSURE is of the ranks.
ITEM, RELEVANCE, TARGET, DUE, POINT, GAIN, EXPOSURE = range(7)
ROWS = 7

# What a provider deserves: nothing, its items' merit, the same as any other, or each item is one.
NO_SHARES, BY_MERIT, EQUALLY, BY_ITEM = range(4)
_UNBOUND = -1  # in place of `spare`, where every provider has room for all its items


class Owners(NamedTuple):
    """The providers of a plan's items, numbered from 0. It is empty where they do not count."""

    of_item: Indices
    room: Indices  # how many items each may have on the page
    spare: int  # how many more the page needs to be full


@kernel
def make_plan(
    scores: Vector,
    merits: Vector,
    providers: Indices,
    nobody: int,
    places: Vector,
    shares: int,
    with_point: bool,
    plan: Vector,
) -> tuple[int, float, Owners]:
    """Fill `plan`. Returns its unmasked items, its nDCG floor, and the providers if the cap binds.

    `merits` is empty where they are the relevance, and `providers` where none counts.
    """
    unmasked = _rank_items(scores, int(places[policies.TRANSFORM]), places[policies.RANKS :], plan)
    if places[policies.CAP] > 0 and len(providers) and unmasked < places[policies.PAGE_SIZE]:
        _cap_masked(plan, unmasked, providers, nobody, places[policies.CAP])
    owners = number_owners(plan, unmasked, providers, nobody, places)
    capped, floor = if_capped(owners), places[policies.LEVEL]
    if len(scores) == 0 or plan[EXPOSURE, 0] == 0:  # there is nothing to share
        for item in range(len(scores)):
            plan[TARGET, item] = plan[DUE, item] = plan[POINT, item] = plan[GAIN, item] = 0.0
        return unmasked, floor, capped
    by_provider = shares in (BY_MERIT, EQUALLY)
    equal, trade_off = places[policies.EQUAL] > 0, int(places[policies.TRADE_OFF])
    _set_targets(plan, unmasked, merits, equal, owners if by_provider else capped, shares)
    if trade_off != MIN_NDCG:
        floor = _walk_front(plan, unmasked, trade_off, floor)
    if with_point and (trade_off == MIN_NDCG or len(capped.of_item)):
        hold(plan, unmasked, plan[DUE, :unmasked], floor)
    return unmasked, floor, capped


@kernel
def _rank_items(scores: Vector, transform: int, exposure: Vector, plan: Vector) -> int:
    """Fill ITEM, RELEVANCE and EXPOSURE, and return how many items are not masked."""
    n, unmasked = len(scores), 0
    relevance = np.empty(n)
    to_relevance(scores, transform, relevance)
    for item in range(n):
        if scores[item] > -math.inf:
            unmasked += 1
        else:
            relevance[item] = -1.0
    order = descending(relevance)
    for rank in range(n):
        plan[ITEM, rank], plan[RELEVANCE, rank] = order[rank], max(relevance[order[rank]], 0.0)
        plan[EXPOSURE, rank] = exposure[rank]
    return unmasked if unmasked > 0 else n  # if all are masked, they tie


@leaf
def _cap_masked(plan: Vector, unmasked: int, providers: Indices, nobody: int, cap: float) -> None:
    """Where masked items have to fill the page, bring forward those that the cap allows."""
    n, filled = plan.shape[1], unmasked
    for column in range(unmasked, n):
        provider, shown = providers[int(plan[ITEM, column])], 0
        for earlier in range(filled):
            shown += int(providers[int(plan[ITEM, earlier])] == provider)
        for pin in range(n, len(providers)):
            shown += int(providers[pin] == provider)
        if shown < cap or provider == nobody:
            plan[ITEM, filled], plan[ITEM, column] = plan[ITEM, column], plan[ITEM, filled]
            filled += 1


@kernel
def number_owners(
    plan: Vector, unmasked: int, providers: Indices, nobody: int, places: Vector
) -> Owners:
    """`providers` has any number for each item, and then one for each pin on the page.

    `nobody` is the number of the items that name no provider, which no cap concerns.
    """
    if len(providers) == 0:
        return Owners(providers, providers, len(providers))
    cap, page, size = int(places[policies.CAP]), int(places[policies.PAGE_SIZE]), 4
    while size < 2 * len(providers):
        size *= 2
    keys, numbers = np.empty(size, np.int64), np.full(size, -1, np.int64)
    of_item, room = np.empty(unmasked, np.int64), np.empty(len(providers), np.int64)
    n, count = plan.shape[1], 0
    for at in range(unmasked + len(providers) - n):
        key = providers[int(plan[ITEM, at]) if at < unmasked else n + at - unmasked]
        cell = key & (size - 1)
        while numbers[cell] >= 0 and keys[cell] != key:
            cell = (cell + 1) & (size - 1)
        is_capped = cap > 0 and key != nobody
        if numbers[cell] < 0:
            keys[cell], numbers[cell], room[count] = key, count, cap if is_capped else n
            count += 1
        if at < unmasked:
            of_item[at] = numbers[cell]
        elif is_capped:
            room[numbers[cell]] = max(room[numbers[cell]] - 1, 0)

    taken, fitting = np.zeros(count, np.int64), 0
    for owner in of_item:
        taken[owner] += 1
        fitting += int(taken[owner] <= room[owner])
    spare = _UNBOUND if fitting == unmasked else max(min(page, unmasked) - fitting, 0)
    return Owners(of_item, room[:count], spare)


@kernel
def if_capped(owners: Owners) -> Owners:
    """Empty unless some provider has more items than room."""
    count = 0 if owners.spare == _UNBOUND else len(owners.of_item)
    return Owners(owners.of_item[:count], owners.room, max(owners.spare, 0))


@kernel
def _best_allowed(owners: Owners, most: int, chosen: Indices) -> int:
    """Fill `chosen` with each provider's best items, up to `most` and its room. Returns how many.

    Their beginning is the best page that the cap allows.
    """
    taken, spare, count = np.zeros(len(owners.room), np.int64), owners.spare, 0
    for item in range(len(owners.of_item)):
        owner = owners.of_item[item]
        if taken[owner] >= min(owners.room[owner], most):
            if spare <= 0 or taken[owner] >= most:
                continue
            spare -= 1
        taken[owner] += 1
        chosen[count] = item
        count += 1
    return count


@kernel
def _set_targets(
    plan: Vector, unmasked: int, merits: Vector, equal: bool, owners: Owners, shares: int
) -> None:
    """Fill TARGET, DUE and GAIN."""
    n, exposure = plan.shape[1], plan[EXPOSURE, :unmasked]
    for rank in range(unmasked, n):
        plan[TARGET, rank] = plan[DUE, rank] = plan[POINT, rank] = plan[EXPOSURE, rank]
        plan[GAIN, rank] = 0.0
    merit, gain = np.empty(unmasked), gains(plan[RELEVANCE, :unmasked], exposure)
    for rank in range(unmasked):
        merit[rank] = merits[int(plan[ITEM, rank])] if len(merits) else plan[RELEVANCE, rank]
        plan[GAIN, rank] = gain[rank]
    # Merit never falls with relevance, but ties in relevance may differ in it.
    order = descending(merit) if len(merits) else np.arange(unmasked)
    share_by_merit(merit, order, exposure, equal, plan[TARGET])
    if len(owners.of_item):
        _set_dues(plan, merit, order, equal and shares == NO_SHARES, owners, shares)
    elif equal and shares == BY_ITEM:
        share_by_merit(merit, order, exposure, not equal, plan[DUE])
    else:
        for rank in range(unmasked):
            plan[DUE, rank] = plan[TARGET, rank]


@kernel
def _set_dues(
    plan: Vector, merit: Vector, order: Indices, equal: bool, owners: Owners, shares: int
) -> None:
    """Only the items that a provider could show count for it, so junk listings earn nothing."""
    n, seen, page = len(merit), 0, 0.0
    for rank in range(n):
        seen += int(plan[EXPOSURE, rank] > 0)
        page += plan[EXPOSURE, rank]
    counted = np.empty(n, np.int64)
    count = _best_allowed(owners, seen if shares in (BY_MERIT, EQUALLY) else n, counted)
    ideal = 0.0
    for rank in range(min(seen, count)):
        ideal += plan[GAIN, counted[rank]] * plan[EXPOSURE, rank]
    counts, kept = np.zeros(n, np.bool_), 0
    for rank in range(count):
        counts[counted[rank]] = True
    for item in order:
        if counts[item]:
            counted[kept] = item
            kept += 1
    share = np.zeros(n)
    share_by_merit(merit, counted[:count], plan[EXPOSURE], equal, share)

    _divide(plan, share, counts, owners, page if shares == EQUALLY else 0.0)
    if 0 < ideal < 1 - 1e-12:  # nDCG is relative to the best page that the cap allows
        for item in range(n):
            plan[GAIN, item] /= ideal


@kernel
def _divide(plan: Vector, share: Vector, counts: Flags, owners: Owners, equally: float) -> None:
    """Divide what each provider has earned, or its equal part of a page, among all its items.

    The items that count set the rate. Where there are more, the same amount comes off each until
    the sum is right. So near-equal items take turns, while junk cannot thin out the good ones.
    """
    n, of_item, providers = len(share), owners.of_item, 0
    sums = np.zeros((5, len(owners.room)))
    earned, counted, level, above, total = sums[0], sums[1], sums[2], sums[3], sums[4]
    for item in range(n):
        providers += int(above[of_item[item]] == 0)
        above[of_item[item]] += 1
        earned[of_item[item]] += share[item]
    has_more = False
    for item in range(n):
        if counts[item] or providers == 1:
            counted[of_item[item]] += plan[TARGET, item]
        else:
            has_more = True
    for owner in range(len(earned) if equally else 0):
        earned[owner] = equally / providers
    for item in range(n):
        owner = of_item[item]
        part = plan[TARGET, item] / counted[owner] if counted[owner] > 0 else 1 / above[owner]
        plan[DUE, item] = part * earned[owner]

    before = -1
    while has_more:
        above[:], total[:], left = 0.0, 0.0, 0
        for item in range(n):
            if plan[DUE, item] > level[of_item[item]]:
                above[of_item[item]] += 1
                total[of_item[item]] += plan[DUE, item]
                left += 1
        for owner in range(len(earned)):
            level[owner] = max(level[owner], (total[owner] - earned[owner]) / max(above[owner], 1))
        has_more, before = left != before, left
    for item in range(n):
        plan[DUE, item] = max(plan[DUE, item] - level[of_item[item]], 0.0)


@kernel
def _walk_front(plan: Vector, unmasked: int, trade_off: int, level: float) -> float:
    """Fill POINT from the Pareto front, and return its nDCG: the floor, if the point is moved."""
    exposure, gain = plan[EXPOSURE, :unmasked], plan[GAIN, :unmasked]
    lined_up, items, scale, _, _ = path.line_up(
        plan[RELEVANCE, :unmasked], plan[TARGET, :unmasked], exposure
    )
    splits, spreads = path.split_ranks(items)
    curve = path.breakpoints(items, splits, spreads)
    if trade_off == ALPHA:
        pull = math.inf if level == 1 else level / (2 * (1 - level)) * scale
    else:
        pull = path.pull_for_unfairness(curve, level)
    point = path.point_at(items, lined_up, splits, min(pull, curve[0, -1]))
    for rank in range(unmasked):
        plan[POINT, rank] = point[rank]
    return dot(gain, point) / dot(gain, exposure)


@kernel
def hold(plan: Vector, unmasked: int, wanted: Vector, floor: float) -> None:
    """Fill POINT with the exposure nearest to `wanted` whose nDCG is at least `floor`."""
    exposure, gain = plan[EXPOSURE, :unmasked], plan[GAIN, :unmasked]
    uncapped = dot(gain, exposure)
    if uncapped > 1 + 1e-12:
        gain, floor = gain.copy(), floor / uncapped
        for rank in range(unmasked):
            gain[rank] /= uncapped
    point = hold_floor(wanted, gain, exposure, floor)
    for rank in range(unmasked):
        plan[POINT, rank] = point[rank]
