"""The two ways to choose a page for a plan.

Relevance that lasts is served as the paper does: its point is written as a mix of rankings, which
a balanced word puts in order. That is exact, and costs almost nothing a page.

All else follows one rule. Each item has a *wish*: its exposure at the point, plus what it is owed.
Sorting by wish repays the most. If that page is too poor, relevance pulls on the wishes just hard
enough.
"""

import math
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from stream_ranker import expohedron
from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.expohedron.jit import kernel, leaf
from stream_ranker.expohedron.sorting import sort_together

from .ledger import enter_word, is_settled
from .planning import EXPOSURE, GAIN, ITEM, POINT, Owners
from .request import Request
from .state.records import Progress

Scratch = tuple[Indices, Vector, Indices, Vector]  # the items in contention, and room to sort them

# The rule.
OTHER_QUERIES = 0.5  # of what they owe an item: it may never be asked for under them again
MOST_REMEMBERED = 1.0  # first ranks of that; more would only swell this query's own debt
MOST_BLOCKED = 2.0  # first ranks of debt that are kept where a cap or a page floor blocks the rest
_SLACK = 0.0125  # how far a page's nDCG may fall below the point's before relevance pulls
# The pull is at most a first rank, so that a larger debt is repaid even at the cost of one poor
# page. But as the requests that ask for a floor fall short of it together, their pages must make
# up a part of that shortfall, and beyond some size no debt excuses a poor page. A stronger pull
# would not do: debts grow to match it, and then break through on pages of another shape.
_MAKE_UP, _TOLERATED = 0.1, 0.5
MOST_CREDIT = 2.0  # of nDCG, that a floor's better pages can leave for later ones to spend
# A cap keeps pages from the point, and often above its floor. What a query has so left unspent of
# its nDCG, between the last two, lowers its floors by this part of it.
SPEND, LEAST_UNSPENT, MOST_UNSPENT = 0.05, 0.25, 2.5
_HALVINGS, _DOUBLINGS = 5, 30
_LONGEST_PRUNED_PAGE = 32
_IDEAL = 1 - 1e-12

# The word.
_ENTRIES = 2**24  # A word is entered from here to twice this. A lower position counts repayments.
# After a change, the rule serves for long enough to show each item once, and then until no item is
# owed or overpaid by more than some first ranks. What cannot be repaid has to wait.
_SHORTEST_REPAYMENT, _LONGEST_REPAYMENT, _SETTLED = 4, 100, 0.7
_PAGES_BETWEEN_LOOKS = 4  # since a look at the ledger ends the batch
# Items times places. Past this a mix takes tens of milliseconds to find, while callers wait.
_LARGEST_MIX = 50_000
_FEWEST_LETTERS, _MOST_LETTERS = 32, 256  # drawn ahead; most queries are asked seldom
_CACHED_PAGE = 128  # longer pages cost more to keep than to build
_GOLDEN = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio: its multiples spread evenly


@kernel
def choose_page(
    wish: Vector,
    plan: Vector,
    owners: Owners,
    page: int,
    floors: tuple[float, float, float, float],
    ranking: Indices,
) -> None:
    """Fill `ranking` with columns of the plan, the best rank first. `wish` has the unmasked ones.

    `floors` are the point's nDCG, what the query's earlier pages fell short of theirs, the same for
    all requests of this floor, and the floor that no page may break.
    """
    n, (planned, behind, shortfall, lowest) = len(wish), floors
    gain, exposure = plan[GAIN], plan[EXPOSURE]
    order = np.arange(n) if len(owners.of_item) else _contenders(wish, exposure)
    scratch = (order, np.empty(len(order)), np.empty(n, np.int64), np.empty(n))
    make_up = min(max(_MAKE_UP * shortfall, 0.0), _SLACK)
    lowest = _IDEAL if planned >= _IDEAL else min(lowest, _IDEAL)
    floor = min(max(planned - _SLACK + max(behind, make_up), lowest), _IDEAL)
    if len(owners.of_item):  # what a cap blocks is no debt that a poor page could repay
        lowest = floor
    elif shortfall > _TOLERATED:
        lowest = max(lowest, planned)

    if _sort(wish, gain, 0.0, exposure, owners, ranking, scratch) < floor:
        strongest = exposure[0] / gain[0]
        ndcg = -math.inf
        if lowest < _IDEAL:
            ndcg = _search(wish, gain, 0.0, strongest, floor, exposure, owners, ranking, scratch)
            for _ in range(_DOUBLINGS):
                if ndcg >= lowest:
                    break
                weak, strongest = strongest, 2 * strongest
                ndcg = _sort(wish, gain, strongest, exposure, owners, ranking, scratch)
                if ndcg >= lowest:
                    _search(wish, gain, weak, strongest, lowest, exposure, owners, ranking, scratch)
        if ndcg < lowest:  # Only tied items may trade places. They stay in the order of wish.
            _sort(gain, gain, 0.0, exposure, owners, ranking, scratch)
    complete(ranking, plan, n, owners, page, True)


