"""What our fields are called: by us, by other tools, and by a user who gives `--field`.

Another case or separator is understood, and a likely mistake gets a warning. Any other name is
foreign, and is passed over, since producers add fields of their own.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from string import ascii_lowercase
from typing import Any, NamedTuple

from stream_ranker.errors import SettingError

from .envelopes import TELLING_NAMES
from .errors import quoted
from .notices import Concern, Notice
from .policy import Policy
from .types import MODES, Impression, Item, RelevanceUpdate
from .values import scalar

ITEM_SETS = ("items", "candidates")
SCORES = ("relevance", "score")


class Names(NamedTuple):
    """A field's other names, divided by spaces."""

    synonyms: str = ""  # as good as ours
    stand_ins: str = ""  # read where the field is absent
    last_resorts: str = ""  # read where its stand-ins are absent too
    mistakes: str = ""  # never read, and warned of
    columns: tuple[str, ...] = ()  # in a table, where an earlier group wins, and the others follow


NAMES = {
    "query_id": Names(
        columns=("query_id qid topic_id", "query topic query_text search_term search_query keyword")
    ),
    "id": Names(
        stand_ins="item_id doc_id product_id _id",
        last_resorts="objectID",
        columns=(
            "item_id doc_id docno document_id product_id corpus_id pid",
            "item doc document product sku asin",
            "id",
        ),
    ),
    "relevance": Names(synonyms="relevancy"),
    "score": Names(
        stand_ins="relevance_score _score",
        columns=(
            "score relevance rating relevance_score",
            "rel grade label judgment judgement",
            "relevancy similarity",
        ),
    ),
    "merit": Names(columns=("merit",)),
    "provider": Names(stand_ins="provider_id", columns=("provider",)),
    "groups": Names(columns=("groups",)),
    "frequency": Names(columns=("frequency", "query_frequency freq")),
    "exclude": Names(mistakes="exclude_ids excluded_ids exclusions exclude_items excluded_items"),
    "pinned": Names(mistakes="pin pins pinned_ids pinned_items"),
    "deadline_ms": Names(mistakes="deadline deadline_millis deadline_seconds"),
    "items": Names(
        mistakes="candidates",  # in an update, which has no such field
        columns=("items candidates documents docs ratings results hits",),
    ),
}
# One letter away from a field, but words in their own right.
_WORDS = (
    *("code", "node", "model", "more", "core", "scope", "store", "remote", "police"),
    *("soldout", "provided", "impressionip", "queryip", "group"),
)
_IN_POLICY = "to put it inside policy"
_OUTSIDE_POLICY = (
    *("min_ndcg", "max_unfairness", "score_transform", "max_per_provider", "min_page_ndcg"),
    *(f"policy.{field}" for field in Policy.__struct_fields__),
)
_NOT_IN_MESSAGES = ("type", "frequency", "item", "action")  # of events, tables and feedback
_LONGEST_NAME = 64
_SEPARATORS = re.compile(r"(?<=[^\W_])[\s_.-]+")  # a leading one marks a tool's own: _version


@lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    """A column's name as `COLUMNS` has it."""
    return re.sub(r"[\W_]", "", name.casefold()) or name


COLUMNS = {
    field: tuple(
        frozenset(map(column_key, group.split()))
        for group in (*names.columns, names.stand_ins, names.last_resorts)
        if group
    )
    for field, names in NAMES.items()
    if names.columns
}


def fields_of(pairs: Iterable[str]) -> dict[str, str]:
    """From our names to the user's, as `--field` gives them. Raises SettingError."""
    models = (Impression, Item, Policy)
    known = {*_NOT_IN_MESSAGES, *(field for model in models for field in model.__struct_fields__)}
    fields: dict[str, str] = {}
    for pair in pairs:
        ours, _, theirs = (part.strip() for part in pair.partition("="))
        if ours not in known or not theirs:
            listed = ", ".join(sorted(known))
            raise SettingError(f"--field {quoted(pair)} must be OURS=THEIRS. Ours are: {listed}")
        if fields.setdefault(ours, theirs) != theirs:
            raise SettingError(f"--field gives {ours} two names: keep one")
    return fields


