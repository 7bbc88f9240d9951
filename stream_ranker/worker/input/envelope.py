"""A fetched record as every later stage sees it, and the header that forwarding adds to it."""

from typing import Annotated, Any, Literal

import msgspec

from stream_ranker import log
from stream_ranker.engine import InvalidMessage, Reason
from stream_ranker.kafka.erasures import erasure_of
from stream_ranker.kafka.headers import NO_HEADERS, Headers, Record, checked, raw_headers
from stream_ranker.messages import Notice

Kind = Literal["relevance", "impression", "erasure"]

ORIGIN_HEADER = "stream-ranker-origin"
_HEADER_OVERHEAD = 10  # two lengths, as varints
_Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]


class Origin(msgspec.Struct):
    """Where a producer put a record. It names the record in default ids and in dead letters."""

    kind: Literal["relevance", "impression"]
    topic: Annotated[str, msgspec.Meta(max_length=249)]
    partition: _Int64
    offset: _Int64
    timestamp: _Int64

    def __str__(self) -> str:
        return f"{self.topic}-{self.partition}-{self.offset}"


class Envelope(msgspec.Struct, gc=False, eq=False):
    """One record, from its fetch until it is handled. Its time and headers are its producer's."""

    kind: Kind
    offset: int
    time: int  # in milliseconds, and not above 0 if it has none
    key: bytes | None
    value: bytes | None
    seen_at: float  # the monotonic time of its fetch
    headers: Headers
    header_bytes: int = 0
    origin: Origin | None = None  # only if it was forwarded
    message: Any = None  # what it was decoded to, or the InvalidMessage that refuses it
    notices: tuple[Notice, ...] = ()
    query_key: bytes | None = None  # of a waiting update that its lane has had to look into


def open_all(records: list[Record], kind: Kind | None, now: float) -> list[Envelope]:
    """`kind` is None for the reroute topic, where each record says what it is."""
    usual = kind or "impression"
    envelopes = [
        Envelope(usual, r.offset(), r.timestamp()[1], r.key(), r.value(), now, NO_HEADERS)
        for r in records
    ]
    found = raw_headers(records)
    if kind and not any(found):
        return envelopes
    for envelope, raw in zip(envelopes, found, strict=True):
        try:
            headers = checked(raw)
            if kind is None:
                headers = _unwrap(envelope, headers)
            if headers:
                envelope.headers, envelope.header_bytes = headers, size_of(headers)
        except InvalidMessage as refusal:
            envelope.message = as_refusal(refusal)
    return envelopes


def as_refusal(error: Exception) -> InvalidMessage:
    """Call it while handling the error. A bug is logged.

    The refusal is a fresh one: a traceback would tie an envelope into a cycle that is never freed.
    """
    if isinstance(error, InvalidMessage):
        return InvalidMessage(error.reason, str(error))
    if log.due("internal error"):
        log.error("a record hit a fault in stream-ranker: please report it", trace=True)
    cause = f"stream-ranker failed on this record: {type(error).__name__}: {error}"
    return InvalidMessage(Reason.INTERNAL_ERROR, cause)


def wrap(headers: Headers, origin: Origin) -> Headers:
    return [*headers, (ORIGIN_HEADER, msgspec.json.encode(origin))]


def _unwrap(envelope: Envelope, headers: Headers) -> Headers:
    """Make a record of the reroute topic what it was before, and return its own headers."""
    if erasure := erasure_of(envelope.key, headers):
        envelope.kind, envelope.message = "erasure", erasure
        return NO_HEADERS
    try:
        if headers and headers[-1][0] == ORIGIN_HEADER:
            envelope.origin = origin = msgspec.json.decode(headers[-1][1] or b"", type=Origin)
            envelope.kind, envelope.time = origin.kind, origin.timestamp
            return headers[:-1]
    except (ValueError, RecursionError):
        pass
    raise InvalidMessage(Reason.INVALID_FIELD, "only workers may write to the reroute topic")


def size_of(headers: Headers, *parts: bytes | None) -> int:
    """What these headers, with a key and a value, add to a record."""
    size = sum(map(len, filter(None, parts))) if parts else 0
    for name, value in headers:
        size += _HEADER_OVERHEAD + len(name.encode()) + len(value or b"")
    return size
