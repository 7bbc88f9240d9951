"""A message's items as checked columns.

Whole columns are checked at once. Only a column that fails is read again item by item, which
converts what is merely unusual and names the item that is wrong.
"""

import math
import struct
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, Literal

import msgspec
import numpy as np

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.checking import DecodedItem
from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.types import Item, ItemSet

from .ids import are_sound, pack

NO_PROVIDER = ""  # the items that name none count as one provider

# Other programs have fields named `provider` too, so a bad one is refused only where it counts.
Providers = Literal["ignored", "kept", "checked"]

_NUMBERS = {float, int}
_TEXT = {str}


class Columns(msgspec.Struct, gc=False):
    """Distinct ids, with scores that are finite or masked (-inf), and no negative merit.

    Numbers are held as the bytes of 64-bit floats, which is how they are stored and how a batch
    takes them.
    """

    ids: list[str]
    scores: bytes
    merits: bytes | None = None  # NaN where an item has no merit of its own
    providers: list[str] | None = None  # None if no item names one
    groups: list[tuple[str, ...]] | None = None  # likewise
    packed_ids: bytes = b""

    def __post_init__(self) -> None:
        self.packed_ids = self.packed_ids or pack(self.ids)

    def take(self, places: Sequence[int]) -> "Columns":
        """The items at these places."""
        index = np.fromiter(places, np.intp, len(places))
        providers = self.providers and [self.providers[place] for place in places]
        groups = self.groups and [self.groups[place] for place in places]
        return Columns(
            [self.ids[place] for place in places],
            vector(self.scores).take(index).tobytes(),
            None if self.merits is None else vector(self.merits).take(index).tobytes(),
            providers if providers and any(providers) else None,
            groups if groups and any(groups) else None,
        )

    def without(self, ids: set[str]) -> "Columns":
        """The items that are not among these."""
        return self.take([place for place, item in enumerate(self.ids) if item not in ids])


def vector(numbers: bytes) -> Vector:
    """A view that cannot be written to."""
    return np.frombuffer(numbers, np.float64)


@lru_cache(maxsize=4096)
def floats(count: int) -> struct.Struct:
    """It packs a list several times faster than NumPy converts one."""
    return struct.Struct(f"{count}d")


@lru_cache(maxsize=4096)
def integers(count: int) -> struct.Struct:
    return struct.Struct(f"{count}q")


def numbered(numbers: dict[str, int], names: list[str]) -> bytes:
    """Each name's number as a 64-bit integer. Raises KeyError."""
    found = itemgetter(*names)(numbers) if len(names) > 1 else [numbers[name] for name in names]
    return integers(len(names)).pack(*found)


def read_items(
    items: ItemSet, limits: Limits, field: str, providers: Providers, with_groups: bool
) -> Columns:
    """Raises `InvalidMessage`."""
    if not items:
        return Columns([], b"")
    limits.check_count(len(items), field)
    entries: list[Any]
    if isinstance(items, dict):
        (ids, packed), entries = _distinct_ids(list(items), limits, False), list(items.values())
        kinds = set(map(type, entries))
        if kinds <= _NUMBERS:
            return Columns(ids, _scores(entries, ids, True), None, None, None, packed)
        if not all(issubclass(kind, Item) for kind in kinds):
            entries = [each if isinstance(each, Item) else Item(None, each) for each in entries]
        is_decoded = False
    else:
        # A decoder makes no booleans and no subclasses of str, so their types need no look.
        entries, is_decoded = items, type(items[0]) is DecodedItem
        ids, packed = _distinct_ids([entry.id for entry in items], limits, is_decoded)

    # One pass finds the scores, and by its length whether any item has a merit.
    scores = [e.score if e.relevance is None else e.relevance for e in entries if e.merit is None]
    has_merits = len(scores) < len(entries)
    if has_merits:
        scores = [e.score if e.relevance is None else e.relevance for e in entries]
    has_plain_types = is_decoded or set(map(type, scores)) <= _NUMBERS
    columns = Columns(ids, _scores(scores, ids, has_plain_types), None, None, None, packed)
    if has_merits:
        columns.merits = _merits([entry.merit for entry in entries], ids)
    if providers != "ignored":
        named = [entry.provider for entry in entries]
        columns.providers = _providers(named, ids, limits, providers == "checked", is_decoded)
    if with_groups and [entry for entry in entries if entry.groups is not None]:
        groups = [() if entry.groups is None else _groups(entry.groups) for entry in entries]
        columns.groups = groups if any(groups) else None
    return columns