class Vocabulary:
    """The fields of one kind of object, and what each other name is to them."""

    def __init__(self, model: Any, chosen: Mapping[str, str]) -> None:
        self.fields: tuple[str, ...] = model.__struct_fields__
        self.chosen = {theirs: ours for ours, theirs in chosen.items() if ours in self.fields}
        self.own = frozenset(self.fields) - self.chosen.keys()
        self._same = {_key(field): field for field in self.fields} | self._listed("synonyms")
        self._last_resorts = self._listed("last_resorts")
        self._stand_ins = self._listed("stand_ins") | self._last_resorts
        near = {typo: field for field in sorted(self.fields) for typo in _typos(_key(field))}
        self._near = {k: f for k, f in near.items() if k not in _WORDS} | self._listed("mistakes")
        if "policy" in self.fields:
            self._near |= dict.fromkeys(map(_key, _OUTSIDE_POLICY), _IN_POLICY)

    def field_of(self, name: str) -> str | None:
        """The field that this name spells, such as query_id for queryId."""
        return self.chosen.get(name) or self._same.get(_key(name))

    def stands_in_for(self, name: str) -> str | None:
        return self._stand_ins.get(_key(name))

    def is_foreign(self, name: str) -> bool:
        """Whether a reader may pass over this name, whatever its value."""
        is_known = self.field_of(name) or self.stands_in_for(name) or _key(name) in self._near
        return not is_known and name not in TELLING_NAMES

    def names_in(self, given: Mapping[str, Any], notices: list[Notice]) -> dict[str, str]:
        """For each field that the object has, the name that it has there."""
        present = [name for name, value in given.items() if value is not None]
        if self.own.issuperset(present):
            return {name: name for name in present}
        found = {self.chosen[name]: name for name in present if name in self.chosen}
        # Where the user's name is there, ours is a field of the producer's own.
        settled = {*found, *(() if found.keys().isdisjoint(SCORES) else SCORES)}
        others = []
        for name in sorted(present, key=lambda name: name not in self.own):
            field = self.field_of(name)
            if field is None:
                others.append(name)
            elif field not in settled and given[found.setdefault(field, name)] != given[name]:
                text = f"{quoted(name)} was passed over: it differs from {quoted(found[field])}"
                notices.append(Notice(Concern.SECOND_SPELLING, text))
        for name in sorted(others, key=lambda name: _key(name) in self._last_resorts):
            if field := self.stands_in_for(name):
                if _lacks(found, field) and _fits(field, given[name]):
                    found[field] = name
            elif (meant := self._near.get(_key(name))) and _is_mistake(name, given, meant, found):
                text = f"the field {quoted(name)} is unknown: did you mean {meant}?"
                notices.append(Notice(Concern.NEAR_MISS, text))
        return found

    def _listed(self, role: str) -> dict[str, str]:
        ours = (field for field in self.fields if field in NAMES)
        return {_key(name): f for f in ours for name in getattr(NAMES[f], role).split()}


class Vocabularies:
    """One for each kind of object, with the names that `--field` chose."""

    def __init__(self, chosen: Mapping[str, str]) -> None:
        self.item, self.policy = Vocabulary(Item, chosen), Vocabulary(Policy, chosen)
        self.of: dict[type, Vocabulary] = {
            model: Vocabulary(model, chosen) for model in (Impression, RelevanceUpdate)
        }


def _key(name: str) -> str:
    return _short_key(name) if len(name) <= _LONGEST_NAME else ""


@lru_cache(maxsize=1024)
def _short_key(name: str) -> str:
    return _SEPARATORS.sub("", name.strip()).lower()


@lru_cache(maxsize=64)
def _typos(word: str) -> frozenset[str]:
    """Every word with one letter missing, added, changed or swapped with the next."""

    def at(start: str, rest: str) -> Iterator[str]:
        yield start + rest[1:]
        yield start + rest[1:2] + rest[:1] + rest[2:]
        for letter in ascii_lowercase:
            yield start + letter + rest
            yield start + letter + rest[1:]

    places = range(len(word) + 1 if len(word) > 2 else 0)
    return frozenset(typo for place in places for typo in at(word[:place], word[place:]))


def _is_mistake(name: str, given: Mapping[str, Any], field: str, found: Mapping[str, str]) -> bool:
    """`exlude` can only be a typo. `item`, `removed` and `query_uid` are judged by their use."""
    key, word = _key(name), _key(field)
    is_inflected = key.startswith(word) or word.startswith(key)
    if len(word) <= 5 or is_inflected or field.endswith("_id") or key == "candidates":
        return _lacks(found, field) and _fits(field, given[name])
    return True


def _lacks(found: Mapping[str, str], field: str) -> bool:
    return found.keys().isdisjoint(SCORES if field == "score" else (field,))


def _fits(field: str, value: Any) -> bool:
    if field in ITEM_SETS:
        if isinstance(value, dict):
            return all(isinstance(entry, int | float | dict) for entry in value.values())
        return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)
    if field in ("exclude", "remove"):
        return isinstance(value, list)
    if field in ("pinned", "policy"):
        return isinstance(value, dict | list)
    value = scalar(value)
    if field == "mode":
        return value in MODES
    kinds = {"deadline_ms": (int, float), "holdout": (bool,)}.get(field, (str, int, float))
    return type(value) in kinds
