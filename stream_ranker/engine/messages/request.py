"""What an impression asks of its own answer, checked."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
import numpy as np

from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.policy import Policy
from stream_ranker.messages.types import Impression, RelevanceUpdate

from .items import Columns, read_ids, read_items


class Request(msgspec.Struct, gc=False):
    """The fields that shape one answer. No two of them contradict each other."""

    candidates: Columns | None = None
    left_out: set[str] | None = None  # excluded or pinned, and so not ranked
    pins: list[tuple[int, str]] | None = None  # rank and id, by rank
    policy: Policy | None = None
    length: int = 0
    holdout: bool = False


PLAIN = Request()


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


def read_request(impression: Impression, limits: Limits, with_providers: bool) -> Request:
    """Raises `InvalidMessage`. Returns `PLAIN` itself if nothing shapes the answer."""
    request = Request(holdout=bool(impression.holdout))
    if impression.items is None:
        request.policy = impression.policy
    if impression.length is not None:
        request.length = _count(impression.length, "length", limits)
    if impression.exclude is not None:
        request.left_out = set(_ids(impression.exclude, "exclude", limits)) or None
    if impression.pinned:
        request.pins = _pins(impression.pinned, request.left_out or set(), limits)
        request.left_out = {item for _, item in request.pins}.union(request.left_out or ())
    if impression.candidates is None:
        return PLAIN if request == PLAIN else request
    request.candidates = read_items(impression.candidates, limits, "candidates", with_providers)
    return request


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
