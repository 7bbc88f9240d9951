"""An Avro schema from the registry, and the reading and writing of its records by fastavro."""

import io
import json
from collections.abc import Iterator, Mapping
from typing import Any
from uuid import UUID

import fastavro
from fastavro import _read_py
from fastavro.io.binary_decoder import BinaryDecoder
from fastavro.read import LOGICAL_READERS

from stream_ranker.messages.errors import Undecodable
from stream_ranker.messages.framing import Tag
from stream_ranker.messages.values import decimal

from .published import Name, Write

# Logical types of our own, which `_for_reading` puts in the place of the schema's.
_READERS = {
    "bytes-plain-decimal": lambda data, schema, _: decimal(data, schema.get("scale", 0)),
    "fixed-plain-decimal": lambda data, schema, _: decimal(data, schema.get("scale", 0)),
    "fixed-plain-uuid": lambda data, *_: str(UUID(bytes=data)) if len(data) == 16 else data,
    "array-plain-unset": lambda entries, *_: entries or None,
    "map-plain-unset": lambda entries, *_: entries or None,
}
LOGICAL_READERS.update(_READERS)


class AvroSchema:
    """`references` are the texts of the schemas that it names, each after those that it needs."""

    def __init__(self, text: str, references: Mapping[str, str]) -> None:
        texts = [*references.values(), text]
        self._for_writing = _parse([json.loads(each) for each in texts])[0]
        self._for_reading, self._types = {}, {}
        for empties in (False, True):
            *named, own = (_for_reading(json.loads(each), empties) for each in texts)
            # fastavro parses any schema but a record's again at every call.
            whole = {
                "type": "record",
                "name": "WholeValue__",
                "fields": [{"name": "v", "type": own}],
            }
            self._for_reading[empties], self._types[empties] = _parse([*named, whole])
        self._is_bounded = _is_bounded(self._for_reading[True], self._types[True], ())

    def read(self, data: bytes, empties: bool) -> Any:
        stream, schema = io.BytesIO(data), self._for_reading[empties]
        try:
            if self._is_bounded:
                value: Any = fastavro.schemaless_reader(stream, schema)
            else:
                named = {"writer": self._types[empties], "reader": {}}
                value = _read_py.read_data(_Wary(stream), schema, named)  # type: ignore[no-untyped-call]
        except RecursionError:
            raise Undecodable("it is nested too deeply") from None
        except EOFError:
            raise Undecodable("it ends early") from None
        except Exception as error:  # the library raises many kinds
            raise Undecodable(f"{type(error).__name__}: {error}") from None
        if stream.tell() != len(data):
            raise Undecodable("bytes follow its end")
        return value["v"]

    def writer(self, tag: Tag, message: Name) -> Write:
        def write(values: Mapping[str, Any]) -> bytes:
            out = io.BytesIO()
            fastavro.schemaless_writer(out, self._for_writing, values)
            return tag + out.getvalue()

        return write


class _Wary(BinaryDecoder):
    """Ends a list whose entries take no bytes, since a count of 2**60 costs nothing to claim."""

    def iter_array(self) -> Iterator[None]:
        at = None
        for _ in super().iter_array():  # type: ignore[no-untyped-call]
            if at == self.fo.tell():
                self.read_long()  # type: ignore[no-untyped-call]
                return
            at = self.fo.tell()
            yield


def _parse(schemas: list[Any]) -> tuple[Any, dict[str, Any]]:
    """The last schema, and all the named types. One may define again what another has defined."""
    named: dict[str, Any] = {}
    for schema in schemas:
        # Registries accept defaults of the wrong type, and reading uses none.
        parsed = fastavro.parse_schema(schema, named, _ignore_default_error=True)
    return parsed, named


def _for_reading(schema: Any, empties: bool, is_field: bool = False) -> Any:
    """The schema with logical types that give plain data: a timestamp stays its integer."""
    if isinstance(schema, list):
        return [_for_reading(branch, empties) for branch in schema]
    if not isinstance(schema, dict):
        return schema
    schema = dict(schema)
    logical = schema.pop("logicalType", None)
    if schema["type"] in ("array", "map") and is_field and not empties:
        logical = "unset"  # it cannot be null, so this is how a producer leaves it out
    if f"{schema['type']}-plain-{logical}" in _READERS:
        schema["logicalType"] = f"plain-{logical}"
    for part in schema.keys() & {"items", "values"}:
        schema[part] = _for_reading(schema[part], empties)
    if "fields" in schema:
        schema["fields"] = [
            field | {"type": _for_reading(field["type"], empties, True)}
            for field in schema["fields"]
        ]
    return schema


def _is_bounded(schema: Any, named: Mapping[str, Any], above: tuple[str, ...]) -> bool:
    """Whether the compiled reader is safe with it.

    A recursive type could overflow its stack, and a list of what takes no bytes need never end.
    """
    if isinstance(schema, list):
        return all(_is_bounded(branch, named, above) for branch in schema)
    if isinstance(schema, str):
        return schema not in above and (
            schema not in named or _is_bounded(named[schema], named, above)
        )
    if "fields" in schema:
        inside = (*above, schema["name"])
        return all(_is_bounded(field["type"], named, inside) for field in schema["fields"])
    if "items" in schema:
        return _is_bounded(schema["items"], named, above) and _takes_bytes(schema["items"], named)
    return _is_bounded(schema.get("values", "null"), named, above)


def _takes_bytes(schema: Any, named: Mapping[str, Any]) -> bool:
    if isinstance(schema, str):
        return _takes_bytes(named[schema], named) if schema in named else schema != "null"
    if isinstance(schema, dict) and "fields" in schema:
        return any(_takes_bytes(field["type"], named) for field in schema["fields"])
    return isinstance(schema, list) or (schema["type"] != "null" and schema.get("size") != 0)