@kernel
def _contenders(wish: Vector, exposure: Vector) -> Indices:
    """Those that some pull could bring into view: few better items wish for as much as they do."""
    n, seen = len(wish), 0
    while seen < n and exposure[seen] > 0:
        seen += 1
    if seen > _LONGEST_PRUNED_PAGE:
        return np.arange(n)
    highest, items, count = np.full(seen, -math.inf), np.empty(n, np.int64), 0
    for item in range(n):
        if wish[item] > highest[seen - 1]:
            rank = seen - 1
            while rank > 0 and highest[rank - 1] < wish[item]:
                highest[rank] = highest[rank - 1]
                rank -= 1
            highest[rank], items[count] = wish[item], item
            count += 1
    return items[:count]


@leaf
def _search(
    wish: Vector,
    gain: Vector,
    low: float,
    high: float,
    floor: float,
    exposure: Vector,
    owners: Owners,
    ranking: Indices,
    scratch: Scratch,
) -> float:
    """Sort with about the least pull between these two that reaches the floor, or else the most."""
    for _ in range(_HALVINGS):
        pull = (low + high) / 2
        if _sort(wish, gain, pull, exposure, owners, ranking, scratch) >= floor:
            high = pull
        else:
            low = pull
    return _sort(wish, gain, high, exposure, owners, ranking, scratch)


@leaf
def _sort(
    wish: Vector,
    gain: Vector,
    pull: float,
    exposure: Vector,
    owners: Owners,
    ranking: Indices,
    scratch: Scratch,
) -> float:
    """Fill the ranks that are seen by wish + pull · gain, within the cap. Returns the nDCG."""
    order, keys, taken, spare_keys = scratch
    for rank in range(len(order)):
        keys[rank] = wish[order[rank]] + pull * gain[order[rank]]
    sort_together(keys, order, spare_keys, taken)
    for owner in owners.of_item:
        taken[owner] = 0
    rank, spare, ndcg = 0, owners.spare, 0.0
    for item in order:
        if exposure[rank] == 0:
            break
        if len(owners.of_item):
            owner = owners.of_item[item]
            if taken[owner] >= owners.room[owner]:
                if spare == 0:
                    continue
                spare -= 1
            taken[owner] += 1
        ranking[rank] = item
        ndcg += gain[item] * exposure[rank]
        rank += 1
    return ndcg


@kernel
def complete(
    ranking: Indices, plan: Vector, unmasked: int, owners: Owners, page: int, chosen: bool
) -> None:
    """Fill by relevance what is left of `ranking`: all of it, unless its seen ranks are `chosen`.

    The cap holds to the end of the page. Ranks of equal exposure are put in order of relevance.
    """
    n, exposure, capped = plan.shape[1], plan[EXPOSURE], len(owners.of_item) > 0
    placed, taken = np.zeros(n, np.bool_), np.zeros(len(owners.room), np.int64)
    filled, spare = 0, owners.spare
    while chosen and filled < unmasked and exposure[filled] > 0:
        item, rank = ranking[filled], filled
        placed[item] = True
        if capped:
            owner = owners.of_item[item]
            spare -= int(taken[owner] >= owners.room[owner])
            taken[owner] += 1
        while rank > 0 and exposure[rank - 1] == exposure[filled] and ranking[rank - 1] > item:
            ranking[rank] = ranking[rank - 1]
            rank -= 1
        ranking[rank] = item
        filled += 1
    for item in range(unmasked if capped else 0):
        if filled >= page:
            break
        owner = owners.of_item[item]
        is_over = taken[owner] >= owners.room[owner]
        if not placed[item] and (spare > 0 or not is_over):
            ranking[filled], placed[item] = item, True
            taken[owner] += 1
            filled, spare = filled + 1, spare - int(is_over)
    for item in range(n):
        if filled == len(ranking):
            break
        if not placed[item]:
            ranking[filled] = item
            filled += 1


def begin(progress: Progress, checksum: int, seed: int) -> None:
    """Start on another plan than the one that was being served."""
    progress.goal_checksum, progress.mix_checksum, progress.position = checksum, None, 0
    if progress.sequence == 0:  # there is nothing to repay
        _enter_word(progress, seed)


