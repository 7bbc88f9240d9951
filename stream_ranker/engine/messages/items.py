"""A message's items as checked columns.

Whole columns are checked at once. Only a column that fails is read again item by item, which
converts what is merely unusual and names the item that is wrong.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

import msgspec
import numpy as np

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.types import Item, ItemSet

NO_PROVIDER = ""  # the items that name none count as one provider

_NUMBERS = {float, int}


class Columns(msgspec.Struct, gc=False):
    """Distinct ids, with scores that are finite or masked (-inf), and no negative merit."""

    ids: list[str]
    scores: Vector
    merits: Vector | None  # NaN where an item has no merit of its own
    providers: list[str] | None  # None if no item names one

    def take(self, places: Sequence[int]) -> "Columns":
        """The items at these places."""
        ids, providers, index = self.ids, self.providers, np.fromiter(places, np.intp, len(places))
        return Columns(
            [ids[place] for place in places],
            self.scores.take(index),
            None if self.merits is None else self.merits.take(index),
            providers and _if_any([providers[place] for place in places]),
        )

    def without(self, ids: set[str]) -> "Columns":
        """The items that are not among these."""
        return self.take([place for place, item in enumerate(self.ids) if item not in ids])


def read_items(
    items: ItemSet, limits: Limits, field: Literal["items", "candidates"], with_providers: bool
) -> Columns:
    """Raises `InvalidMessage`, but for a provider that is no id only `with_providers`.

    Without, `items` keep the providers that they can, for the day that they count.
    """
    limits.check_count(count := len(items or ()), field)
    entries: list[Any]
    given: list[Any]
    if isinstance(items, dict):
        given, entries = list(items), list(items.values())
        if (kinds := set(map(type, entries))) <= _NUMBERS:
            ids = _distinct(read_ids(given, limits, "an item's id"))
            return Columns(ids, _scores(entries, ids, True), None, None)
        if not all(issubclass(kind, Item) for kind in kinds):
            entries = [each if isinstance(each, Item) else Item(None, each) for each in entries]
    else:
        entries = items or []
        given = [entry.id for entry in entries]
    ids = _distinct(read_ids(given, limits, "an item's id"))
    scores = [entry.score if entry.relevance is None else entry.relevance for entry in entries]
    merits = [entry.merit for entry in entries]
    wanted = with_providers or field == "items"
    providers = [entry.provider for entry in entries] if wanted else []
    return Columns(
        ids,
        _scores(scores, ids, set(map(type, scores)) <= _NUMBERS),
        None if merits.count(None) == count else _merits(merits, ids),
        None
        if providers.count(None) == len(providers)
        else _if_any(_providers(providers, ids, limits, with_providers)),
    )


def read_ids(values: list[Any], limits: Limits, field: str) -> list[str]:
    """The ids as strings."""
    if (kinds := set(map(type, values))) <= {str, int}:
        ids = list(map(str, values)) if int in kinds else values
        if all(ids) and _are_short(ids, limits):
            return ids
    return [limits.checked_id(value, field) for value in values]


def _are_short(texts: list[str], limits: Limits) -> bool:
    try:
        size = len("".join(texts).encode())
    except UnicodeEncodeError:
        return False
    return size <= limits.max_id_bytes or 4 * max(map(len, texts)) <= limits.max_id_bytes


def _if_any(providers: list[str]) -> list[str] | None:
    return providers if any(providers) else None


def _distinct(ids: list[str]) -> list[str]:
    if len(set(ids)) < len(ids):
        repeated = Counter(ids).most_common(1)[0][0]
        raise InvalidMessage(Reason.DUPLICATE_ID, f"item {quoted(repeated)} is repeated")
    return ids


def _scores(values: list[Any], ids: list[str], are_numbers: bool) -> Vector:
    try:
        if are_numbers and math.isfinite(sum(values)):
            return np.fromiter(values, np.float64, len(values))
    except OverflowError:
        pass
    return np.array([_number(*pair, "score") for pair in zip(values, ids, strict=True)])


def _merits(values: list[Any], ids: list[str]) -> Vector:
    merits = []
    for value, item_id in zip(values, ids, strict=True):
        merits.append(merit := math.nan if value is None else _number(value, item_id, "merit"))
        if merit < 0:
            cause = f"item {quoted(item_id)} has the negative merit {merit:g}"
            raise InvalidMessage(Reason.INVALID_SCORE, cause)
    return np.array(merits)


def _number(value: Any, item_id: str, field: str) -> float:
    if value is None:
        cause = f"item {quoted(item_id)} has no relevance or score"
        raise InvalidMessage(Reason.INVALID_SCORE, cause)
    try:
        # Python alone would read True as 1 and "1_0" as ten.
        if type(value) is float or not (isinstance(value, bool) or "_" in str(value)):
            number = float(value)
            if math.isfinite(number) or (number < 0 and "inf" in str(value).lower()):
                return number
    except (ValueError, TypeError, OverflowError):
        pass
    shown = quoted(value).replace("nan", "NaN") if isinstance(value, float) else quoted(value)
    cause = f"item {quoted(item_id)} has the {field} {shown}, which is not a finite number"
    raise InvalidMessage(Reason.INVALID_SCORE, cause)


def _providers(values: list[Any], ids: list[str], limits: Limits, strict: bool) -> list[str]:
    if (kinds := set(map(type, values))) <= {str, int, type(None)}:
        names = values if kinds == {str} else [NO_PROVIDER if v is None else str(v) for v in values]
        if _are_short(names, limits):
            return names
    return [_provider(*pair, limits, strict) for pair in zip(values, ids, strict=True)]


def _provider(value: object, item_id: str, limits: Limits, strict: bool) -> str:
    field = f"the provider of item {quoted(item_id)}"
    try:
        if isinstance(value, bool) or not isinstance(value, str | int | np.integer | None):
            cause = f"{field} must be a string or an integer, not {quoted(value)}"
            raise InvalidMessage(Reason.INVALID_FIELD, cause)
        return NO_PROVIDER if value in (None, "") else limits.checked_id(str(value), field)
    except InvalidMessage:
        if strict:
            raise
        return NO_PROVIDER
