"""What an impression asks, checked: its items, the policy that holds, and the places to fill."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
import numpy as np

from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.notices import Concern, Notice
from stream_ranker.messages.policy import Policy, ProviderFairness, Rulebook
from stream_ranker.messages.types import Impression, RelevanceUpdate

from .items import NO_PROVIDER, Columns, Providers, read_ids, read_items, vector
from .policies import Places, Terms, terms_of
from .scores import are_usual, far_score_notice, relevance_and_merit
from .state.records import StoredRelevance

Pins = list[tuple[int, str]]  # rank and id, by rank

BY_PROVIDER = ("meritocratic", "demographic")  # the kinds of fairness that read `provider`
_NO_PROVIDER = Notice(
    Concern.NO_PROVIDER,
    "provider fairness or a cap is on, but no item names a provider: if your field has another "
    "name, such as seller, pass --field provider=seller",
)
_MOST_TERMS = 64


class Request(msgspec.Struct, gc=False):
    """All that is known of an answer before any ledger is read. Serving it cannot be refused.

    Its `items` are neither excluded nor pinned. Their merits, if any, are complete.
    """

    items: Columns
    terms: Terms
    places: Places
    pins: Pins | None = None
    pinned_providers: list[str] | None = None  # they count against the cap
    notices: tuple[Notice, ...] = ()
    as_stored: bool = False  # it asks for the stored relevance, with nothing of its own

    def page(self, ranked: tuple[str, ...]) -> tuple[str, ...]:
        """The answer, from the ids in the order of the attention that they are to get."""
        if self.pins is None and self.places.ranks is None:
            return ranked
        return tuple(self.places.arrange(ranked, self.pins or ()))

    def possible_ids(self) -> list[str]:
        return self.items.ids + [item_id for _, item_id in self.pins or ()]


class Requests:
    """Reads impressions under one engine's settings and rules."""

    def __init__(
        self,
        policy: Policy,
        rules: Rulebook,
        limits: Limits,
        fairness: ProviderFairness,
        details: bool,
    ) -> None:
        self.policy = policy.overridden_by(rules.default)
        self.by_provider = fairness in BY_PROVIDER
        self._profiles, self._limits = rules.profiles, limits
        self._uncounted: Providers = "kept" if details else "ignored"
        self._with_groups = details or bool(rules.minimum_shares)
        self._terms: dict[tuple[Policy | None, Policy | None], Terms] = {}

    def read(self, impression: Impression, stored: StoredRelevance | None) -> Request | None:
        """None if there is nothing to rank. Raises `InvalidMessage`."""
        limits = self._limits
        # Beside `items`, a policy is part of the update.
        own = impression.policy if impression.items is None else None
        terms = self.terms(stored.policy if stored else None, own)
        length = 0 if impression.length is None else _count(impression.length, "length", limits)
        left_out: set[str] = set()
        if impression.exclude is not None:
            left_out.update(_ids(impression.exclude, "exclude", limits))
        pins = _pins(impression.pinned, left_out, limits) if impression.pinned else None

        counted = self.by_provider or terms.cap > 0
        if impression.candidates is not None:
            providers = "checked" if counted else self._uncounted
            offered = read_items(
                impression.candidates, limits, "candidates", providers, self._with_groups
            )
            stored = None
        elif stored is not None and not stored.policy_only:
            offered = stored.columns()
        else:
            return None

        if pins is None:
            items = offered.without(left_out) if left_out else offered
            request = Request(items, terms, terms.places(len(items.ids), length, ()))
        else:
            request = _with_pins(offered, terms, length, left_out, pins)
        request.as_stored = stored is not None and not (own or length or left_out or pins)
        request.notices = terms.notices
        if counted and offered.ids and offered.providers is None:
            request.notices += (_NO_PROVIDER,)
        if not are_usual(request.items):
            self._weigh(request, stored)
        return request

    def terms(self, stored: Policy | None, own: Policy | None) -> Terms:
        """Later ones win: flags, the rules' default, the query's, its profile, the request's."""
        terms = self._terms.get((stored, own))
        if terms is None:
            name = self.policy.overridden_by(stored).overridden_by(own).profile
            profile = None if name is None else self._profiles.get(name)
            policy = self.policy.overridden_by(stored).overridden_by(profile).overridden_by(own)
            if len(self._terms) >= _MOST_TERMS:
                self._terms.clear()
            terms = self._terms[stored, own] = terms_of(policy, profile is not None)
        return terms

    def _weigh(self, request: Request, stored: StoredRelevance | None) -> None:
        """Check unusual scores, and complete the merits."""
        items = request.items
        notice = far_score_notice(items)
        if notice:
            request.notices += (notice,)
        try:
            _, merit = relevance_and_merit(items, request.terms.transform)
        except InvalidMessage:
            if stored is None:
                raise
            # These were accepted as a whole, and perhaps under another transform.
            whole = relevance_and_merit(stored.columns(), stored.accepted_with)
            kept = np.isin(np.array(stored.ids, object), np.array(items.ids, object))
            relevance, merit = whole[0][kept], whole[1][kept]
            relevance[vector(items.scores) == -np.inf] = -np.inf
            items = msgspec.structs.replace(items, scores=relevance.tobytes())
            request.places = request.places.untransformed()
        merits = None if items.merits is None else merit.tobytes()
        request.items = msgspec.structs.replace(items, merits=merits)


