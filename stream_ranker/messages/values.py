"""The ways in which serializers encode a value. What a function does not know, it leaves alone."""

import base64
import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from typing import Any

from .errors import InvalidMessage
from .framing import mapping_of, parse

# The only field of an object that stands for its value.
_WRAPPERS = {
    *("string", "int", "long", "float", "double", "boolean", "bytes"),  # Avro's unions, in JSON
    *("value", "num", "uuid"),  # Protobuf's wrappers, and Qdrant's ids
    *("$oid", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"),  # MongoDB's
}
_TYPE_NAME = re.compile(r"(\w+\.)+[A-Z]\w*")
_NO_CHOICE = ("unspecified", "unset")
_NOT_IN_A_PREFIX = frozenset(("no", "not", "non", "dont", "and", "or"))
_LONGEST_DECIMAL = 512  # bytes; converting digits takes quadratic time


def scalar(value: Any) -> Any:
    """An id, a number or a switch, out of any wrapper."""
    while isinstance(value, dict):
        given = {name: entry for name, entry in value.items() if entry is not None}
        if given.keys() == {"scale", "value"}:  # Debezium's decimal of variable scale
            with suppress(ValueError, TypeError, ArithmeticError):
                digits = given["value"]
                if isinstance(digits, str):
                    digits = base64.b64decode(digits, validate=True)
                return decimal(digits, given["scale"])
        if len(given) != 1 or _WRAPPERS.isdisjoint(given):
            return value
        [value] = given.values()
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            return value.decode()
    return value


def decimal(digits: bytes, scale: int) -> Any:
    """An integer where there is no fraction to keep, so that it can be an id or a version."""
    if not isinstance(digits, bytes) or len(digits) > _LONGEST_DECIMAL:
        raise ValueError(f"a decimal must be at most {_LONGEST_DECIMAL} bytes")
    number = int.from_bytes(digits, signed=True)
    return number if scale == 0 else float(Decimal(f"{number}e{-scale}"))


def collection(value: Any) -> Any:
    """A list or a mapping, which may be held as JSON text, in a union, or as a map's entries."""
    value = from_text(value)
    if isinstance(value, dict) and len(value) == 1:
        [(name, inner)] = value.items()
        # A mapping of items may well have an item of such a name.
        is_map = name == "map" and isinstance(inner, dict)
        if is_map and inner.keys().isdisjoint(("score", "relevance")):
            return inner
        if name == "array" and isinstance(inner, list):
            value = inner
    if isinstance(value, list) and value and _entry(value[0]):
        entries = [entry for entry in map(_entry, value) if entry]
        if len(entries) == len(value):
            return mapping_of(entries)
    return value


def record(value: Any) -> Any:
    """Avro's JSON encoding puts a record or an enum in a union under its type's full name."""
    if isinstance(value, dict) and len(value) == 1:
        [(name, inner)] = value.items()
        if isinstance(name, str) and _TYPE_NAME.fullmatch(name):
            return inner
    return value


def from_text(value: Any) -> Any:
    """JSON that is held as text, as a database's JSON column is."""
    text = scalar(value)
    if isinstance(text, str) and text.lstrip().startswith(("{", "[")):
        with suppress(InvalidMessage):
            return parse(text.encode(errors="surrogatepass"))
    return value


def choice(value: Any, choices: Collection[str]) -> Any:
    """An enum's symbol as our choices are spelled: `MERGE` and `MODE_MERGE` are `merge`."""
    value = scalar(record(value))
    if not isinstance(value, str):
        return value
    symbol = value.lower()
    for each in (*choices, *_NO_CHOICE):
        if symbol == each or symbol.endswith(f"_{each}"):
            prefix = symbol.removesuffix(each).split("_")
            if _NOT_IN_A_PREFIX.union(choices).isdisjoint(prefix):
                return None if each in _NO_CHOICE else each
    return value


def _entry(value: Any) -> tuple[str, Any] | None:
    """One entry of a map that is written as a list: a pair, or a `key` with a `value`."""
    if isinstance(value, dict) and len(value) == 2:
        fields = {str(name).lower(): entry for name, entry in value.items()}
        value = [fields["key"], fields["value"]] if fields.keys() == {"key", "value"} else None
    if isinstance(value, list | tuple) and len(value) == 2:
        key = scalar(value[0])
        if type(key) in (str, int):
            return str(key), value[1]
    return None
