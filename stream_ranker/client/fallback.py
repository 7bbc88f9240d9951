"""The page to show when no worker gives one. The client and the gateway both make it here."""

import math
from collections import Counter
from typing import NamedTuple

from stream_ranker.messages.policy import Policy
from stream_ranker.messages.types import Impression, Item


class _Candidate(NamedTuple):
    id: str
    score: float  # NaN if it has none
    provider: str | None


def fallback_page(impression: Impression, policy: Policy, *, by_score: bool) -> list[str]:
    """The impression's own items, sorted by score or else as listed, and masked ones last.

    It has the impression's exclusions and pins, and obeys the `policy`'s page size and cap.
    With no page size it has every item, since `length` never cuts a page short.
    The impression need not be one that a worker would accept.
    """
    candidates = _candidates(impression)
    excluded = {str(item) for item in impression.exclude or ()}
    pins = {item: rank for item, rank in (impression.pinned or {}).items() if item not in excluded}
    free = [each for each in candidates.values() if each.id not in excluded and each.id not in pins]
    masked = [each for each in free if each.score == -math.inf]
    order = [each for each in free if each.score != -math.inf]
    if by_score:
        sign = 1 if policy.score_transform == "reverse" else -1
        order.sort(key=lambda each: math.inf if math.isnan(each.score) else sign * each.score)

    depth = policy.depth if isinstance(policy.depth, int) else len(free) + len(pins)
    if policy.max_per_provider:
        on_page = [item for item, rank in pins.items() if rank <= depth]
        shown = Counter(candidates[item].provider for item in on_page if item in candidates)
        order = _capped(order, depth - len(on_page), policy.max_per_provider, shown)
    page = [each.id for each in order + masked]
    for item in sorted(pins, key=pins.__getitem__):
        page.insert(min(max(pins[item] - 1, 0), len(page)), item)

    return page[: max(depth, impression.length or 0)]


def _candidates(impression: Impression) -> dict[str, _Candidate]:
    items = impression.candidates
    if items is None and impression.mode in (None, "replace"):
        items = impression.items
    listed = items.items() if isinstance(items, dict) else [(it.id, it) for it in items or ()]
    found: dict[str, _Candidate] = {}
    for given, entry in listed:
        if given is None:
            continue
        item = entry if isinstance(entry, Item) else Item(score=entry)
        found.setdefault(str(given), _Candidate(str(given), _score(item), _provider(item)))
    return found


def _score(item: Item) -> float:
    given = item.score if item.relevance is None else item.relevance
    try:
        return math.nan if given is None else float(given)
    except (ValueError, OverflowError):
        return math.nan


def _provider(item: Item) -> str | None:
    """As for the workers, a list of one stands for its entry."""
    given = item.provider
    if isinstance(given, list) and len(given) == 1:
        [given] = given
    return str(given) if type(given) in (str, int) and given != "" else None


def _capped(
    order: list[_Candidate], places: int, cap: int, shown: Counter[str | None]
) -> list[_Candidate]:
    """Those that fill `places` within the cap come first. The rest follow, and fill any gap."""
    page: list[_Candidate] = []
    rest = []
    for each in order:
        if len(page) < places and (each.provider is None or shown[each.provider] < cap):
            shown[each.provider] += 1
            page.append(each)
        else:
            rest.append(each)
    return page + rest
