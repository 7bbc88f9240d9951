"""Plain data to a typed message, field by field, with a warning for all that is passed over."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, get_args

import msgspec
from msgspec.structs import astuple

from .envelopes import is_deleted
from .errors import InvalidMessage, Reason, quoted
from .framing import RepeatedKeys
from .limits import Limits
from .names import ITEM_SETS, SCORES, Vocabularies
from .notices import Concern, Notice
from .policy import Fairness, Policy, ScoreTransform
from .types import MODES, Id, Impression, Item, Number, RelevanceUpdate
from .values import choice, collection, from_text, record, scalar

M = TypeVar("M", Impression, RelevanceUpdate)

_CHOICES = {
    "mode": MODES,
    "fairness": get_args(Fairness),
    "score_transform": get_args(ScoreTransform),
}
_KINDS: dict[type, str] = {list: "an array", str: "a string", bool: "a boolean", type(None): "null"}
_EXPECTED = {
    **dict.fromkeys(ITEM_SETS, "a list of items, or a mapping from id to score"),
    **dict.fromkeys(("exclude", "remove"), "a list of ids"),
    **dict.fromkeys(("query_id", "impression_id", "id"), "a string or an integer"),
    **dict.fromkeys(("version", "length", "deadline_ms", "max_per_provider"), "a whole number"),
    **{field: f"one of {', '.join(choices)}" for field, choices in _CHOICES.items()},
    "pinned": "a mapping from id to rank",
    "policy": "an object",
    "holdout": "true or false",
    "depth": "'all' or a whole number",
    "exposure": "a string or a list of weights",
    "profile": "a string",
}
# Of the wrong type, these refuse an impression. Without any other it can still be ranked.
_ESSENTIAL = ("query_id", "impression_id", "items", "version")


class DecodedItem(Item, forbid_unknown_fields=True):
    """An item that had no field but ours. It equals the `Item` of the same values."""

    provider: Id | list[Id] | None = None
    groups: Id | list[Id] | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Item) and astuple(self) == astuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


class _WrongType(Exception):
    """Its argument is the value, or the part of it, that does not fit."""


def as_object(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict):
        kind = _KINDS.get(type(document), "a number")
        raise InvalidMessage(Reason.INVALID_JSON, f"expected a JSON object, got {kind}")
    return document


def missing(finding: str, field: str, names: Iterable[str], reason: Reason) -> InvalidMessage:
    """The refusal for a field that may be there under another name."""
    listed = ", ".join(map(quoted, list(names)[:12]))
    advice = f"It has {listed}: if one of these is the {field}, give --field {field}=NAME"
    return InvalidMessage(reason, f"{finding}. {advice}" if listed else finding)


class Checker:
    """Reads one message, and collects its `notices`. Its methods raise InvalidMessage."""

    def __init__(self, vocabularies: Vocabularies, limits: Limits) -> None:
        self.notices: list[Notice] = []
        self._vocabularies, self._limits = vocabularies, limits
        self._is_impression = self._may_omit_zeros = False
        self._deleted: list[Any] = []

    def message(self, given: dict[str, Any], model: type[M]) -> M:
        self._is_impression = model is Impression
        deletes = not self._is_impression and is_deleted(given)
        names: dict[str, str] = self._vocabularies.of[model].names_in(given, self.notices)
        if deletes:  # the row's other columns may hold anything
            names = {field: name for field, name in names.items() if field == "query_id"}
        # These are the names of Protobuf's JSON mapping.
        self._may_omit_zeros = not given.keys().isdisjoint(("queryId", "impressionId"))
        values: dict[str, Any] = self._fields(given, names, model)
        if deletes:
            values["mode"] = "delete"
        elif self._deleted and values.get("mode") == "merge" and "items" in values:
            values["remove"] = [*values.get("remove", ()), *self._deleted]
        is_empty = values.keys().isdisjoint(("items", "remove", "mode"))
        unread = [name for name in given if name not in names.values() and name.lower() != "type"]
        if is_empty and unread and not self._is_impression:
            hint = "".join(f" ({notice.text})" for notice in self.notices[:1])
            raise missing(f"items is missing{hint}", "items", unread, Reason.INVALID_FIELD)
        return model(**values)

    def _fields(self, given: dict[str, Any], names: dict[str, str], model: type) -> dict[str, Any]:
        values: dict[str, Any] = {}
        # The mode comes first, since a deletion's items are not used.
        for field in sorted(names, key=lambda field: field != "mode"):
            name = names[field]
            is_guess = name != field and name not in self._vocabularies.of[model].chosen
            if is_guess and given[name] == "":  # how some serializers leave a field out
                continue
            try:
                value = self._value(field, given[name], model, values.get("mode") == "delete")
            except _WrongType as error:
                # With no update these are a producer's own, which event envelopes often have.
                is_unused = self._is_impression and "items" not in names
                if is_unused and field in ("version", "mode", "remove"):
                    continue
                is_optional = self._is_impression and field not in _ESSENTIAL
                self._wrong_type(name, field, error.args[0], is_optional or is_guess)
            else:
                if value is not None:
                    values[field] = value
        return values

    def _wrong_type(self, name: str, field: str, value: Any, may_pass: bool) -> None:
        finding = f"{field} must be {_EXPECTED.get(field, 'a number')}, not {quoted(value)}"
        if not may_pass:
            raise InvalidMessage(Reason.INVALID_FIELD, finding)
        text = f"the field {quoted(name)} was passed over: {finding}"
        self.notices.append(Notice(Concern.WRONG_TYPE, text))

    def _value(self, field: str, value: Any, model: type, deletes: bool) -> Any:
        if field in (*ITEM_SETS, "policy", "exclude") and value in ("null", "NULL", "Null"):
            return None  # a JSON column's
        if field in ITEM_SETS:
            return self._items(field, collection(value), deletes)
        if field == "policy":
            return self._policy(collection(record(value)), isinstance(value, str))
        if field == "exclude":
            return self._excluded(collection(value))
        if field != "deadline_ms":
            return _typed(field, value, model)
        value = _convert(value, int | None)
        if value is not None and not 0 <= value < 2**63:
            cause = f"deadline_ms must be from 0 to {2**63 - 1}, not {quoted(value)}"
            raise InvalidMessage(Reason.INVALID_FIELD, cause)
        return value

    def _excluded(self, given: Any) -> list[Any]:
        """One entry that is no id must not bring back the others."""
        if not isinstance(given, list):
            raise _WrongType(given)
        ids = []
        for entry in given:
            try:
                ids.append(_convert(entry, str | int))
            except _WrongType:
                text = f"an entry of exclude was passed over: {quoted(entry)} is not an id"
                self.notices.append(Notice(Concern.WRONG_TYPE, text))
        return ids

    def _policy(self, given: Any, was_text: bool) -> Policy:
        if given == []:  # PHP's empty mapping
            given = {}
        if not isinstance(given, dict):
            raise _WrongType(given)
        vocabulary, values = self._vocabularies.policy, {}
        hints: list[Notice] = []
        for field, name in vocabulary.names_in(given, hints).items():
            try:
                values[field] = _typed(field, given[name], Policy)
            except _WrongType as error:
                self._wrong_type(name, field, error.args[0], self._is_impression)
        unknown = [n for n in given if given[n] is not None and not vocabulary.field_of(n)]
        if len(unknown) > sum(hint.reason is Concern.NEAR_MISS for hint in hints):
            listed = ", ".join(map(quoted, unknown[:5]))
            hints.append(Notice(Concern.NEAR_MISS, f"policy has no field {listed}"))
        if hints and not self._is_impression:  # it would be stored, and nobody waits for it
            raise InvalidMessage(Reason.INVALID_FIELD, hints[0].text)
        self.notices += hints
        try:
            return Policy(**values)
        except (ValueError, OverflowError) as error:
            if was_text:
                raise _WrongType(f"text in which {error}") from None
            raise InvalidMessage(Reason.INVALID_FIELD, f"policy: {error}") from None

    def _items(self, field: str, given: Any, deletes: bool) -> Any:
        if isinstance(given, RepeatedKeys):
            raise InvalidMessage(Reason.DUPLICATE_ID, f"item {quoted(given.repeated)} is repeated")
        if isinstance(given, list) and not (self._may_omit_zeros or self._vocabularies.item.chosen):
            with suppress(ValueError, OverflowError):  # most items need no look of their own
                return msgspec.convert(given, list[DecodedItem], strict=False)
        if isinstance(given, dict):
            entries = {str(key): scalar(record(entry)) for key, entry in given.items()}
            self._limits.check_count(len(entries), field)
            items = {key: self._item(key, entry, deletes) for key, entry in entries.items()}
            return {key: item for key, item in items.items() if item is not _DELETED}
        listed = [from_text(record(e)) for e in given] if isinstance(given, list) else [None]
        if not all(isinstance(entry, dict) for entry in listed):
            raise _WrongType(given)
        self._limits.check_count(len(listed), field)
        found = [self._item(None, entry, deletes) for entry in listed]
        return self._with_zeros([item for item in found if item is not _DELETED], listed)

    def _item(self, key: str | None, given: Any, deletes: bool) -> Any:
        """An item, or in a mapping just its score."""
        if not isinstance(given, dict):
            return None if given is None else self._number(key, "score", given)
        vocabulary = self._vocabularies.item
        names = vocabulary.names_in(given, self.notices)
        values = {field: scalar(given[name]) for field, name in names.items()}
        try:
            values["id"] = _convert(values.get("id"), str | int | None)
        except _WrongType:
            self._wrong_type(names["id"], "id", values.pop("id"), names["id"] != "id")
        item_id = values.get("id") if key is None else key
        if is_deleted(given):
            self._deleted.append(item_id)
            return _DELETED
        for field in (*SCORES, "merit"):
            if field in values:
                values[field] = self._number(item_id, field, values[field], names[field])
        for field in ("provider", "groups"):
            if isinstance(listed := values.get(field), dict | list):
                listed = listed.get("array", listed) if isinstance(listed, dict) else listed
                values[field] = list(map(scalar, listed)) if isinstance(listed, list) else listed
        if not deletes and any(name not in vocabulary.own for name in given):
            if item_id is None:
                raise missing("an item's id is missing", "id", given, Reason.INVALID_FIELD)
            has_unread = any(_is_number(given[name]) for name in given.keys() - names.values())
            if names.keys().isdisjoint(SCORES) and (has_unread or not self._may_omit_zeros):
                finding = f"item {quoted(item_id)} has no relevance or score"
                raise missing(finding, "score", given, Reason.INVALID_SCORE)
        return Item(**values)

    def _number(self, item_id: Any, field: str, value: Any, name: str | None = None) -> Any:
        try:
            return _convert(value, Number)
        except _WrongType:
            if name not in (None, field):
                return self._wrong_type(str(name), field, value, True)
            kind = type(value).__name__
            cause = f"item {quoted(item_id)} has the {field} {quoted(value)}: a {kind} is no number"
            raise InvalidMessage(Reason.INVALID_SCORE, cause) from None

    def _with_zeros(self, items: list[Item], given: list[Any]) -> list[Item]:
        """Protobuf's JSON mapping leaves out a score of 0, as its binary form does."""
        unscored = [item for item in items if item.relevance is None and item.score is None]
        if unscored and self._may_omit_zeros:
            if len(unscored) == len(items):
                finding = f"item {quoted(items[0].id)} has no relevance or score"
                raise missing(finding, "score", given[0], Reason.INVALID_SCORE)
            text = f"item {quoted(unscored[0].id)} has no score: taken as 0, as Protobuf omits that"
            self.notices.append(Notice(Concern.NO_SCORE, text))
            for item in unscored:
                item.relevance = 0.0
        return items


