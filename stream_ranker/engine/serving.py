"""The one compiled call that plans, chooses and books the pages of a batch.

It works on one buffer of 64-bit numbers, which `batch.py` fills. A request is a row of integers,
most of which say where in that buffer something of the request begins, or are `ABSENT`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.expohedron.floor import dot
from stream_ranker.expohedron.jit import kernel, leaf

from . import debts, ids, ledger, pages, planning, policies
from .debts import Accounts
from .market import FLOORS
from .planning import DUE, EXPOSURE, GAIN, ITEM, POINT, RELEVANCE, Owners
from .state import records
from .state.records import OWED

ABSENT = -1
# A request. Only a holdout has no LEDGER. ROWS is absent where the items have the first rows.
SEQUENCE, LEDGER, ROWS, GIVEN_PAGE, REMEMBERS = range(5)
# Its items. IDS is a place in the text, and PLAN is given for stored relevance.
COUNT, PLACES, SCORES, IDS, PLAN = range(5, 10)
# Their labels, which many have none of. OWNERS is given where providers count or are capped.
MERITS, SLOTS, OWNERS, PINS, NOBODY, GROUPS = range(10, 16)
FIELDS = 16

# What is noted of each rank for `details`, and the reasons why an item is not in its sorted place.
SHOWN, SORTED_ITEM, SCORE, SHARE, ITEM_OWED, PROVIDER_OWED, REASON = range(7)
NOTES = 7
REASONS = ("", "cap", "minimum_share", "provider", "fairness")
_UNMOVED, _BY_CAP, _BY_GROUP, _BY_PROVIDER, _BY_FAIRNESS = range(5)

_TOTALS = records.TOTALS_BYTES // 8


class Context(NamedTuple):
    """What all requests of a batch share."""

    shares: int  # as `planning` names them
    scale: tuple[float, float]
    providers: Accounts
    groups: Accounts
    group_slots: Indices
    minimums: Vector
    items: Vector
    shortfalls: Vector


@kernel
def serve_all(
    table: bytearray,
    ledgers: bytearray,
    data: bytearray,
    text: bytearray,
    context: Context,
    answers: NDArray[np.uint8],
    all_notes: Vector,
    relevance: Vector,
) -> tuple[int, float]:
    """Serve the requests in turn, and pack each one's ids by rank into `answers`.

    `ledgers` has three numbers for each query, and `text` the packed ids. `all_notes` has a row
    for each rank of each answer, and `relevance` an entry for each item, unless both are empty.
    Returns the bytes of `answers`, and the exposure that was booked toward minimum shares.
    """
    requests = np.frombuffer(table, np.int64).reshape(-1, FIELDS)
    floats, ints = np.frombuffer(data, np.float64), np.frombuffer(data, np.int64)
    heads, largest = np.frombuffer(ledgers, np.int64).reshape(-1, 3), 0
    for request in requests:
        largest = max(largest, request[COUNT])
    scratch, ranks = np.empty(planning.ROWS * largest), np.empty(largest, np.int64)
    starts, all_hashes = np.empty(largest + 1, np.int64), np.empty(largest, np.int64)
    answered, listed, booked = 0, 0, 0.0
    written = ids.write_head(answers, 0, len(requests))
    for request in requests:
        n, places = request[COUNT], floats[request[PLACES] :]
        count, hashes = int(places[policies.ANSWER_SIZE]), all_hashes[:n]
        ids.scan(text, request[IDS], starts, hashes)
        prepared = _plan(request, floats, ints, context.shares, scratch)
        plan, unmasked, _, owners = prepared
        ranking, notes = ranks[:count], all_notes[answered : answered + count]
        if request[LEDGER] == ABSENT:
            pages.complete(ranking, plan, unmasked, owners, int(places[policies.PAGE_SIZE]), False)
        else:
            book = _open_ledger(request, heads[request[LEDGER]], floats, ints, plan)
            booked += _serve(request, floats, ints, hashes, context, prepared, book, ranking, notes)
        if len(relevance):
            _note_sorting(request, floats, plan, unmasked, owners, ranking, notes)
            for item in range(n):
                relevance[listed + int(plan[ITEM, item])] = plan[RELEVANCE, item]
        for rank in range(count):
            ranking[rank] = int(plan[ITEM, ranking[rank]])
        written = ids.write_page(answers, written, text, starts, ranking)
        answered, listed = answered + count, listed + n
    return written, booked


@kernel
def _plan(
    request: Indices, floats: Vector, ints: Indices, shares: int, scratch: Vector
) -> tuple[Vector, int, float, Owners]:
    """The plan, its unmasked items and nDCG floor, and the providers if the cap binds."""
    n, places = request[COUNT], floats[request[PLACES] :]
    providers = _numbers(ints, request[OWNERS], n + request[PINS])
    if request[PLAN] != ABSENT:
        stored = floats[request[PLAN] :]
        plan, unmasked = stored[2 : 2 + planning.ROWS * n].reshape(planning.ROWS, n), int(stored[0])
        if places[policies.CAP] == 0:
            providers = providers[:0]
        owners = planning.number_owners(plan, unmasked, providers, request[NOBODY], places)
        return plan, unmasked, stored[1], planning.if_capped(owners)
    plan = scratch[: planning.ROWS * n].reshape(planning.ROWS, n)
    scores = floats[request[SCORES] : request[SCORES] + n]
    merits = floats[:0] if request[MERITS] == ABSENT else floats[request[MERITS] :]
    shares = planning.NO_SHARES if request[SLOTS] == ABSENT else shares
    with_point = request[LEDGER] != ABSENT and not _is_tilted(request)
    unmasked, floor, owners = planning.make_plan(
        scores, merits, providers, request[NOBODY], places, shares, with_point, plan
    )
    return plan, unmasked, floor, owners


@kernel
def _serve(
    request: Indices,
    floats: Vector,
    ints: Indices,
    hashes: Indices,
    context: Context,
    prepared: tuple[Vector, int, float, Owners],
    book: tuple[Vector, Vector, Indices],
    ranking: Indices,
    notes: Vector,
) -> float:
    """Choose one page, and enter it in every ledger."""
    (plan, unmasked, floor, owners), (totals, rows, own) = prepared, book
    n, places = request[COUNT], floats[request[PLACES] :]
    slots, groups = _numbers(ints, request[SLOTS], n), _numbers(ints, request[GROUPS], n)
    if n == 0 or plan[EXPOSURE, 0] == 0:
        pages.complete(ranking, plan, unmasked, owners, int(places[policies.PAGE_SIZE]), False)
        ledger.enter(totals, rows, own, plan, ranking, 0.0)
        return 0.0
    spend = 0.0
    if len(owners.of_item) and floor < 1:
        totals[records.NDCG_OWED] = max(totals[records.NDCG_OWED], -pages.MOST_UNSPENT)
        spend = pages.SPEND * max(-totals[records.NDCG_OWED] - pages.LEAST_UNSPENT, 0.0)
    is_chosen = request[GIVEN_PAGE] == ABSENT
    if is_chosen and _is_tilted(request):
        _tilt(context, slots, groups, plan, unmasked, max(floor - spend, 0.0))
    planned = dot(plan[GAIN], plan[POINT])
    if len(owners.of_item):
        planned = min(max(planned, floor), 1.0)

    wish = np.empty(unmasked)
    for item in range(unmasked):
        wish[item] = plan[POINT, item] + rows[own[item], OWED]
    cells = np.empty(unmasked, np.int64)
    level, shortfall = int(min(floor, 1.0) * FLOORS + 0.5), 0.0
    if request[REMEMBERS]:
        _recall(context.items, hashes, plan, rows, own, cells, wish)
        shortfall = context.shortfalls[level]
    if is_chosen:
        floors = (
            planned - spend,
            totals[records.NDCG_OWED],
            shortfall,
            places[policies.PAGE_FLOOR],
        )
        pages.choose_page(wish, plan, owners, int(places[policies.PAGE_SIZE]), floors, ranking)
    else:
        for rank in range(len(ranking)):
            ranking[rank] = ints[request[GIVEN_PAGE] + rank]
    if len(notes):
        _note_debts(context, slots, groups, plan, rows, own, ranking, notes)

    short = ledger.enter(totals, rows, own, plan, ranking, planned)
    if len(owners.of_item) or places[policies.PAGE_FLOOR] > 0:
        ledger.unplan(rows, own[:unmasked], pages.MOST_BLOCKED * plan[EXPOSURE, 0])
    if request[REMEMBERS]:
        context.shortfalls[level] = max(shortfall + short, -pages.MOST_CREDIT)
        for item in range(unmasked):
            context.items[cells[item], 1] += rows[own[item], OWED]
    if len(slots):
        debts.book_providers(context.providers, slots, plan, ranking, context.scale)
    if len(context.minimums) == 0:
        return 0.0
    return debts.book_groups(
        context.groups,
        context.group_slots,
        context.minimums,
        groups,
        plan,
        ranking,
        context.scale[1],
    )


@leaf
def _is_tilted(request: Indices) -> bool:
    """Whether its point depends on the ledgers."""
    return bool(request[SLOTS] != ABSENT or request[GROUPS] != ABSENT or request[OWNERS] != ABSENT)


@kernel
def _numbers(ints: Indices, start: int, count: int) -> Indices:
    return ints[:0] if start == ABSENT else ints[start : start + count]


@kernel
def _open_ledger(
    request: Indices, head: Indices, floats: Vector, ints: Indices, plan: Vector
) -> tuple[Vector, Vector, Indices]:
    """The query's totals and rows, and the row of each column of the plan, now marked as seen."""
    start, count, others = head[0], head[1], head[2]
    end = start + _TOTALS + 3 * count
    own = np.empty(plan.shape[1], np.int64)
    for column in range(len(own)):
        item = int(plan[ITEM, column])
        own[column] = row = item if request[ROWS] == ABSENT else ints[request[ROWS] + item]
        if row >= count - others:
            floats[end + row - (count - others)] = request[SEQUENCE]
    return floats[start : start + _TOTALS], floats[start + _TOTALS : end].reshape(count, 3), own


