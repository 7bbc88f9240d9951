"""The shortcut for a message that needs no second look: one typed pass of msgspec.

msgspec either skips unknown fields unseen or refuses them. So these decoders refuse them, and are
built again to know the foreign fields and the spelling that producers turn out to use. What they
have learned changes how fast a message is read, and never what is read.
"""

import re
from collections.abc import Iterable, Mapping
from itertools import starmap
from operator import attrgetter
from typing import Annotated, Any, Generic

import msgspec
from msgspec import Raw
from msgspec.structs import astuple

from .checking import DecodedItem, M, field_types
from .limits import Limits
from .names import ITEM_SETS, SCORES, Vocabularies, Vocabulary
from .types import Impression, Item, Number

_MOST_NAMES = 256
_LONGEST_WAIT = 1_000  # messages; a build takes as long as reading a few hundred
_LEARNABLE = re.compile(r'[^"\\\x00-\x1f\ud800-\udfff]{1,64}')
_MAPPINGS = (*ITEM_SETS, "pinned")
_ITEM_FIELDS = attrgetter(*Item.__struct_fields__)
_EMPTY_LIST = Raw(b"[]")
_read_values = msgspec.json.Decoder(dict[str, Raw]).decode


class Layout:
    """The names of one kind of object: `spelled` has each field's, and `foreign` are not read."""

    def __init__(self, spelled: Mapping[str, str], foreign: Iterable[str] = ()) -> None:
        self.spelled, self.foreign = dict(spelled), frozenset(foreign)

    def struct(self, types: Mapping[str, Any], unread: Any = Any) -> Any:
        """A type whose first fields are those of `types`, and that refuses any other name."""
        names = {field: self.spelled.get(field, f"unused {field}") for field in types}
        skipped = {f"unread_{number}": name for number, name in enumerate(self.foreign)}
        fields = [(f, kind if f in self.spelled else None, None) for f, kind in types.items()]
        fields += [(field, unread, None) for field in skipped]
        return msgspec.defstruct(
            "Fields", fields, rename=names | skipped, forbid_unknown_fields=True, gc=False
        )

    def with_names(self, names: Iterable[str], vocabulary: Vocabulary) -> "Layout":
        """This layout, changed so that an object with these names fits it, where that is safe."""
        names = list(filter(_LEARNABLE.fullmatch, names))
        known = {name: vocabulary.field_of(name) for name in names}
        spelled = {field: name for name, field in known.items() if field}
        foreign = set(filter(vocabulary.is_foreign, names))
        # `_Pass.message` sees an item that lacks its id or score, so their stand-ins may be unread.
        for field, ours in (("id", {"id"}), ("score", {*SCORES})):
            stand_ins = [n for n in names if not known[n] and vocabulary.stands_in_for(n) == field]
            if not ours.isdisjoint(spelled):
                foreign.update(stand_ins)
            elif len(stand_ins) == 1:
                spelled[field] = stand_ins[0]
        kept = set(filter(vocabulary.is_foreign, self.foreign))
        if len(kept | foreign) <= _MOST_NAMES:
            foreign |= kept
        scores = [field for field in SCORES if field in spelled]
        if len(scores) > 1 and any(spelled[field] in vocabulary.chosen for field in scores):
            return self  # the user's name makes the other a foreign field, if it is there
        earlier = {f: name for f, name in self.spelled.items() if not (scores and f in SCORES)}
        return Layout(earlier | spelled, foreign if len(foreign) <= _MOST_NAMES else ())


