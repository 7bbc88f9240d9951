"""The header that a record carries on its way to its query's home partition."""

from operator import methodcaller
from typing import Annotated, Any, Literal

import msgspec
from confluent_kafka import Message

from stream_ranker.engine import InvalidMessage, Reason

Headers = list[tuple[str, Any]]
Kind = Literal["relevance", "impression"]

ORIGIN_HEADER = "stream-ranker-origin"
_HEADER_OVERHEAD = 10  # two lengths, as varints
_UNREADABLE: Headers = []
_read_headers = methodcaller("headers")
_Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]


class Origin(msgspec.Struct):
    """Where a producer put a record. It names the record in default ids and in dead letters."""

    kind: Kind
    topic: Annotated[str, msgspec.Meta(max_length=249)]
    partition: _Int64
    offset: _Int64
    timestamp: _Int64


def origin_of(record: Any, kind: Kind) -> Origin:
    return Origin(kind, record.topic(), record.partition(), record.offset(), record.timestamp()[1])


def headers_of(record: Any) -> Headers:
    """Always use this: `record.headers()` is unsafe where a name is not UTF-8.

    It then returns with an exception pending, which only a call made from C is sure to notice,
    and caches a list with holes in it, which must be replaced before anything reads it.
    """
    try:
        headers: Headers | None = _read_headers(record)
    except (UnicodeDecodeError, SystemError):
        record.set_headers(headers := _UNREADABLE)
    if headers is _UNREADABLE:
        raise InvalidMessage(Reason.INVALID_FIELD, "a header's name is not UTF-8")
    return headers or []


def wrap(headers: Headers, origin: Origin) -> Headers:
    return [*headers, (ORIGIN_HEADER, msgspec.json.encode(origin))]


def unwrap(record: Message) -> tuple[Headers, Origin]:
    """A forwarded record's own headers, and its origin."""
    headers = headers_of(record)
    try:
        if headers and headers[-1][0] == ORIGIN_HEADER:
            return headers[:-1], msgspec.json.decode(headers[-1][1] or b"", type=Origin)
    except (ValueError, RecursionError):
        pass
    raise InvalidMessage(Reason.INVALID_FIELD, "only workers may write to the reroute topic")


def size_of(headers: Headers, *parts: bytes | None) -> int:
    """What these headers, with a key and a value, add to a record."""
    size = sum(len(part) for part in parts if part)
    for name, value in headers:
        size += _HEADER_OVERHEAD + len(name.encode()) + len(value or b"")
    return size
