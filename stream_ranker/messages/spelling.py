"""Field names that are nearly ours. Each is understood or refused by name, and never dropped.

Another case or separator is understood, and a likely typo is refused. Any other name is foreign,
and is passed over, since producers add fields of their own.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from string import ascii_lowercase
from typing import Any

from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.policy import Policy

from .types import Impression, Item, RelevanceUpdate

ITEM_SETS = ("items", "candidates")

_LONGEST_NAME = 64
_SEPARATORS = re.compile(r"(?<=[^\W_])[\s_.-]+")  # a leading one marks a tool's own: _version
# One letter away from a field, but words in their own right.
_WORDS = (
    *("code", "node", "model", "more", "core", "scope", "store", "remote", "police"),
    *("soldout", "provided", "impressionip", "queryip"),
)


class Vocabulary:
    """The fields of one kind of object, and what each other name is to them.

    `synonyms` are as good as their field. `stand_ins` are used where their field is absent.
    `mistakes` are refused like typos. All three map a name to what was meant.
    """

    def __init__(
        self,
        fields: Iterable[str],
        *,
        synonyms: Mapping[str, str] = {},
        stand_ins: Mapping[str, str] = {},
        mistakes: Mapping[str, str] = {},
    ) -> None:
        self.fields = frozenset(fields)
        self._same = _by_key({field: field for field in self.fields} | dict(synonyms))
        self._stand_ins = _by_key(stand_ins)
        near = {typo: field for field in sorted(self.fields) for typo in _typos(_key(field))}
        self._near = {k: f for k, f in near.items() if k not in _WORDS} | _by_key(mistakes)
        # An item that lacks its id or its score is refused aloud, so those need no watching.
        optional = {key for key, field in self._stand_ins.items() if field not in ("id", "score")}
        self._nearly_ours = {*self._same, *self._near, *optional}

    def field_of(self, name: str) -> str | None:
        """The field that this name spells, such as query_id for queryId."""
        return self._same.get(_key(name))

    def foreign(self, names: Iterable[str]) -> set[str]:
        """The names that a reader may pass over, whatever their values."""
        return {name for name in names if _key(name) not in self._nearly_ours}

    def respelled(self, given: dict[str, Any]) -> dict[str, Any]:
        """The object's fields under our names. Raises `InvalidMessage` for a likely mistake."""
        if self.fields.issuperset(given):
            return given
        ours: dict[str, Any] = {}
        written: dict[str, str] = {}
        others = []
        for name, value in given.items():
            if value is None:
                continue
            if (field := self._same.get(key := _key(name))) is None:
                others.append((name, key, value))
            elif field in ours and ours[field] != value:
                both = f"{quoted(written[field])} and {quoted(name)}"
                raise InvalidMessage(Reason.INVALID_FIELD, f"{both} are one field, but differ")
            else:
                ours[field], written[field] = value, name
        for name, key, value in others:
            if field := self._stand_ins.get(key):
                if _lacks(ours, field) and _fits(field, value):
                    ours[field] = value
            elif (field := self._near.get(key)) and _is_mistake(key, value, field, ours):
                cause = f"the field {quoted(name)} is unknown: did you mean {field}?"
                raise InvalidMessage(Reason.INVALID_FIELD, cause)
            else:
                ours[name] = value
        return ours


def respelled(document: dict[str, Any], model: type) -> dict[str, Any]:
    """A whole message under our names, with its items and its policy."""
    vocabulary = VOCABULARIES[model]
    document = vocabulary.respelled(document)
    if isinstance(policy := document.get("policy"), dict):
        document["policy"] = _POLICY.respelled(policy)
    for field in vocabulary.fields.intersection(ITEM_SETS):
        # In place, since a mapping may carry the mark of a repeated id.
        items: Any = document.get(field)
        for at in range(len(items)) if isinstance(items, list) else _keys(items):
            if isinstance(items[at], dict):
                items[at] = ITEM.respelled(items[at])
    return document


def _keys(value: object) -> list[Any]:
    return list(value) if isinstance(value, dict) else []


def _key(name: str) -> str:
    return _short_key(name) if len(name) <= _LONGEST_NAME else ""


@lru_cache(maxsize=1024)
def _short_key(name: str) -> str:
    return _SEPARATORS.sub("", name.strip()).lower()


def _by_key(fields: Mapping[str, str]) -> dict[str, str]:
    return {_key(name): field for name, field in fields.items()}


def _typos(word: str) -> Iterator[str]:
    """Every word with one letter missing, added, changed or swapped with the next."""
    for at in range(len(word) + 1 if len(word) > 2 else 0):
        start, rest = word[:at], word[at:]
        yield start + rest[1:]
        yield start + rest[1:2] + rest[:1] + rest[2:]
        for letter in ascii_lowercase:
            yield start + letter + rest
            yield start + letter + rest[1:]


def _is_mistake(key: str, value: object, field: str, ours: Mapping[str, Any]) -> bool:
    """`exlude` can only be a typo. `item`, `removed` and `query_uid` are judged by their use."""
    word = _key(field)
    is_inflected = key.startswith(word) or word.startswith(key)
    if len(word) <= 5 or is_inflected or field.endswith("_id"):
        return _lacks(ours, field) and _fits(field, value)
    return True


def _lacks(ours: Mapping[str, Any], field: str) -> bool:
    return ours.keys().isdisjoint(("score", "relevance") if field == "score" else (field,))


def _fits(field: str, value: object) -> bool:
    return _SHAPES.get(field, _is_scalar)(value)


def _is_scalar(value: object) -> bool:
    return type(value) in (str, int, float)


def _is_item_set(value: object) -> bool:
    if isinstance(value, dict):
        return all(isinstance(entry, int | float | dict) for entry in value.values())
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


_SHAPES: dict[str, Callable[[object], bool]] = {
    **dict.fromkeys(ITEM_SETS, _is_item_set),
    **dict.fromkeys(("exclude", "remove"), lambda value: isinstance(value, list)),
    **dict.fromkeys(("pinned", "policy"), lambda value: isinstance(value, dict | list)),
    "deadline_ms": lambda value: type(value) in (int, float),
    "holdout": lambda value: isinstance(value, bool),
    "mode": lambda value: value in ("replace", "merge", "delete"),
}
_OUTSIDE_POLICY = dict.fromkeys(
    ["min_ndcg", "max_unfairness", "score_transform"]
    + [f"policy.{field}" for field in Policy.__struct_fields__],
    "to put it inside policy",
)

_POLICY = Vocabulary(Policy.__struct_fields__)
ITEM = Vocabulary(
    Item.__struct_fields__,
    synonyms={"relevancy": "relevance"},
    stand_ins={
        **dict.fromkeys(("item_id", "doc_id", "product_id", "_id"), "id"),
        **dict.fromkeys(("relevance_score", "_score"), "score"),
        "provider_id": "provider",
    },
)
VOCABULARIES: dict[type, Vocabulary] = {
    RelevanceUpdate: Vocabulary(
        RelevanceUpdate.__struct_fields__, mistakes={"candidates": "items", **_OUTSIDE_POLICY}
    ),
    Impression: Vocabulary(
        Impression.__struct_fields__,
        mistakes={
            **dict.fromkeys(("exclude_ids", "excluded_ids", "exclusions"), "exclude"),
            **dict.fromkeys(("exclude_items", "excluded_items"), "exclude"),
            **dict.fromkeys(("pin", "pins", "pinned_ids", "pinned_items"), "pinned"),
            **dict.fromkeys(("deadline", "deadline_millis", "deadline_seconds"), "deadline_ms"),
            **_OUTSIDE_POLICY,
        },
    ),
}
