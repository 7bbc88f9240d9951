"""Bounds on what one message may ask of the engine."""

from dataclasses import dataclass

from .errors import InvalidMessage, Reason, quoted


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """A message is refused by the name of the bound that it exceeds.

    `max_state_bytes` is the largest storable record. The last two refuse nothing: they bound the
    rows that a query keeps for absent items, and that an engine keeps for providers.
    """

    max_items: int = 2_000
    max_message_bytes: int = 1 << 20
    max_id_bytes: int = 1_024
    max_state_bytes: int | None = None
    max_absent_items: int = 1_000
    max_providers: int = 200_000

    def check_count(self, count: int, of: str = "items") -> None:
        """Refuse a query of more than `max_items` items."""
        if count > self.max_items:
            cause = f"{count} {of} exceed max_items ({self.max_items})"
            raise InvalidMessage(Reason.LIMIT_EXCEEDED, cause)

    def checked_id(self, value: str | int | None, field: str) -> str:
        """The id as a string, so that 7 and "7" are one id."""
        if value is None or value == "":
            raise InvalidMessage(Reason.INVALID_FIELD, f"{field} is missing or empty")
        text = str(value)
        try:
            size = len(text.encode())
        except UnicodeEncodeError:
            cause = f"{field} {quoted(text)} is not valid Unicode"
            raise InvalidMessage(Reason.INVALID_FIELD, cause) from None
        if size > self.max_id_bytes:
            cause = f"{field} {quoted(text)} has {size} bytes, over max_id_bytes"
            raise InvalidMessage(Reason.LIMIT_EXCEEDED, f"{cause} ({self.max_id_bytes})")
        return text


DEFAULT_LIMITS = Limits()