def read_ids(values: list[Any], limits: Limits, field: str) -> list[str]:
    """The ids as strings."""
    kinds = set(map(type, values))
    if kinds <= {str, int}:
        ids = list(map(str, values)) if int in kinds else values
        if all(ids) and _are_short_texts(ids, limits):
            return ids
    return [limits.checked_id(value, field) for value in values]


def _are_short_texts(values: list[Any], limits: Limits) -> bool:
    try:
        size = len("".join(values).encode())
    except (TypeError, UnicodeEncodeError):
        return False
    return size <= limits.max_id_bytes or 4 * max(map(len, values)) <= limits.max_id_bytes


def _distinct_ids(ids: list[Any], limits: Limits, is_decoded: bool) -> tuple[list[str], bytes]:
    """As strings, and packed."""
    try:
        if is_decoded or set(map(type, ids)) == _TEXT:
            packed = pack(ids)
            if are_sound(packed, len(ids), limits.max_id_bytes):
                return ids, packed
    except (TypeError, ValueError, OverflowError):
        pass
    ids = read_ids(ids, limits, "an item's id")
    if len(set(ids)) < len(ids):
        repeated = Counter(ids).most_common(1)[0][0]
        raise InvalidMessage(Reason.DUPLICATE_ID, f"item {quoted(repeated)} is repeated")
    return ids, pack(ids)


def _scores(values: list[Any], ids: list[str], has_plain_types: bool) -> bytes:
    try:
        if has_plain_types and math.isfinite(sum(values)):
            return floats(len(values)).pack(*values)
    except (TypeError, OverflowError, struct.error):
        pass
    numbers = [_number(*pair, "score") for pair in zip(values, ids, strict=True)]
    return floats(len(numbers)).pack(*numbers)


def _merits(values: list[Any], ids: list[str]) -> bytes:
    merits = []
    for value, item_id in zip(values, ids, strict=True):
        merit = math.nan if value is None else _number(value, item_id, "merit")
        if merit < 0:
            cause = f"item {quoted(item_id)} has the negative merit {merit:g}"
            raise InvalidMessage(Reason.INVALID_SCORE, cause)
        merits.append(merit)
    return floats(len(merits)).pack(*merits)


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


def _providers(
    values: list[Any], ids: list[str], limits: Limits, strict: bool, is_decoded: bool
) -> list[str] | None:
    names = values
    if not (is_decoded and _are_short_texts(names, limits)):
        is_plain = set(map(type, values)) <= {str, int, type(None)}
        names = [NO_PROVIDER if value is None else str(value) for value in values]
        if not (is_plain and _are_short_texts(names, limits)):
            names = [_provider(*pair, limits, strict) for pair in zip(values, ids, strict=True)]
    return names if any(names) else None


def _provider(value: object, item_id: str, limits: Limits, strict: bool) -> str:
    field = f"the provider of item {quoted(item_id)}"
    try:
        if isinstance(value, list | tuple):
            if len(value) > 1:
                cause = f"{field} is a list of {len(value)}, {quoted(value)}: name only one"
                raise InvalidMessage(Reason.INVALID_FIELD, cause)
            value = value[0] if value else None
        if isinstance(value, bool) or not isinstance(value, str | int | np.integer | None):
            cause = f"{field} must be a string or an integer, not {quoted(value)}"
            raise InvalidMessage(Reason.INVALID_FIELD, cause)
        return NO_PROVIDER if value in (None, "") else limits.checked_id(str(value), field)
    except InvalidMessage:
        if strict:
            raise
        return NO_PROVIDER


def _groups(value: object) -> tuple[str, ...]:
    """Anything but names is a producer's own field, and no reason to refuse its message."""
    listed = value if isinstance(value, list | tuple) else (value,)
    names = [str(name) for name in listed if isinstance(name, str) or type(name) is int]
    return tuple(dict.fromkeys(name for name in names if name and name.isprintable()))
