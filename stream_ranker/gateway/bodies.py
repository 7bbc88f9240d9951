"""Reading the bodies of requests. Every function raises `InvalidMessage` for a wrong one."""

import json
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw

from stream_ranker.client.exchange import deadline_ms, new_impression_id
from stream_ranker.client.wire import Codec
from stream_ranker.messages import Reader
from stream_ranker.messages.envelopes import TELLING_NAMES
from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.feedback import Feedback, read_feedback
from stream_ranker.messages.types import Impression

from . import bounds

_read_fields = msgspec.json.Decoder(dict[str, Raw]).decode
_read_exactly = msgspec.json.Decoder(Impression).decode
_CODEC = Codec()
_SQUARE = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'{}[]"'))


class RankRequest(NamedTuple):
    query_id: str
    impression_id: str
    body: bytes  # kept for a fallback, since it takes far less memory than its items
    value: bytes  # for the workers
    seconds: float


def rank_request(body: bytes, reader: Reader, seconds: float, *, rebuild: bool) -> RankRequest:
    """Candidates and the caller's own fields go on as they were written, unless `rebuild`."""
    _check_nesting(body)
    fields = _fields(body)
    impression, _ = reader.impression(body)
    _check_types(body)
    if "timeout_ms" in fields:
        seconds = _seconds(_parse(bytes(fields.pop("timeout_ms"))), seconds)

    added: dict[str, Any] = {}
    if impression.impression_id is None:
        impression.impression_id = added["impression_id"] = new_impression_id()
    if impression.deadline_ms is None:
        impression.deadline_ms = added["deadline_ms"] = deadline_ms(seconds)
    try:
        if rebuild or not TELLING_NAMES.isdisjoint(fields):  # an envelope takes no more fields
            value = _CODEC.encode(msgspec.to_builtins(impression))
        else:
            value = msgspec.json.encode(fields | added)
    except (ValueError, OverflowError) as error:
        raise InvalidMessage(Reason.INVALID_FIELD, f"the request cannot be sent: {error}") from None
    query_id, impression_id = str(impression.query_id), str(impression.impression_id)
    return RankRequest(query_id, impression_id, body, value, seconds)


def feedback_events(body: bytes, reader: Reader) -> list[Feedback]:
    _check_nesting(body)
    document = _parse(body)
    if isinstance(document, list) and len(document) > bounds.FEEDBACK_EVENTS:
        cause = f"a list may have {bounds.FEEDBACK_EVENTS} events, not {len(document)}"
        raise InvalidMessage(Reason.LIMIT_EXCEEDED, cause)
    return read_feedback(document, reader.limits, reader.fields)


def _fields(body: bytes) -> dict[str, Raw]:
    """The body's fields, with their values unread."""
    try:
        return _read_fields(body)
    except (ValueError, RecursionError):
        document = _parse(body)  # it also takes a byte order mark, and Python's -Infinity
    if not isinstance(document, dict):
        raise InvalidMessage(Reason.INVALID_JSON, "the body must be one JSON object")
    return {name: Raw(json.dumps(value).encode()) for name, value in document.items()}


def _check_types(body: bytes) -> None:
    """Workers would take 0 for false or "5" for 5, but the OpenAPI document does not."""
    try:
        _read_exactly(body)
    except msgspec.ValidationError as error:
        raise InvalidMessage(Reason.INVALID_FIELD, str(error)) from None
    except ValueError:
        pass  # JSON that msgspec refuses, such as -Infinity, has been read by `reader`


def _parse(text: bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidMessage(Reason.INVALID_JSON, f"the body is not valid JSON: {error}") from None


def _seconds(timeout_ms: Any, default: float) -> float:
    if timeout_ms is None:
        return default
    if type(timeout_ms) not in (int, float) or not timeout_ms >= 0:
        cause = f"timeout_ms must be a number from 0, not {quoted(timeout_ms)}"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)
    return float(min(timeout_ms, bounds.LONGEST_WAIT_SECONDS * 1000) / 1000)


def _check_nesting(body: bytes) -> None:
    """Looks only at the brackets outside strings, which takes far less time than parsing."""
    if b"\\" in body:
        body = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = body.translate(_SQUARE, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(marks.split(b'"')[::2])
    for _ in range(bounds.NESTING):
        if b"[]" not in brackets:
            return
        brackets = brackets.replace(b"[]", b"")  # the innermost level
    if b"[]" in brackets:
        cause = f"the body is nested more than {bounds.NESTING} levels deep"
        raise InvalidMessage(Reason.LIMIT_EXCEEDED, cause)
