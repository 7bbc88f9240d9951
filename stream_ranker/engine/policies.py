"""A policy as a request is served under it: its defaults filled in, and the places of its pages."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import TypeVar

import msgspec
import numpy as np

from stream_ranker.messages.errors import quoted
from stream_ranker.messages.notices import Concern, Notice
from stream_ranker.messages.policy import DEFAULT_MIN_NDCG, Policy

from .items import vector
from .scores import CODES

T = TypeVar("T")

MIN_NDCG, ALPHA, MAX_UNFAIRNESS = range(3)  # the ways to choose the trade-off
# How the kernels take a policy and its places. The exposure of each rank follows from RANKS on.
TRANSFORM, EQUAL, TRADE_OFF, LEVEL, CAP, PAGE_FLOOR, PAGE_SIZE, ANSWER_SIZE, RANKS = range(9)
_FAINTEST = 1e-30  # If pins leave no place with more attention, sums of it would not stay in range.
_MOST_PLACES = 10_000  # in all the shapes of page that a policy remembers


class Places(msgspec.Struct, gc=False, frozen=True):
    """The places that a request's items compete for. Pins take none of them.

    A *rank* counts these places from the most looked at, which on a grid is not the first.
    """

    packed: bytes  # for the kernels, with as many ranks as there are items
    size: int  # how many of the items are on the page
    count: int  # how many are in the answer, which may go on past the page
    ranks: list[int] | None  # of each place in turn; None unless the page is a grid
    by_place: list[float]  # the exposure of the whole page, with the pins' places

    def untransformed(self) -> "Places":
        """The same, for scores that are relevance already."""
        packed = vector(self.packed).copy()
        packed[TRANSFORM] = CODES["none"]
        return msgspec.structs.replace(self, packed=packed.tobytes())

    def arrange(self, ranked: Sequence[T], pins: Iterable[tuple[int, T]]) -> list[T]:
        """Entries in the order of their ranks become entries in the order of the answer."""
        page = list(ranked)
        if self.ranks:
            page[: self.size] = [ranked[rank] for rank in self.ranks]
        for place, entry in pins:
            page.insert(place - 1, entry)
        return page


class Terms:
    """A complete policy, in the form that the kernels take. A cap or page floor of 0 is none."""

    def __init__(self, policy: Policy, has_profile: bool) -> None:
        self.policy = policy
        self.transform = policy.score_transform or "none"
        self.cap = policy.max_per_provider or 0
        self.page_floor = float(policy.min_page_ndcg or 0.0)
        if policy.alpha is not None:
            self.trade_off, self.level = ALPHA, float(policy.alpha)
        elif policy.max_unfairness is not None:
            self.trade_off, self.level = MAX_UNFAIRNESS, float(policy.max_unfairness)
        else:
            floor = DEFAULT_MIN_NDCG if policy.min_ndcg is None else policy.min_ndcg
            self.trade_off, self.level = MIN_NDCG, float(floor)
        self.profile = policy.profile if has_profile else None
        self.notices: tuple[Notice, ...] = ()
        if policy.profile and not has_profile:
            text = f"the rules have no profile {quoted(policy.profile)}, so the default applies"
            self.notices = (Notice(Concern.UNKNOWN_PROFILE, text),)
        self._places: dict[tuple[int, int, tuple[int, ...]], Places] = {}
        self._remembered = 0

    def places(self, items: int, length: int, pinned: tuple[int, ...]) -> Places:
        """For so many items, beside pins at these places, counted from 1."""
        places = self._places.get((items, length, pinned))
        if places is None:
            self._remembered += items + len(pinned) + 10
            if self._remembered > _MOST_PLACES:
                self._places, self._remembered = {}, items
            places = self._places[items, length, pinned] = self._lay_out(items, length, pinned)
        return places

    def _lay_out(self, items: int, length: int, pinned: tuple[int, ...]) -> Places:
        total = items + len(pinned)
        whole, page = self.policy.exposure_per_rank(total), self.policy.page_size(total)
        free = np.delete(whole, [place - 1 for place in pinned])
        if free.max(initial=0.0) < _FAINTEST:
            free[:] = 0.0
        size = page - sum(place <= page for place in pinned)
        best_first = np.argsort(-free, kind="stable")
        is_grid = (np.diff(free) > 0).any()
        count = min(max(page, length), total) - len(pinned)
        equal, trade_off = self.policy.fairness == "demographic", (self.trade_off, self.level)
        head = CODES[self.transform], equal, *trade_off, self.cap, self.page_floor, size, count
        return Places(
            packed=np.append(head, free[best_first]).tobytes(),
            size=size,
            count=count,
            ranks=np.argsort(best_first[:size]).tolist() if is_grid else None,
            by_place=whole[:page].tolist(),
        )


@lru_cache(maxsize=64)
def terms_of(policy: Policy, has_profile: bool) -> Terms:
    """Shared by all engines, since they mostly serve the same few policies."""
    return Terms(policy, has_profile)
