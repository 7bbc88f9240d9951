"""Any plain document as JSON, Avro or Protobuf, under a schema that is inferred from it."""

import io
import itertools
import json

import fastavro
import msgspec

from stream_ranker.messages import Item, Reader
from stream_ranker.messages.formats.avro import AvroSchema
from stream_ranker.messages.formats.protobuf import ProtobufSchema
from stream_ranker.messages.framing import tag_for
from stream_ranker.messages.names import Vocabulary
from tests.formats.writers import array, message_class, record

FORMATS = ("json", "avro", "protobuf")
_AVRO = {str: "string", int: "long", float: "double", bool: "boolean", bytes: "bytes"}
_PROTO = _AVRO | {int: "int64", bool: "bool"}


class Map(dict):
    """A map in the binary formats, where a plain dict is a record."""


class Producer:
    """`reader` knows the schema of all that `write` has written, as if from a registry."""

    def __init__(self, **options):
        self.known, self._names = {}, (f"T{number}" for number in itertools.count())
        self.reader = Reader(schemas=self, **options)

    def write(self, document, form):
        if form == "json":
            return json.dumps(document).encode()
        tag = tag_for(len(self.known) + 1)
        if form == "avro":
            schema = self._avro([document])
            self.known[tag] = AvroSchema(json.dumps(schema), {}).read
            fastavro.schemaless_writer(out := io.BytesIO(), schema, document)
            return tag + out.getvalue()
        name = self._proto([document], messages := [])
        source = "\n".join(['syntax = "proto3";', *reversed(messages)])
        self.known[tag] = ProtobufSchema(source, {}, Vocabulary(Item, self.reader.fields)).read
        return tag + b"\0" + _filled(message_class(source, name)(), document).SerializeToString()

    def _avro(self, values):
        """The type of all these values."""
        first = values[0] if values else ""
        if isinstance(first, Map):
            return {"type": "map", "values": self._avro(_inside(values))}
        if isinstance(first, list):
            return array(self._avro(_inside(values)))
        if isinstance(first, dict):
            fields = {name: ["null", self._avro(each)] for name, each in _columns(values).items()}
            return record(next(self._names), **fields)
        return _AVRO[type(first)]

    def _proto(self, values, messages):
        first = values[0] if values else ""
        if isinstance(first, Map):
            return f"map<string, {self._proto(_inside(values), messages)}>"
        if isinstance(first, list):
            return f"repeated {self._proto(_inside(values), messages)}"
        if not isinstance(first, dict):
            return _PROTO[type(first)]
        lines = []
        for number, (name, each) in enumerate(_columns(values).items(), start=1):
            kind = self._proto(each, messages)
            lines.append(f"{'optional ' * (kind in _PROTO.values())}{kind} {name} = {number};")
        messages.append(f"message {(name := next(self._names))} {{ {' '.join(lines)} }}")
        return name


def _filled(message, document):
    """Protobuf 5 takes no dict for a map's message."""
    for name, value in document.items():
        if isinstance(value, Map) and isinstance(next(iter(value.values())), dict):
            for key, entry in value.items():
                _filled(getattr(message, name)[key], entry)
        elif type(value) is dict:
            _filled(getattr(message, name), value).SetInParent()
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            for entry in value:
                _filled(getattr(message, name).add(), entry)
        else:
            message.MergeFrom(type(message)(**{name: value}))
    return message


def _inside(values):
    return [v for each in values for v in (each.values() if isinstance(each, dict) else each)]


def _columns(records):
    names = dict.fromkeys(itertools.chain(*records))
    return {name: [r[name] for r in records if r.get(name) is not None] for name in names}


def from_plain(read, document):
    return read(json.dumps(document).encode())


def meaning(message):
    """The message's fields, with its items by id as (score, merit, provider, groups)."""
    fields = {k: v for k, v in msgspec.structs.asdict(message).items() if v is not None}
    for name in fields.keys() & {"items", "candidates"}:
        given = fields[name]
        pairs = given.items() if isinstance(given, dict) else ((i.id, i) for i in given)
        fields[name] = {str(key): _item(entry) for key, entry in pairs}
    for name in fields.keys() & {"exclude", "remove"}:
        fields[name] = list(map(str, fields[name]))
    return fields


def _item(entry):
    item = entry if isinstance(entry, Item) else Item(score=entry)
    score = item.score if item.relevance is None else item.relevance
    rest = (item.merit, item.provider, item.groups)
    return (float(score), *rest) if any(part is not None for part in rest) else float(score)
