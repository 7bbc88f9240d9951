"""Finding the JSON in a record's bytes, however a producer wrapped it."""

import codecs
import json
import re
from collections import Counter
from typing import Any

from stream_ranker.messages.errors import InvalidMessage, Reason

_SCHEMA_HEADER = 5  # Confluent: a zero byte, then the schema id
_NULL_PAYLOAD = re.compile(rb'"payload"\s*:\s*null')
_WIDE_MARKS = (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class RepeatedKeys(dict[str, Any]):
    """A JSON object that named `repeated` twice, which parsers otherwise hide."""

    repeated: str


def unframe(data: bytes) -> bytes:
    """Strip a schema header and a byte-order mark. Refuses binary formats by name."""
    if data.startswith(_WIDE_MARKS):
        codec = "utf-32" if data.startswith(_WIDE_MARKS[:2]) else "utf-16"
        try:
            return data.decode(codec).encode()
        except UnicodeError as error:
            raise InvalidMessage(Reason.INVALID_JSON, f"not valid {codec}: {error}") from None
    if data.startswith(b"\0"):
        body = data[_SCHEMA_HEADER:].removeprefix(codecs.BOM_UTF8)
        if not (body.lstrip().startswith(b"{") and body.rstrip().endswith(b"}")):
            raise _binary("has a schema registry header, but no JSON after it")
        return body
    return data.removeprefix(codecs.BOM_UTF8)


def parse_object(data: bytes) -> dict[str, Any]:
    """The message as plain values, out of any Kafka Connect envelope.

    This is the patient parser: it reads NaN and notices repeated keys, so that
    validation can name the item at fault.
    """
    try:
        document = _PARSER.decode(data.decode())
    except RecursionError:
        raise InvalidMessage(Reason.INVALID_JSON, "the JSON is nested too deeply") from None
    except ValueError as error:
        raise _unreadable(data, error) from None
    if is_envelope(document):
        document = document["payload"]
    # Encoded twice, as happens to a text column of JSON in an outbox table.
    if isinstance(document, str) and document.lstrip().startswith("{"):
        return parse_object(document.encode(errors="surrogatepass"))
    if not isinstance(document, dict):
        kind = _KINDS.get(type(document), "a number")
        raise InvalidMessage(Reason.INVALID_JSON, f"expected a JSON object, got {kind}")
    return document


def is_null(data: bytes) -> bool:
    """Whether this is a tombstone that a serializer spelled out, bare or in an envelope."""
    if not (data.rstrip().endswith(b"null") or _NULL_PAYLOAD.search(data)):
        return False
    try:
        document = json.loads(unframe(data))
    except (ValueError, RecursionError):
        return False
    return document is None or (is_envelope(document) and document["payload"] is None)


def is_envelope(document: object) -> bool:
    return isinstance(document, dict) and document.keys() == {"schema", "payload"}


def key_text(key: bytes | None) -> str | None:
    """The query id that a record's key names."""
    if key is None:
        return None
    try:
        text = key.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if text.startswith("\0"):  # a binary number, or a key behind a schema header
        cause = "query_id is missing, and the record's key is not UTF-8 text"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)
    if text.startswith("{"):
        try:
            document = json.loads(text)
        except (ValueError, RecursionError):
            return text
        if is_envelope(document) and type(document["payload"]) in (str, int):
            return str(document["payload"])
    return text


def _unreadable(data: bytes, error: ValueError) -> InvalidMessage:
    if not data.strip():
        return InvalidMessage(Reason.INVALID_JSON, "the message is empty")
    start = data[:64]
    if not start.lstrip().startswith((b"{", b"[")) and (
        isinstance(error, UnicodeDecodeError) or any(b < 32 and b not in b"\t\r\n" for b in start)
    ):
        return _binary("is binary, not JSON")
    if isinstance(error, UnicodeDecodeError):
        return InvalidMessage(Reason.INVALID_JSON, f"not UTF-8 text at byte {error.start}")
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


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) == len(pairs):
        return fields
    marked = RepeatedKeys(fields)
    marked.repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return marked


_PARSER = json.JSONDecoder(object_pairs_hook=_object)
_KINDS: dict[type, str] = {list: "an array", str: "a string", bool: "a boolean", type(None): "null"}
