"""A Protobuf schema from the registry, and the reading and writing of its records."""

import base64
import importlib
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.descriptor_pool import DescriptorPool

from stream_ranker.messages.errors import Undecodable
from stream_ranker.messages.framing import Tag
from stream_ranker.messages.names import SCORES, Vocabulary
from stream_ranker.messages.values import decimal

from . import proto_text, published

Convert = Callable[[Any], Any]

# Files that a schema imports without a reference, and the packages that have them compiled.
_BUILT_IN = {"google/": "", "confluent/": "confluent_kafka.schema_registry."}
_OWN_FILE = "registered schema.proto"
_NOT_NUMBERS = (
    FieldDescriptor.CPPTYPE_STRING,
    FieldDescriptor.CPPTYPE_BOOL,
    FieldDescriptor.CPPTYPE_ENUM,
    FieldDescriptor.CPPTYPE_MESSAGE,
)


class _Message(NamedTuple):
    kind: Any  # its generated class
    convert: Convert
    empty: dict[str, Any]  # each list and map, as it is when nothing was sent
    blank: dict[str, Any]  # what a record of no bytes holds: a key's only field may be a zero


class ProtobufSchema:
    """`references` are the texts of the files that it imports, by name.

    A proto3 field without `optional` is not sent when it is zero, so zero and absent look alike.
    Such a field counts as absent, but for those of an item, where zero is an ordinary value.
    `item` says which those are.
    """

    def __init__(self, text: str, references: Mapping[str, str], item: Vocabulary) -> None:
        self._pool, self._texts = DescriptorPool(), {**references, _OWN_FILE: text}
        self._item = item
        self._added: dict[str, Any] = {}
        self._converters: dict[str, Convert] = {}
        file = self._add(_OWN_FILE)
        while not file.message_type and file.public_dependency:  # it only passes on another file
            file = self._added[file.dependency[file.public_dependency[0]]]
        # By the indexes in front of a record, which say which of the file's messages it holds.
        self._messages: dict[bytes, _Message] = {}
        for indexes, name in _message_names(file.message_type, file.package):
            descriptor = self._pool.FindMessageTypeByName(name)
            fields = descriptor.fields
            blank = {f.name: 0 for f in fields if len(fields) == 1 and _hides_zero(f)}
            empty: Any = {f.name: {} if _is_map(f) else [] for f in fields if _is_repeated(f)}
            kind = message_factory.GetMessageClass(descriptor)
            message = _Message(kind, self._fields(descriptor), empty, blank)
            self._messages |= dict.fromkeys(_heads(indexes), message)

    def read(self, data: bytes, empties: bool) -> Any:
        head = b"\0" if data[:1] == b"\0" else next(filter(data.startswith, self._messages), b"")
        if head not in self._messages:
            raise Undecodable("its message indexes name no message of the schema")
        kind, convert, empty, blank = self._messages[head]
        try:
            values = convert(kind.FromString(data[len(head) :]))
        except Exception as error:  # the library raises many kinds
            raise Undecodable(str(error)) from None
        if empties:
            return empty | values
        return values or dict(blank)

    def writer(self, tag: Tag, message: published.Name) -> published.Write:
        """Writes the message that has our name for it, or else the file's first."""
        name = published.MESSAGES[message]
        named = (head for head, it in self._messages.items() if it.kind.DESCRIPTOR.name == name)
        head = next(named, b"\0")
        start, kind = tag + head, self._messages[head].kind
        return lambda values: start + kind(**values).SerializeToString()

    def _add(self, name: str) -> Any:
        if name not in self._added:
            file = parse(self._texts[name]) if name in self._texts else _built_in(name)
            file.name, self._added[name] = name, file
            for dependency in file.dependency:
                self._add(dependency)
            self._pool.Add(file)
        return self._added[name]

    def _fields(self, descriptor: Any) -> Convert:
        steps = {field: (field.name, self._field(field)) for field in descriptor.fields}

        def convert(message: Any) -> Any:
            values = {}
            for field, value in message.ListFields():
                if field in steps:  # an extension is not
                    name, convert_field = steps[field]
                    values[name] = convert_field(value) if convert_field else value
            return values

        return convert

    def _field(self, field: Any) -> Convert | None:
        """None for a value that is plain already."""
        if not _is_repeated(field):
            return self._single(field)
        element = field.message_type.fields_by_name["value"] if _is_map(field) else field
        convert = self._single(element)
        merit = self._zero_of(element.message_type, ("merit",))[0] if element.message_type else None

        def convert_list(elements: Any) -> Any:
            items = list(map(convert, elements) if convert else elements)
            # Merit is in use if any item has one, and then the others' is zero.
            if merit and any(merit in item for item in items):
                return [{merit: 0} | item for item in items]
            return items

        def convert_map(entries: Any) -> Any:
            return dict(zip(map(str, entries), convert_list(entries.values()), strict=True))

        return convert_map if _is_map(field) else convert_list

    def _single(self, field: Any) -> Convert | None:
        if field.enum_type:
            symbols = {value.number: value.name for value in field.enum_type.values}
            return lambda number: symbols.get(number, number)
        if not field.message_type:
            return None
        name, converters = field.message_type.full_name, self._converters
        if name not in converters:
            converters[name] = lambda message: converters[name](message)  # for a recursive type
            converters[name] = self._nested(field.message_type)
        return converters[name]

    def _nested(self, descriptor: Any) -> Convert:
        fields, file = descriptor.fields_by_name, descriptor.file.name
        if file == "google/protobuf/struct.proto":
            return json_format.MessageToDict  # type: ignore[no-any-return,unused-ignore]
        if (
            file == "google/protobuf/wrappers.proto"
            or descriptor.full_name == "google.type.Decimal"
        ):
            return attrgetter("value")
        if {"scale", "value"} <= set(fields) and fields["value"].type == FieldDescriptor.TYPE_BYTES:
            return lambda number: decimal(number.value, number.scale)
        convert = self._fields(descriptor)
        if set(fields) == {"key", "value"}:  # a map's entry
            zeros = {name: 0 for name in fields if _hides_zero(fields[name])}
            return lambda entry: zeros | convert(entry)
        unsent = [self._zero_of(descriptor, ours) for ours in (("id",), SCORES)]
        unsent = [(zero, names) for zero, names in unsent if zero]

        def convert_item(message: Any) -> Any:
            values = convert(message)
            for zero, names in unsent:
                if names.isdisjoint(values):  # an item has one of these, so it was zero
                    values[zero] = 0
            return values

        return convert_item if unsent else convert

    def _zero_of(self, descriptor: Any, ours: tuple[str, ...]) -> tuple[str | None, set[str]]:
        """The field that stands for one of `ours` and hides a zero, and all that stand for them."""
        item, fields = self._item, descriptor.fields
        found = (
            [field for field in fields if item.chosen.get(field.name) in ours]
            or [field for field in fields if item.field_of(field.name) in ours]
            or [field for field in fields if item.stands_in_for(field.name) in ours]
        )
        zero = next((field.name for field in found if _hides_zero(field)), None)
        return zero, {field.name for field in found}