class _Pass(Generic[M]):
    """The decoders for one layout of messages and one of their items, which None leaves as ours."""

    def __init__(self, model: type[M], outer: Layout, inner: Layout | None, limits: Limits) -> None:
        self.model: type[M] = model
        self.is_ours = inner is None and all(f == name for f, name in outer.spelled.items())
        self._copies_items = inner is not None
        item: Any = inner.struct(field_types(DecodedItem)) if inner else DecodedItem
        # No character takes more than four bytes, so such an id needs no further check.
        short = Annotated[str, msgspec.Meta(min_length=1, max_length=limits.max_id_bytes // 4 or 1)]
        types = dict(field_types(model))
        for field in types.keys() & {"query_id", "impression_id"}:
            types[field] = short | int | None if limits.max_id_bytes >= 4 else None
        for field in types.keys() & ITEM_SETS:
            types[field] = list[item] | dict[str, Number | item | None] | None
        self.count = len(types)
        types |= {field: Any for field in (*_MAPPINGS, "type") if field not in types}
        if "type" not in outer.spelled.values():  # of an event in a file
            outer = Layout(outer.spelled | {"type": "type"}, outer.foreign - {"type"})
        self.struct = outer.struct(types)
        self.decode = msgspec.json.Decoder(self.struct, strict=False).decode
        texts = {field: Raw if field in _MAPPINGS else kind for field, kind in types.items()}
        self.skim = msgspec.json.Decoder(outer.struct(texts, Raw), strict=False).decode

    def message(self, fields: Any, data: bytes | None) -> M | None:
        """From what `decode` gave for the JSON `data`. None if it needs a second look after all."""
        values = astuple(fields)
        message = self.model(*values[: self.count])
        for field in _MAPPINGS:
            value = getattr(fields, field)
            if not value:
                continue
            if type(value) is dict and "map" in value:  # perhaps a branch of Avro's union
                return None
            if type(value) is dict and data:
                # Each key has a colon. If no colon is left over, no key was repeated.
                spare = data.count(b":") - len(value) - len(values) + values.count(None)
                if spare and _may_repeat(value, getattr(self.skim(data), field)):
                    return None
            if field in ITEM_SETS and not self.is_ours:
                if _has_gaps(value):
                    return None
                if self._copies_items:
                    setattr(message, field, _plain_items(value))
        return message


class TypedDecoder(Generic[M]):
    """Gives a message only if each of its names is either plainly ours or plainly foreign."""

    def __init__(self, model: type[M], vocabularies: Vocabularies, limits: Limits) -> None:
        self.model: type[M] = model
        self._outer, self._inner, self._limits = vocabularies.of[model], vocabularies.item, limits
        self._own = {field: field for field in self._outer.own}
        self._own_items = Layout({field: field for field in self._inner.own})
        self._wait = self._waited = 0
        self._build(Layout(self._own), self._own_items)

    def decode(self, data: bytes, kind: str | None = None) -> M | None:
        """With `kind`, only a message that gives it as its type."""
        for each in self.passes:
            try:
                fields = each.decode(data)
                if kind and fields.type != kind:
                    return None
                has_mapping = type(fields.candidates) is dict or type(fields.items) is dict
                if each.is_ours and not (has_mapping or fields.pinned):
                    return self.model(*astuple(fields)[: each.count])
                return each.message(fields, data)
            except (ValueError, RecursionError):
                pass
        return None

    def convert(self, document: Any) -> M | None:
        """The same for plain data, in which no mapping is marked as having a repeated key."""
        for each in self.passes:
            try:
                fields = msgspec.convert(document, each.struct, strict=False)
                if each.is_ours and dict not in (type(fields.candidates), type(fields.items)):
                    return self.model(*astuple(fields)[: each.count])
                return each.message(fields, None)
            except (ValueError, OverflowError, RecursionError):
                pass
        return None

    def learn(self, document: dict[str, Any]) -> None:
        """From a message that no pass took. Ever more rarely, since some never will."""
        self._waited += 1
        if self._waited <= self._wait:
            return
        self._wait, self._waited = min(2 * self._wait + 1, _LONGEST_WAIT), 0
        of_items: dict[str, Any] = {}
        for name, items in document.items():
            if self._outer.field_of(name) in ITEM_SETS and isinstance(items, list | dict):
                for item in items.values() if isinstance(items, dict) else items:
                    of_items |= item if isinstance(item, dict) else {}
        outer, inner = self._layouts
        self._build(
            outer.with_names(document, self._outer), inner.with_names(of_items, self._inner)
        )

    def _build(self, outer: Layout, inner: Layout) -> None:
        """Our own spelling always has the first pass, and what was learned has the second."""
        self._layouts = outer, inner
        has_own_items = len(self._inner.own) == len(self._inner.fields)
        own_items = None if has_own_items else self._own_items
        passes = [_Pass(self.model, Layout(self._own, outer.foreign), own_items, self._limits)]
        is_ours = not inner.foreign and inner.spelled.items() <= self._own_items.spelled.items()
        if outer.spelled != self._own or not is_ours:
            passes.append(_Pass(self.model, outer, own_items if is_ours else inner, self._limits))
        self.passes: list[_Pass[M]] = passes


def glance(decoder: TypedDecoder[Impression], data: bytes) -> Impression | None:
    """The ids and the deadline of an impression that carries no update."""
    # Passing over a list of candidates takes most of the time, so it is cut out if it is the only
    # list. That the candidates then come out empty proves that nothing else was cut.
    start, end = data.find(b"[") + 1, data.find(b"]")
    found = None
    if 0 < start < end == data.rfind(b"]"):
        found = _skim(decoder, data[:start] + data[end:])
    if found is None or found.candidates != _EMPTY_LIST:
        found = _skim(decoder, data)
    if found is None or found.items is not None or found.remove:
        return None
    return Impression(found.query_id, found.impression_id, deadline_ms=found.deadline_ms)


def _skim(decoder: TypedDecoder[Impression], data: bytes) -> Any:
    for each in decoder.passes:
        try:
            return each.skim(data)
        except (ValueError, RecursionError):
            pass
    return None


def _may_repeat(mapping: dict[str, Any], raw: Raw) -> bool:
    """A mapping has no repeated key if its text has just two quotes a key, beside its values'."""
    text = bytes(raw)
    spare = text.count(b'"') - 2 * len(mapping)
    return bool(spare) and spare != b"".join(_read_values(text).values()).count(b'"')


def _has_gaps(items: Any) -> bool:
    """Whether an item lacks its id or its score, which it may then have under another name."""
    if type(items) is list:
        return any(item.id is None or item.relevance is item.score is None for item in items)
    entries: Any = (entry for entry in items.values() if isinstance(entry, msgspec.Struct))
    return any(item.relevance is item.score is None for item in entries)


def _plain_items(items: Any) -> Any:
    """Without their foreign fields."""
    if type(items) is list:
        return list(starmap(Item, map(_ITEM_FIELDS, items)))
    return {
        key: Item(*_ITEM_FIELDS(entry)) if isinstance(entry, msgspec.Struct) else entry
        for key, entry in items.items()
    }
