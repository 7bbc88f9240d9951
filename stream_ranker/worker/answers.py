"""What the worker says itself, where an impression has no id or the engine has no answer."""

from contextlib import suppress
from typing import Any

from stream_ranker.engine import Impression, InvalidMessage, Limits, Ranking
from stream_ranker.messages.framing import key_text, parse_object, unframe
from stream_ranker.messages.spelling import VOCABULARIES

from .input.routing import Origin


def default_id(origin: Origin) -> str:
    return f"{origin.topic}-{origin.partition}-{origin.offset}"


def invalid_answer(
    key: bytes | None, value: bytes | None, origin: Origin, refusal: InvalidMessage, limits: Limits
) -> Ranking:
    """The reply to a refused impression, with as much of its ids as can be read."""
    fields: dict[str | None, Any] = {}
    if value and len(value) <= limits.max_message_bytes:
        with suppress(InvalidMessage, RecursionError):
            given, field_of = parse_object(unframe(value)), VOCABULARIES[Impression].field_of
            fields = {field_of(name): each for name, each in given.items() if each is not None}
    if (query_id := fields.get("query_id")) is None:
        with suppress(InvalidMessage):
            query_id = key_text(key)
    impression_id = _usable(fields.get("impression_id"), limits) or default_id(origin)
    return Ranking(
        impression_id, _usable(query_id, limits), "invalid", (), None, None, str(refusal)
    )


def _usable(given: Any, limits: Limits) -> str:
    if type(given) in (str, int):
        with suppress(InvalidMessage):
            return limits.checked_id(given, "id")
    return ""