def _with_pins(
    offered: Columns, terms: Terms, length: int, excluded: set[str], pins: Pins
) -> Request:
    depth = terms.policy.depth
    rank, item_id = pins[-1]
    if isinstance(depth, int) and rank > max(depth, length):
        raise _invalid(
            f"pinned puts {quoted(item_id)} at rank {rank}, but the answer ends at rank "
            f"{max(depth, length)}: raise length or the depth"
        )
    items = offered.without(excluded.union(item_id for _, item_id in pins))
    # Pins move up where there are too few items to reach their ranks.
    first = len(items.ids) + 1
    pins = [(min(rank, first + index), item_id) for index, (rank, item_id) in enumerate(pins)]
    places = terms.places(len(items.ids), length, tuple(rank for rank, _ in pins))
    request = Request(items, terms, places, pins)
    if terms.cap and offered.providers:
        owners = dict(zip(offered.ids, offered.providers, strict=True))
        on_page = (item_id for rank, item_id in pins if rank <= len(places.by_place))
        request.pinned_providers = [owners.get(item_id, NO_PROVIDER) for item_id in on_page]
    return request


def is_plain(impression: Impression) -> bool:
    """Whether it asks for the next page of the stored relevance, and no more."""
    return (
        impression.candidates is None
        and impression.items is None
        and impression.exclude is None
        and impression.pinned is None
        and impression.policy is None
        and impression.length is None
        and impression.remove is None
        and not impression.holdout
    )


def update_in(impression: Impression) -> RelevanceUpdate | None:
    """The lasting update that an impression carries, if any."""
    if impression.items is None and not impression.remove:
        return None
    if impression.candidates is not None:
        lasting = "remove" if impression.items is None else "items"
        raise _invalid(
            f"candidates and {lasting} cannot go together: candidates are ranked this once, "
            f"and {lasting} changes the stored query"
        )
    if impression.items is None and impression.mode != "merge":
        raise _invalid('remove needs "mode": "merge"')
    policy = None if impression.items is None else impression.policy
    return RelevanceUpdate(
        None, impression.items, impression.mode, impression.remove, impression.version, policy
    )


def _ids(values: Iterable[Any], field: str, limits: Limits) -> list[str]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise _invalid(f"{field} must be a list of ids")
    limits.check_count(len(values := list(values)), f"ids in {field}")
    return read_ids(values, limits, f"an id in {field}")


def _pins(pinned: object, excluded: set[str], limits: Limits) -> list[tuple[int, str]]:
    if not isinstance(pinned, Mapping):
        raise _invalid("pinned must map ids to ranks")
    by_rank: dict[int, str] = {}
    for item, given in zip(_ids(pinned, "pinned", limits), pinned.values(), strict=True):
        if item in excluded:
            raise _invalid(f"item {quoted(item)} is in both pinned and exclude")
        rank = _count(given, f"the rank of {quoted(item)} in pinned", limits)
        if (other := by_rank.setdefault(rank, item)) != item:
            raise _invalid(f"pinned puts both {quoted(other)} and {quoted(item)} at rank {rank}")
    if len(set(by_rank.values())) < len(pinned):  # as 7 and "7", from Python
        raise InvalidMessage(Reason.DUPLICATE_ID, "pinned names one item twice")
    return sorted(by_rank.items())


def _count(value: object, field: str, limits: Limits) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise _invalid(f"{field} must be a whole number from 1, not {quoted(value)}")
    if value > limits.max_items:
        cause = f"{field} exceeds max_items ({limits.max_items})"
        raise InvalidMessage(Reason.LIMIT_EXCEEDED, cause)
    return int(value)


def _invalid(cause: str) -> InvalidMessage:
    return InvalidMessage(Reason.INVALID_FIELD, cause)