_DELETED = Item()


def _is_number(value: Any) -> bool:
    return type(scalar(value)) in (int, float)


def _typed(field: str, value: Any, model: type) -> Any:
    if field in _CHOICES:
        value = choice(value, _CHOICES[field])
        if model is Policy and isinstance(value, str):
            return value  # the policy itself refuses a choice that it does not know
    elif field in ("remove", "pinned", "exposure"):
        value = collection(value)
        if isinstance(value, RepeatedKeys) and field == "pinned":
            cause = f"pinned names {quoted(value.repeated)} twice"
            raise InvalidMessage(Reason.DUPLICATE_ID, cause)
        if isinstance(value, list):
            value = {} if field == "pinned" and not value else list(map(scalar, value))
        elif isinstance(value, dict) and field == "pinned":
            value = {str(key): scalar(rank) for key, rank in value.items()}
            return _convert([value], list[dict[str, int]])[0]  # an id may be a wrapper's name
    return _convert(value, field_types(model)[field])


def _convert(value: Any, kind: Any) -> Any:
    try:
        return msgspec.convert(scalar(value), kind, strict=False)
    except (ValueError, OverflowError):
        raise _WrongType(value) from None


@cache
def field_types(model: Any) -> Mapping[str, Any]:
    return {field.name: field.type for field in msgspec.structs.fields(model)}
