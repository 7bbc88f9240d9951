"""Bytes to messages. Every function returns a message or raises `InvalidMessage`.

Plain, valid JSON in our spelling takes one typed pass. Anything else is read again by the patient
parser, which unwraps it, respells its fields, or says what is wrong with it.
"""

from typing import Any

import msgspec

from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import DEFAULT_LIMITS, Limits

from .framing import RepeatedKeys, is_null, key_text, parse_object, unframe
from .spelling import respelled
from .typed import M, TypedDecoder
from .types import Impression, Item, RelevanceUpdate

_NO_TEXT = msgspec.Raw(b"")
_IMPRESSIONS, _UPDATES = TypedDecoder(Impression), TypedDecoder(RelevanceUpdate)


class _Mappings(msgspec.Struct, gc=False):
    """The text of the fields in which a repeated key would go unnoticed."""

    items: msgspec.Raw = _NO_TEXT
    candidates: msgspec.Raw = _NO_TEXT
    pinned: msgspec.Raw = _NO_TEXT


_decode_mappings = msgspec.json.Decoder(_Mappings).decode
_decode_values = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def decode_impression(
    value: bytes | None, key: bytes | None = None, limits: Limits = DEFAULT_LIMITS
) -> Impression:
    """Read a record of the impressions topic. Its `query_id` comes back as a valid string."""
    if value is None:
        raise InvalidMessage(Reason.INVALID_JSON, "an impression cannot be null: send at least {}")
    # Most traffic is a few dozen bytes with string ids, which no limit can concern.
    size = len(value)
    if size <= limits.max_id_bytes and size <= limits.max_message_bytes:
        try:
            flat = _IMPRESSIONS.read_flat(value)
        except (ValueError, RecursionError):
            pass
        else:
            impression = Impression(flat.query_id, flat.impression_id)
            if not (flat.exclude is flat.length is flat.holdout is flat.deadline_ms is None):
                impression.exclude, impression.length = flat.exclude, flat.length
                impression.holdout, impression.deadline_ms = flat.holdout, flat.deadline_ms
            return impression
    return _decode(_IMPRESSIONS, value, key, limits)


def decode_update(
    value: bytes | None, key: bytes | None = None, limits: Limits = DEFAULT_LIMITS
) -> RelevanceUpdate:
    """Read a record of the relevance topic. A tombstone comes back with `mode="delete"`."""
    if value is None or is_null(_bounded(value, limits)):
        return _identified(RelevanceUpdate(mode="delete"), key, limits)
    return _decode(_UPDATES, value, key, limits)


def decode_event(line: bytes, limits: Limits = DEFAULT_LIMITS) -> Impression | RelevanceUpdate:
    """Read a message that says which it is under `"type"`."""
    document = parse_object(unframe(_bounded(line, limits)))
    kind = document.get("type") or document.get("TYPE") or document.get("Type")
    if kind == "impression":
        return _identified(_convert(document, Impression, limits), None, limits)
    if kind == "relevance":
        return _identified(_convert(document, RelevanceUpdate, limits), None, limits)
    found = f"not {quoted(kind)}" if isinstance(kind, str) else "as a string"
    raise InvalidMessage(Reason.INVALID_FIELD, f"type must be 'relevance' or 'impression', {found}")


def _decode(decoder: TypedDecoder[M], data: bytes, key: bytes | None, limits: Limits) -> M:
    data = _bounded(data, limits)
    if data[:1] != b"{":
        data = unframe(data)
    message = decoder.decode(data)
    if message is None or _may_hide_repeats(message, data):
        message = _convert(parse_object(data), decoder.model, limits)
    return _identified(message, key, limits)


def _may_hide_repeats(message: Impression | RelevanceUpdate, data: bytes) -> bool:
    """A mapping has no repeated key if its text has just two quotes a key, beside its values'."""
    texts = None
    for field in _Mappings.__struct_fields__:
        if type(mapping := getattr(message, field, None)) is dict:
            texts = texts or _decode_mappings(data)
            if not (text := bytes(getattr(texts, field))):
                return True  # the field is spelled another way
            spare = text.count(b'"') - 2 * len(mapping)
            if spare and spare != b"".join(_decode_values(text).values()).count(b'"'):
                return True
    return False


def _bounded(data: bytes, limits: Limits) -> bytes:
    if len(data) > limits.max_message_bytes:
        cause = f"the message exceeds max_message_bytes ({limits.max_message_bytes})"
        raise InvalidMessage(Reason.LIMIT_EXCEEDED, cause)
    return data


def _identified(message: M, key: bytes | None, limits: Limits) -> M:
    query_id = message.query_id
    message.query_id = limits.checked_id(
        key_text(key) if query_id is None else query_id, "query_id"
    )
    if type(message) is Impression and (given := message.impression_id) is not None:
        message.impression_id = None if given == "" else limits.checked_id(given, "impression_id")
    return message


def _convert(document: dict[str, Any], model: type[M], limits: Limits) -> M:
    document = respelled(document, model)
    field = "candidates" if model is Impression and document.get("items") is None else "items"
    items = document.get(field)
    if isinstance(items, RepeatedKeys):
        raise InvalidMessage(Reason.DUPLICATE_ID, f"item {quoted(items.repeated)} is repeated")
    if isinstance(items, list | dict):
        limits.check_count(len(items), field)
    if model is Impression:
        if isinstance(pinned := document.get("pinned"), RepeatedKeys):
            raise InvalidMessage(
                Reason.DUPLICATE_ID, f"pinned names {quoted(pinned.repeated)} twice"
            )
        if field != "items" and not isinstance(document.get("remove"), list):
            # With no update these are just unknown fields, which event envelopes often have.
            document |= {"version": None, "mode": None, "remove": None}
        if field != "items" and not isinstance(document.get("policy"), dict):
            document |= {"policy": None}
    try:
        return msgspec.convert(document, model, strict=False)
    except (ValueError, OverflowError) as error:
        raise _blame_item(items) or InvalidMessage(Reason.INVALID_FIELD, str(error)) from None


def _blame_item(items: object) -> InvalidMessage | None:
    """Name the item that failed: the converter's path gives only a position, or not even that."""
    if isinstance(items, dict):
        items = [
            (entry if isinstance(entry, dict) else {"relevance": entry}) | {"id": item_id}
            for item_id, entry in items.items()
        ]
    for entry in items if isinstance(items, list) else ():
        if not (isinstance(entry, dict) and type(entry.get("id")) in (str, int)):
            continue
        try:
            msgspec.convert(entry, Item, strict=False)
        except (ValueError, OverflowError) as error:
            return InvalidMessage(Reason.INVALID_SCORE, f"item {quoted(entry['id'])}: {error}")
    return None
