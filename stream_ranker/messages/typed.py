"""Reading plain JSON straight into a message, while noticing every field that is not ours.

msgspec either skips unknown fields unseen or refuses them. So these decoders refuse them, and are
built again to know the foreign fields and the spelling that producers turn out to use. What they
have learned changes how fast a message is read, and never what is read.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Annotated, Any, Generic, TypeVar

import msgspec
from msgspec import Raw
from msgspec.structs import astuple

from .framing import is_envelope
from .spelling import ITEM, ITEM_SETS, VOCABULARIES
from .types import Impression, Item, Number, RelevanceUpdate

M = TypeVar("M", Impression, RelevanceUpdate)

_MOST_NAMES = 256
_LONGEST_WAIT = 1_000  # messages; a build takes as long as reading a few hundred
# A decoder that knew "schema" could take a Kafka Connect envelope for an empty message.
_LEARNABLE = re.compile(r'(?!schema\Z)[^"\\\x00-\x1f]{1,64}')
_FLAT = ("exclude", "length", "holdout", "deadline_ms")
_NOTHING = Raw()
_Text = Annotated[str, msgspec.Meta(min_length=1)]
_Fields = dict[str, Raw]

_read_fields = msgspec.json.Decoder(_Fields).decode
_read_items = msgspec.json.Decoder(list[_Fields] | dict[str, _Fields | Number | None] | None).decode


class DecodedItem(Item, forbid_unknown_fields=True):
    """An item that had no field but ours. It equals the `Item` of the same values."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Item) and astuple(self) == astuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


class TypedDecoder(Generic[M]):
    """Gives a message only if each of its names is either plainly ours or plainly foreign."""

    def __init__(self, model: type[M]) -> None:
        self.model: type[M] = model
        self._vocabulary = VOCABULARIES[model]
        self._item_sets = [field for field in ITEM_SETS if field in self._vocabulary.fields]
        self._our_values = attrgetter(*model.__struct_fields__)
        self._read_leniently: Callable[[bytes], M] = msgspec.json.Decoder(
            model, strict=False
        ).decode
        self._wait = self._waited = 0
        self._build(set(), set(), {})

    def decode(self, data: bytes) -> M | None:
        """None for what needs the patient parser."""
        try:
            for read in self._strict_readers:
                try:
                    return self.model(*self._our_values(read(data)))
                except msgspec.ValidationError:
                    pass
            if not self._has_our_spelling(data):
                return None
            message = self._read_leniently(data)
        except (ValueError, RecursionError):
            return None
        lacking = any(_may_need_stand_ins(getattr(message, field)) for field in self._item_sets)
        return None if lacking else message

    def _has_our_spelling(self, data: bytes) -> bool:
        """Whether all the names that are not exactly ours are foreign."""
        with suppress(msgspec.ValidationError):
            self._check_names(data)
            return True
        fields, vocabulary = _read_fields(data), self._vocabulary
        if is_envelope(fields):
            return False
        spellings = {field: name for name in fields if (field := vocabulary.field_of(name))}
        of_items: set[str] = set()
        for field in spellings.keys() & self._item_sets:
            items = _read_items(fields[spellings[field]]) or []
            entries = items.values() if isinstance(items, dict) else items
            of_items.update(*(entry for entry in entries if isinstance(entry, dict)))
        outer, inner = vocabulary.foreign(fields), ITEM.foreign(of_items)
        self._learn(outer, inner, {f: name for f, name in spellings.items() if name != f})
        return fields.keys() - outer <= vocabulary.fields and of_items - inner <= ITEM.fields

    def _learn(self, outer: set[str], inner: set[str], spellings: dict[str, str]) -> None:
        """Ever more rarely, since some producers never use a name twice."""
        outer, inner = (set(filter(_LEARNABLE.fullmatch, names)) for names in (outer, inner))
        spellings = {f: name for f, name in spellings.items() if _LEARNABLE.fullmatch(name)}
        is_known = outer <= self._outer and inner <= self._inner
        if is_known and spellings.items() <= self._spellings.items():
            return
        self._waited += 1
        if self._waited <= self._wait or len(outer) + len(inner) > _MOST_NAMES:
            return
        self._wait, self._waited = min(2 * self._wait + 1, _LONGEST_WAIT), 0
        if len(outer | self._outer) + len(inner | self._inner) <= _MOST_NAMES:
            outer, inner = outer | self._outer, inner | self._inner
        self._build(outer, inner, self._spellings | spellings)

    def _build(self, outer: set[str], inner: set[str], spellings: dict[str, str]) -> None:
        """`outer` and `inner` are foreign names, of messages and of their items."""
        self._outer, self._inner, self._spellings = outer, inner, spellings
        typed = {field.name: field.type for field in msgspec.structs.fields(self.model)}
        typed |= dict.fromkeys(self._item_sets, _item_set(DecodedItem))
        self._strict_readers = [_reader(typed, outer)]
        if spellings:
            self._strict_readers.append(_reader(typed, outer, spellings))
        item_sets = dict.fromkeys(self._item_sets, _item_set(_struct({}, ITEM.fields | inner)))
        self._check_names = _reader(item_sets, (typed.keys() | outer) - item_sets.keys())
        flat = {name: typed[name] for name in _FLAT if name in typed}
        ids = dict.fromkeys(("query_id", "impression_id"), _Text)
        self.read_flat = _reader(ids | flat, outer - ids.keys())


def _may_need_stand_ins(items: Any) -> bool:
    """Whether the items may call their id or score by another name. The first speaks for all."""
    first = next(iter(items.values() if isinstance(items, dict) else items or ()), None)
    if not isinstance(first, Item):
        return False
    return (first.id is None and isinstance(items, list)) or (
        first.relevance is None and first.score is None
    )


def _item_set(item: Any) -> Any:
    return list[item] | dict[str, Number | item | None] | None


def _struct(
    typed: Mapping[str, Any], skipped: Iterable[str], spellings: Mapping[str, str] = {}
) -> type[msgspec.Struct]:
    """A type that reads the `typed` fields, passes over the `skipped`, and refuses all others."""
    unread = {f"skipped_{number}": name for number, name in enumerate(skipped)}
    fields = [
        *(
            (name, kind, msgspec.NODEFAULT if kind is _Text else None)
            for name, kind in typed.items()
        ),
        *((name, Raw, _NOTHING) for name in unread),
    ]
    names = {**unread, **spellings}
    return msgspec.defstruct("Fields", fields, rename=names, forbid_unknown_fields=True, gc=False)


def _reader(
    typed: Mapping[str, Any], skipped: Iterable[str], spellings: Mapping[str, str] = {}
) -> Callable[[bytes], Any]:
    return msgspec.json.Decoder(_struct(typed, skipped, spellings), strict=False).decode
