"""Why a message or a stored record cannot be read, and whose fault that is."""

from enum import StrEnum


class Reason(StrEnum):
    """The kind of a refusal. The set is closed because it labels a metric."""

    INVALID_JSON = "invalid_json"
    UNSUPPORTED_FORMAT = "unsupported_format"
    INVALID_FIELD = "invalid_field"
    INVALID_SCORE = "invalid_score"
    DUPLICATE_ID = "duplicate_id"
    LIMIT_EXCEEDED = "limit_exceeded"
    TOO_LARGE = "too_large"
    UNKNOWN_SCHEMA = "unknown_schema"
    UNDECODABLE = "undecodable"
    CORRUPT_STATE = "corrupt_state"
    INTERNAL_ERROR = "internal_error"


class InvalidMessage(ValueError):
    """A message was refused and changed nothing. `str()` gives the cause as one short line."""

    def __init__(self, reason: Reason, cause: str) -> None:
        super().__init__(_shown(cause, 600))
        self.reason = reason


class StateFormatError(Exception):
    """A stored record was written by a newer release, or not by stream-ranker."""


class Undecodable(ValueError):
    """The bytes do not follow their schema, or that schema cannot be used."""


class UnknownSchema(ValueError):
    """The registry has answered that it has no such schema."""


class RegistryUnavailable(Exception):
    """The registry is down, slow or refusing. That says nothing about any record."""


class RegistryRefusal(RegistryUnavailable):
    """The registry is up, and will not do what was asked."""


def quoted(value: object) -> str:
    """A user's value as it appears in a cause: quoted, escaped and short."""
    if isinstance(value, str) and len(value) > 80:
        value = value[:80] + "…"
    return _shown(repr(value), 120)


def counted(count: int, noun: str) -> str:
    plural = noun.removesuffix("y") + "ies" if noun.endswith("y") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def printable(text: str) -> str:
    """The text with escapes for all that could steer a terminal or hide on a page."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _shown(text: str, limit: int) -> str:
    # Parsers echo field names, so a cause can hold anything that a producer sent.
    return printable(text if len(text) <= limit else text[:limit] + "…")