def is_in_word(progress: Progress) -> bool:
    return progress.position >= _ENTRIES


def start_word(request: Request, plan: Vector, progress: Progress) -> "Word | None":
    """None if the position is in another mix, as of a release that decomposes differently."""
    word = Word(request, plan, progress)
    if progress.mix_checksum in (None, word.checksum):
        progress.mix_checksum = word.checksum
        return word
    progress.mix_checksum, progress.position = None, 0
    return None


def may_have_word(request: Request) -> bool:
    return 0 < len(request.items.ids) * request.places.size <= _LARGEST_MIX


def may_be_repaid(progress: Progress, request: Request) -> bool:
    """Whether it is time to look at the ledger, and perhaps to go over to the word."""
    least = _SHORTEST_REPAYMENT + len(request.items.ids) // max(request.places.count, 1)
    beyond = progress.position - least
    return beyond >= 0 and beyond % _PAGES_BETWEEN_LOOKS == 0


def end_repaying(progress: Progress, plan: Vector, seed: int) -> bool:
    """Enter the word if the repaying has done its work. The ledger must be up to date."""
    count = plan.shape[1]
    is_done = progress.position >= _LONGEST_REPAYMENT + count or is_settled(
        progress.rows, count, _SETTLED * plan[EXPOSURE, 0]
    )
    if is_done:
        _enter_word(progress, seed)
    return is_done


def _enter_word(progress: Progress, seed: int) -> None:
    """Anywhere but at its start, or all words that are cut short would favour the same items."""
    mixed = seed * _GOLDEN % 2**64
    mixed = ((mixed ^ mixed >> 32) + progress.sequence) * _GOLDEN % 2**64
    progress.position = _ENTRIES + (mixed >> 40)


class Word:
    """Serves pages at once, and enters them in the ledger at the next `flush`."""

    __slots__ = (
        "_cursor",
        "_entered",
        "_ids",
        "_items",
        "_letters",
        "_mix",
        "_pages",
        "_plan",
        "_progress",
        "_request",
        "checksum",
    )

    def __init__(self, request: Request, plan: Vector, progress: Progress) -> None:
        self._request, self._plan, self._progress = request, plan, progress
        self._items = plan[ITEM].astype(np.int64)
        self._ids = [request.items.ids[item] for item in self._items.tolist()]
        self._mix = mix = expohedron.decompose(
            plan[POINT], plan[GAIN], plan[EXPOSURE], length=request.places.count
        )
        self.checksum = crc32(mix.rankings.data, crc32(mix.weights.data))
        self._pages: list[tuple[str, ...]] = [()] * len(mix.weights)
        self._letters = memoryview(b"")
        self._cursor = self._entered = 0

    @property
    def size(self) -> int:
        """Bytes held once all pages are built."""
        count = self._request.places.count
        page = 48 + 8 * count if count <= _CACHED_PAGE else 8
        return (
            2_000 + self._mix.rankings.nbytes + 16 * len(self._ids) + len(self._pages) * (8 + page)
        )

    def next_page(self) -> tuple[str, ...]:
        if self._cursor == len(self._letters):
            self._draw_letters()
        letter = self._letters[self._cursor]
        self._cursor += 1
        self._progress.sequence += 1
        return self._pages[letter] or self._build_page(letter)

    def next_ranking(self) -> NDArray[np.int32]:
        """The next page as columns of the plan, for a caller that enters it in the ledger."""
        if self._cursor == len(self._letters):
            self._draw_letters()
        self._cursor = self._entered = self._cursor + 1
        self._progress.position += 1
        ranking: NDArray[np.int32] = self._mix.rankings[self._letters[self._cursor - 1]]
        return ranking

    def flush(self) -> None:
        if self._entered < self._cursor:
            progress = self._progress
            letters = self._letters.obj[self._entered : self._cursor]  # type: ignore[index]
            enter_word(
                progress.totals, progress.rows, self._items, self._plan, self._mix.rankings, letters
            )
            progress.position += self._cursor - self._entered
            self._entered = self._cursor

    def _draw_letters(self) -> None:
        self.flush()
        count = min(max(2 * len(self._letters), _FEWEST_LETTERS), _MOST_LETTERS)
        position = self._progress.position
        self._letters = expohedron.balanced_word(self._mix.weights, position, count).data
        self._cursor = self._entered = 0

    def _build_page(self, letter: int) -> tuple[str, ...]:
        ids = self._ids
        page = self._request.page(tuple([ids[at] for at in self._mix.rankings[letter].tolist()]))
        if len(page) <= _CACHED_PAGE:
            self._pages[letter] = page
        return page
