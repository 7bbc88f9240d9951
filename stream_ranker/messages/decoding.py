"""Bytes to messages, in one way for Kafka, files and the client."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar

import msgspec

from .checking import Checker, M, as_object, missing
from .envelopes import key_content, opened
from .errors import InvalidMessage, Reason, Undecodable, UnknownSchema, quoted
from .formats.schemas import Schemas
from .framing import JSON_ENDS, Headers, RepeatedKeys, parse, schema_id, split_tag
from .limits import DEFAULT_LIMITS, Limits
from .names import Vocabularies
from .notices import Concern, Notice
from .typed import TypedDecoder, glance
from .types import STATUSES, Impression, RelevanceUpdate
from .values import choice, from_text, scalar

Data = bytes | None
Notices = tuple[Notice, ...]
Event = TypeVar("Event", bound=Impression | RelevanceUpdate)

_MOST_NOTICES = 8
_KEY_NAMES = ("id", "qid", "key", "rowkey")  # of a structured key's only field
_LOOKS_STRUCTURED = re.compile(r'\{.*\}|".*"|Struct\{.*\}', re.DOTALL)
_PLAIN_KEY = re.compile(rb"[ !#-z]+")  # printable ASCII, with no quote or brace
_BRACE = ord("{")


class _Record(msgspec.Struct, gc=False):
    value: Data
    key: Data = None
    headers: Headers = ()
    seen_at: float | None = None  # without it the registry is not asked


class Reader:
    """Gives a message with valid string ids, and warnings for what was passed over.

    `fields` maps our names to the user's, and `strict` turns warnings into refusals. The methods
    raise InvalidMessage. They never block: where a schema has still to be fetched for a record
    that was in hand at the monotonic time `seen_at`, they raise SchemaPending. Any thread may
    call them.
    """

    def __init__(
        self,
        limits: Limits = DEFAULT_LIMITS,
        fields: Mapping[str, str] | None = None,
        strict: bool = False,
        schemas: Schemas | None = None,
    ) -> None:
        self.limits, self.fields, self.strict = limits, dict(fields or {}), strict
        self._schemas, self._most_bytes = schemas, limits.max_message_bytes
        self._known = schemas.known if schemas else {}
        self._names = Vocabularies(self.fields)
        self._impressions = TypedDecoder(Impression, self._names, limits)
        self._updates = TypedDecoder(RelevanceUpdate, self._names, limits)

    def impression(
        self, value: Data, key: Data = None, headers: Headers = (), seen_at: float = 0.0
    ) -> tuple[Impression, Notices]:
        if value is None:
            cause = "an impression cannot be null: send at least {}"
            raise InvalidMessage(Reason.INVALID_JSON, cause)
        found = document = None
        if 0 < len(value) <= self._most_bytes:
            if value[0] == _BRACE:
                found = self._impressions.decode(value)
            elif value[:5] in self._known and value[-1] not in JSON_ENDS:
                document = self._plain("value", _Record(value, key, headers, seen_at))
                found = self._impressions.convert(document)
            if found and self._has_ids(found, key):
                return found, ()
        return self._read(self._impressions, found, _Record(value, key, headers, seen_at), document)

    def update(
        self, value: Data, key: Data = None, headers: Headers = (), seen_at: float = 0.0
    ) -> tuple[RelevanceUpdate, Notices]:
        """A tombstone comes back with `mode="delete"`."""
        found = None
        if value is None:
            found = RelevanceUpdate(mode="delete")
        elif 0 < len(value) <= self._most_bytes and value[0] == _BRACE:
            found = _if_whole(self._updates.decode(value))
        return self._read(self._updates, found, _Record(value, key, headers, seen_at))

    def event(self, line: bytes) -> tuple[Impression | RelevanceUpdate, Notices]:
        """A message that says which it is under `"type"`."""
        name = self.fields.get("type", "type")
        if name == "type" and len(line) <= self._most_bytes:
            found = self._impressions.decode(line, "impression")
            if found and self._has_ids(found, None):
                return found, ()
            update = _if_whole(self._updates.decode(line, "relevance"))
            if update and update.query_id is not None:
                return self._read(self._updates, update, _Record(line))
        given = as_object(opened(self._plain("value", _Record(line))))
        spelled = (scalar(given.get(each)) for each in (name, "type", "TYPE", "Type"))
        kind = next(filter(None, spelled), None)
        if kind == "impression":
            return self.impression(line)
        if kind == "relevance":
            return self.update(line)
        given_as = f"not {quoted(kind)}" if isinstance(kind, str) else "as a string"
        cause = f"type must be 'relevance' or 'impression', {given_as}"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)

    def glance(
        self, value: Data, key: Data = None, headers: Headers = (), seen_at: float = 0.0
    ) -> Impression | None:
        """An impression's ids and deadline alone, if that is cheap and it carries no update."""
        if not value or len(value) > self._most_bytes or value[0] != _BRACE:
            return None
        found = glance(self._impressions, value)
        if found is None or self._has_ids(found, key):
            return found
        try:
            self._identify(found, _Record(value, key, headers), None, [])
        except InvalidMessage:
            return None
        return found

    def ids(self, value: Data, key: Data = None, headers: Headers = ()) -> tuple[str, str]:
        """The query's and the impression's id, or "" for one that cannot be read. Never raises."""
        found: dict[str, Any] = {}
        record = _Record(value, key, headers)
        with suppress(Exception):
            given = opened(self._plain("value", record))
            names = self._names.of[Impression].names_in(given, [])
            found = {field: scalar(given[name]) for field, name in names.items()}
        with suppress(Exception):
            if "query_id" not in found:
                found["query_id"] = self._id_in_key(record)
        return self._usable(found.get("query_id")), self._usable(found.get("impression_id"))

    def _usable(self, given: Any) -> str:
        with suppress(ValueError):
            return self.limits.checked_id(given, "id") if type(given) in (str, int) else ""
        return ""

    def _read(
        self, decoder: TypedDecoder[M], found: M | None, record: _Record, document: Any = None
    ) -> tuple[M, Notices]:
        """`found` is what the typed pass gave, and `document` the plain data if it is at hand."""
        notices: list[Notice] = []
        if found is None or (found.query_id is None and record.key is None and record.value):
            if document is None:
                document = self._plain("value", record, decoder is self._updates)
            document = opened(document)
            found, notices = self._checked(decoder, document)
            _check_text(found, record.value or b"")
        self._identify(found, record, document, notices)
        if notices and self.strict:
            raise InvalidMessage(Reason.INVALID_FIELD, notices[0].text)
        return found, tuple(dict.fromkeys(notices))[:_MOST_NOTICES]

    def _checked(self, decoder: TypedDecoder[M], document: Any) -> tuple[M, list[Notice]]:
        if document is None and decoder is self._updates:
            return decoder.model(mode="delete"), []
        has_repeats = RepeatedKeys in map(type, as_object(document).values())
        found = None if has_repeats else _if_whole(decoder.convert(document))
        if found is not None:
            return found, []
        checker = Checker(self._names, self.limits)
        try:
            found = checker.message(document, decoder.model)
        except RecursionError:
            raise InvalidMessage(Reason.INVALID_JSON, "the JSON is nested too deeply") from None
        if not checker.notices:
            decoder.learn(document)
        return found, checker.notices

    def _has_ids(self, found: Impression, key: Data) -> bool:
        """The shortcut of `_identify`: the typed pass has checked ids that are strings."""
        if found.query_id is None and key and not self._schemas:
            is_plain = len(key) <= self.limits.max_id_bytes and _PLAIN_KEY.fullmatch(key)
            found.query_id = key.decode() if is_plain else None
        return type(found.query_id) is str and type(found.impression_id) is not int

    def _identify(self, message: M, record: _Record, document: Any, notices: list[Notice]) -> None:
        query_id = message.query_id
        if query_id is None:
            query_id = self._id_in_key(record)
            if query_id is None:
                finding = "query_id is missing or empty"
                raise missing(finding, "query_id", document or (), Reason.INVALID_FIELD)
            if message.mode == "delete" and _LOOKS_STRUCTURED.fullmatch(str(query_id)):
                text = (
                    f"the whole key {quoted(query_id)} was taken as the query to delete: write "
                    "keys as plain text, or name their field with --field query_id=NAME"
                )
                notices.append(Notice(Concern.ODD_KEY, text))
        message.query_id = self.limits.checked_id(query_id, "query_id")
        if isinstance(message, Impression) and message.impression_id is not None:
            given = message.impression_id
            checked = None if given == "" else self.limits.checked_id(given, "impression_id")
            message.impression_id = checked

    def _id_in_key(self, record: _Record) -> Any:
        """The query that a key names: an id, or a record with a `query_id` or of one field."""
        if record.key is None:
            return None
        if self._schemas and split_tag(record.key, record.headers, "key") != (None, record.key):
            content, text = self._plain("key", record), None
        else:
            content, text = key_content(record.key)
        if isinstance(content, dict):
            name = self._names.of[RelevanceUpdate].names_in(content, []).get("query_id")
            if name is None and len(content) == 1:
                # Text may be a query's id in its own right, such as a search's filter in JSON.
                name = next((n for n in content if not text or n.lower() in _KEY_NAMES), None)
            content = (text or content) if name is None else content[name]
        content = scalar(content)
        if type(content) not in (str, int) and text is None:
            cause = f"query_id is missing, and the record's key holds {quoted(content)}"
            raise InvalidMessage(Reason.INVALID_FIELD, cause)
        return content if type(content) in (str, int) else text

    def _plain(self, part: str, record: _Record, empties: bool = False) -> Any:
        """The plain data of the record's "key" or "value"."""
        data = getattr(record, part) or b""
        if len(data) > self._most_bytes:
            cause = f"the message exceeds max_message_bytes ({self._most_bytes})"
            raise InvalidMessage(Reason.LIMIT_EXCEEDED, cause)
        tag, body = split_tag(data, record.headers, part) if self._schemas else (None, data)
        if self._schemas is None or tag is None:
            return parse(body)
        if record.seen_at is None and tag not in self._known:
            raise InvalidMessage(Reason.UNKNOWN_SCHEMA, f"the {part}'s schema was not asked for")
        try:
            read = self._known.get(tag) or self._schemas.get(tag, record.seen_at or 0.0)
            return read(body, empties)
        except UnknownSchema as error:
            cause = f"the {part}'s schema is unknown: {error}"
            raise InvalidMessage(Reason.UNKNOWN_SCHEMA, cause) from None
        except Undecodable as error:
            cause = f"the {part} cannot be decoded with schema {schema_id(tag)}: {error}"
            raise InvalidMessage(Reason.UNDECODABLE, cause) from None