@kernel
def _tilt(
    context: Context, slots: Indices, groups: Indices, plan: Vector, unmasked: int, floor: float
) -> None:
    """Move the point toward the providers and groups that are short, as far as the floor allows."""
    wanted, tilt, is_priced = plan[DUE, :unmasked].copy(), 0.0, False
    if len(slots):
        tilt = debts.tilt_by_providers(context.providers, slots, plan, context.scale, wanted)
    for item in range(unmasked if len(groups) else 0):
        member = groups[int(plan[ITEM, item])]
        if member:
            price = debts.price_of(context.groups, context.group_slots, member, context.scale[1])
            wanted[item] += price * max(tilt, 1.0) * plan[EXPOSURE, 0]
            is_priced = is_priced or price > 0
    if len(slots) and tilt < debts.ROUNDING and not is_priced:
        floor = max(floor, min(dot(plan[GAIN], plan[DUE]), 1.0))
    planning.hold(plan, unmasked, wanted, floor)


@leaf
def _recall(
    memory: Vector,
    hashes: Indices,
    plan: Vector,
    rows: Vector,
    own: Indices,
    cells: Indices,
    wish: Vector,
) -> None:
    """Add to each wish a part of what other queries owe the item, and leave just that in its cell.

    An item that finds another in its cell takes it over: forgetting costs a little fairness, and
    nothing else.
    """
    most = pages.MOST_REMEMBERED * plan[EXPOSURE, 0]
    for item in range(len(wish)):
        key = hashes[int(plan[ITEM, item])]
        cells[item] = cell = key >> 20 & (len(memory) - 1)
        elsewhere = memory[cell, 1] - rows[own[item], OWED] if memory[cell, 0] == key else 0.0
        memory[cell, 0], memory[cell, 1] = key, min(max(elsewhere, -most), most)
        wish[item] += pages.OTHER_QUERIES * memory[cell, 1]


