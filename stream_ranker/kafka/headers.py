"""Reading a fetched record's headers, which the Kafka client cannot always do safely."""

from operator import methodcaller
from typing import Any

from stream_ranker.messages.errors import InvalidMessage, Reason

Headers = list[tuple[str, Any]]
# A confluent_kafka.Message. Its stubs allow None for fields that a fetched record always has.
Record = Any

NO_HEADERS: Headers = []
_UNREADABLE: Headers = [("unreadable", None)]


def headers_of(record: Record) -> Headers:
    """Always use this, and never `record.headers()`. Raises InvalidMessage."""
    return checked(raw_headers([record])[0])


def checked(headers: Headers | None) -> Headers:
    if headers is _UNREADABLE:
        raise InvalidMessage(Reason.INVALID_FIELD, "a header's name is not UTF-8")
    return headers or NO_HEADERS


def raw_headers(records: list[Record]) -> list[Headers | None]:
    """`record.headers()` is unsafe where a name is not UTF-8.

    It then returns with an exception pending, which only a call made from C is sure to notice,
    and caches a list with holes in it, which must be replaced before anything reads it.
    """
    found: list[Headers | None] = []
    while len(found) < len(records):
        try:
            found.extend(map(methodcaller("headers"), records[len(found) :]))
        except (UnicodeDecodeError, SystemError):
            records[len(found)].set_headers(_UNREADABLE)
    return found