def parse(text: str) -> Any:
    """A file's descriptor. Registries give it as source, or in Base64."""
    try:
        serialized = base64.b64decode(text, validate=True)
    except ValueError:
        return proto_text.parse(text)
    return descriptor_pb2.FileDescriptorProto.FromString(serialized)


def serialized(source: str, name: str) -> str:
    """A schema in the form in which confluent-kafka's serializers register one."""
    file, pool = proto_text.parse(source), DescriptorPool()
    file.name = name
    pool.Add(file)
    pool.FindFileByName(name).CopyToProto(resolved := descriptor_pb2.FileDescriptorProto())
    return base64.b64encode(resolved.SerializeToString()).decode()


def _is_repeated(field: Any) -> bool:
    if hasattr(field, "is_repeated"):
        return bool(field.is_repeated)
    return bool(field.label == FieldDescriptor.LABEL_REPEATED)  # before protobuf 6


def _is_map(field: Any) -> bool:
    return bool(field.message_type and field.message_type.GetOptions().map_entry)


def _hides_zero(field: Any) -> bool:
    return field.cpp_type not in _NOT_NUMBERS and not (field.has_presence or _is_repeated(field))


def _built_in(name: str) -> Any:
    for prefix, package in _BUILT_IN.items():
        if name.startswith(prefix):
            module = package + name.removesuffix(".proto").replace("/", ".") + "_pb2"
            try:
                found = importlib.import_module(module)
            except ImportError:  # where older releases of confluent-kafka keep their decimal
                found = importlib.import_module(
                    module.replace("confluent.type.", "confluent.types.")
                )
            return descriptor_pb2.FileDescriptorProto.FromString(found.DESCRIPTOR.serialized_pb)
    raise ValueError(f"it imports {name}, and has no reference of that name")


def _message_names(
    messages: Any, scope: str, above: tuple[int, ...] = ()
) -> list[tuple[tuple[int, ...], str]]:
    """Every message, nested ones too, with its indexes.

    A map field has a hidden message, which confluent-kafka counts in its indexes. No record holds
    one, so an index that falls on it is from a writer that counts only declared messages.
    """
    declared = [message for message in messages if not message.options.map_entry]
    found = []
    for index, message in enumerate(messages):
        if message.options.map_entry:
            if index >= len(declared):
                continue
            message = declared[index]
        name, indexes = f"{scope}.{message.name}".lstrip("."), (*above, index)
        found += [(indexes, name), *_message_names(message.nested_type, name, indexes)]
    return found


def _heads(indexes: tuple[int, ...]) -> list[bytes]:
    """Their count and then the indexes, as zigzag varints. The first message has a short form."""
    head = bytearray()
    for number in (2 * each for each in (len(indexes), *indexes)):
        while number > 0x7F:
            head.append(number & 0x7F | 0x80)
            number >>= 7
        head.append(number)
    return [b"\0", bytes(head)] if indexes == (0,) else [bytes(head)]