@leaf
def _note_debts(
    context: Context,
    slots: Indices,
    groups: Indices,
    plan: Vector,
    rows: Vector,
    own: Indices,
    ranking: Indices,
    notes: Vector,
) -> None:
    """What each item of the page was to get and was owed, and the likeliest reason if it moved."""
    for rank in range(len(ranking)):
        column, reason = ranking[rank], _BY_FAIRNESS
        item = int(plan[ITEM, column])
        notes[rank, SHARE], notes[rank, ITEM_OWED] = plan[POINT, column], rows[own[column], OWED]
        if len(slots):
            row = context.providers.steering[slots[item]]
            notes[rank, PROVIDER_OWED] = debt = row[debts.OWN] + row[debts.MARKET]
            if debt * (column - rank) > 0 and abs(debt) >= context.scale[1] / 2:
                reason = _BY_PROVIDER
        if len(groups) and rank < column:
            price = debts.price_of(context.groups, context.group_slots, groups[item], 1.0)
            reason = _BY_GROUP if price > 0 else reason
        notes[rank, REASON] = reason


@kernel
def _note_sorting(
    request: Indices,
    floats: Vector,
    plan: Vector,
    unmasked: int,
    owners: Owners,
    ranking: Indices,
    notes: Vector,
) -> None:
    """The page that plain sorting would have given, and so which items have moved at all."""
    plain, size = (
        np.empty(len(ranking), np.int64),
        int(floats[request[PLACES] + policies.PAGE_SIZE]),
    )
    pages.complete(plain, plan, unmasked, owners, size, False)
    for rank in range(len(ranking)):
        item = int(plan[ITEM, ranking[rank]])
        notes[rank, SHOWN], notes[rank, SORTED_ITEM] = item, plan[ITEM, plain[rank]]
        notes[rank, SCORE] = floats[request[SCORES] + item]
        if ranking[rank] == plain[rank]:
            notes[rank, REASON] = _UNMOVED if plain[rank] == rank else _BY_CAP