def _if_whole(message: Event | None) -> Event | None:
    """An update without items may have them under another name, which its refusal should list."""
    if isinstance(message, RelevanceUpdate) and message.items is None and message.mode is None:
        return None
    return message


def _check_text(message: Impression | RelevanceUpdate, data: bytes) -> None:
    """Bytes that are not UTF-8 matter only in the fields that were read."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if data[:1] == b"{" and re.search(r"\\udc[89a-f]", repr(message)):
            cause = f"not UTF-8 text at byte {error.start}"
            raise InvalidMessage(Reason.INVALID_JSON, cause) from None


def read_record(value: bytes, schemas: Schemas | None = None) -> dict[str, Any]:
    """A ranking's or any other record's plain data, as its JSON has it. Waits for the registry.

    Raises ValueError, or RegistryUnavailable.
    """
    tag, body = split_tag(value) if schemas else (None, value)
    if schemas is None or tag is None:
        return as_object(opened(parse(body)))
    fields = as_object(opened(schemas.wait_for(tag)(body, True)))
    if "ranking" not in fields:
        return fields
    # In JSON a ranking always has these two, and has the others only if they are set.
    ranking = dict.fromkeys(("sequence", "relevance_version"))
    fields["status"] = choice(fields.get("status"), STATUSES)
    fields["details"] = from_text(fields.get("details")) or None
    return ranking | {name: value for name, value in fields.items() if value is not None}


@lru_cache(maxsize=16)
def _reader(limits: Limits) -> Reader:
    return Reader(limits)


def decode_impression(value: Data, key: Data = None, limits: Limits = DEFAULT_LIMITS) -> Impression:
    """Read a record of the impressions topic. Its `query_id` comes back as a valid string."""
    return _reader(limits).impression(value, key)[0]


def decode_update(
    value: Data, key: Data = None, limits: Limits = DEFAULT_LIMITS
) -> RelevanceUpdate:
    """Read a record of the relevance topic. A tombstone comes back with `mode="delete"`."""
    return _reader(limits).update(value, key)[0]


def decode_event(line: bytes, limits: Limits = DEFAULT_LIMITS) -> Impression | RelevanceUpdate:
    """Read a message that says which it is under `"type"`."""
    return _reader(limits).event(line)[0]
