"""What a visitor did with an item of a page: our own event, a UBI event, or Metarank's."""

from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from .envelopes import opened
from .errors import InvalidMessage, Reason, quoted
from .limits import DEFAULT_LIMITS, Limits

_OWN_NAMES = ("impression_id", "item", "action")
_METARANK_OTHERS = ("item", "user", "ranking")


class Feedback(msgspec.Struct, frozen=True, gc=False):
    """One action of a visitor on one item of a page. Repeats of an event count once."""

    impression_id: Annotated[str, Meta(description="As in the answer that showed the item.")]
    item: Annotated[str, Meta(description="The item's id.")]
    action: Annotated[str, Meta(description="Free text, such as 'order'.")] = "click"
    simulated: Annotated[bool, Meta(description="Made up, as by demo and traffic.")] = False

    def encode(self) -> bytes:
        """As it is written to the feedback topic."""
        fields = msgspec.structs.asdict(self)
        if not self.simulated:
            del fields["simulated"]
        return msgspec.json.encode(fields)


def read_feedback(
    document: Any, limits: Limits = DEFAULT_LIMITS, fields: Mapping[str, str] = {}
) -> list[Feedback]:
    """The feedback in one parsed JSON event, or in a list of them. Raises `InvalidMessage`.

    UBI and Metarank also log what concerns no item of a page, such as a login. That gives none.
    `fields` maps our names to the user's, as `--field` does.
    """
    if not isinstance(document, list):
        return _read_event(document, limits, fields)
    found = []
    for number, event in enumerate(document, 1):
        try:
            found += _read_event(event, limits, fields)
        except InvalidMessage as error:
            raise InvalidMessage(error.reason, f"event {number}: {error}") from None
    return found


def _read_event(event: Any, limits: Limits, fields: Mapping[str, str]) -> list[Feedback]:
    event = opened(event)
    if not isinstance(event, dict):
        cause = f"a feedback event must be an object, not {quoted(event)}"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)
    own = [fields[name] if fields.get(name) in event else name for name in _OWN_NAMES]
    if own[0] in event and own[1] in event:
        names = tuple(own)
    elif "action_name" in event:
        names = "query_id", "object_id", "action_name"
        event = event | {"object_id": _ubi_object(event)}
        if event.get("query_id") in (None, "") or event["object_id"] in (None, ""):
            return []
    elif event.get("event") == "interaction":
        names = "ranking", "item", "type"
        if event.get("ranking") is None:
            return []
    elif event.get("event") in _METARANK_OTHERS:
        return []
    else:
        cause = f"a feedback event needs impression_id and item, and has {quoted(list(event))}"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)

    if event.get(names[2]) is None:
        event = event | {names[2]: "click"}
    impression_id, item, action = (_text(event.get(name), name, limits) for name in names)
    simulated = event.get("simulated")
    if not isinstance(simulated, bool | None):
        cause = f"simulated must be true or false, not {quoted(simulated)}"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)
    return [Feedback(impression_id, item, action, bool(simulated))]


def _ubi_object(event: dict[str, Any]) -> Any:
    value: Any = event
    for name in ("event_attributes", "object", "object_id"):
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _text(value: Any, name: str, limits: Limits) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        cause = f"{name} must be a string or an integer, not {quoted(value)}"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)
    return limits.checked_id(value, name)
