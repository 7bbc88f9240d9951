"""A record's bytes: which schema they name, which headers describe them, and JSON's plain data."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any
from uuid import UUID

import msgspec

from .errors import InvalidMessage, Reason

_TAG_HEADERS = {"value": "__value_schema_id", "key": "__key_schema_id"}
JSON_ENDS = b"} \t\r\n"

# Confluent's name for a schema: a zero byte and a four-byte id, or a one and a GUID.
Tag = bytes
Headers = Sequence[tuple[str, Any]]

_WIDE_MARKS = (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_ABOUT_BYTES = re.compile(
    r"__(value|key)_schema_id|apicurio\.(value|key)\..*|(value|key)\.schema\.version\.id"
    r"|(json)?__\w*TypeId__|json_resolvableType|springDeserializerException.*"  # Spring's
    r"|content[-_]?(type|encoding|length)|ce_data(schema|contenttype)",
    re.IGNORECASE,
)
_check_object = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class RepeatedKeys(dict[str, Any]):
    """A mapping that named `repeated` twice, which parsers otherwise hide."""

    repeated: str


def passed_on(headers: Headers) -> list[tuple[str, Any]]:
    """A request's headers for its answer, whose readers would take the others for its own."""
    return [header for header in headers if not _describes_bytes(header[0])]


@lru_cache(maxsize=256)
def _describes_bytes(name: str) -> bool:
    return _ABOUT_BYTES.fullmatch(name) is not None


def split_tag(data: bytes, headers: Headers = (), part: str = "value") -> tuple[Tag | None, bytes]:
    """The schema that the data needs, and the data itself. A JSON object needs none."""
    for name, tag in headers:
        if name == _TAG_HEADERS[part] and tag and _tag_of(tag) == tag and not _is_object(data):
            return tag, data
    tag = _tag_of(data)
    if tag is None:
        return None, data
    body = data[len(tag) :]
    return (None if data[-1] in JSON_ENDS and _is_object(body) else tag), body


def tag_for(schema_id: int) -> Tag:
    return b"\0" + schema_id.to_bytes(4)


def schema_id(tag: Tag) -> int | UUID:
    return UUID(bytes=tag[1:]) if tag[0] else int.from_bytes(tag[1:])


def _tag_of(data: bytes) -> Tag | None:
    if len(data) >= 5 and data[0] == 0:
        return data[:5]
    return data[:17] if len(data) >= 17 and data[0] == 1 else None


def _is_object(data: bytes) -> bool:
    try:
        _check_object(data.removeprefix(codecs.BOM_UTF8))
    except (ValueError, RecursionError):
        return False
    return True


def parse(data: bytes) -> Any:
    """JSON as plain data. Raises InvalidMessage.

    Unlike msgspec it takes NaN, notices repeated keys and keeps bytes that are not UTF-8, so that
    the fault can be named, or passed over if it lies in a field that is not ours.
    """
    data = _unframed(data)
    try:
        return _PARSER.decode(data.decode(errors="surrogateescape"))
    except RecursionError:
        raise InvalidMessage(Reason.INVALID_JSON, "the JSON is nested too deeply") from None
    except ValueError as error:
        raise _unreadable(data, error) from None


def mapping_of(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) == len(pairs):
        return fields
    marked = RepeatedKeys(fields)
    marked.repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return marked


_PARSER = json.JSONDecoder(object_pairs_hook=mapping_of)


def _unframed(data: bytes) -> bytes:
    if data.startswith(_WIDE_MARKS):
        codec = "utf-32" if data.startswith(_WIDE_MARKS[:2]) else "utf-16"
        try:
            return data.decode(codec).encode()
        except UnicodeError as error:
            raise InvalidMessage(Reason.INVALID_JSON, f"not valid {codec}: {error}") from None
    if data.startswith(b"\0"):
        body = data[5:].removeprefix(codecs.BOM_UTF8)
        if not (body.lstrip().startswith(b"{") and body.rstrip().endswith(b"}")):
            raise _binary("has a schema registry header, but no JSON after it")
        return body
    return data.removeprefix(codecs.BOM_UTF8)


def _unreadable(data: bytes, error: ValueError) -> InvalidMessage:
    if not data.strip():
        return InvalidMessage(Reason.INVALID_JSON, "the message is empty")
    start = data[:64].decode(errors="replace")
    if not start.lstrip().startswith(("{", "[")) and re.search(
        r"[\0-\x08\x0e-\x1f]|\ufffd.", start
    ):
        return _binary("is binary, not JSON")
    if isinstance(error, json.JSONDecodeError):  # its own "line 1" would mislead in a file
        finding = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
        return InvalidMessage(Reason.INVALID_JSON, f"not valid JSON: {finding}")
    return InvalidMessage(Reason.INVALID_JSON, f"not valid JSON: {error}")


def _binary(finding: str) -> InvalidMessage:
    cause = (
        f"the value {finding}: it looks like Avro or Protobuf, which only a worker with "
        "--schema-registry-url reads, behind a registry header"
    )
    return InvalidMessage(Reason.UNSUPPORTED_FORMAT, cause)
