"""What pipelines put around a message or a key, and how they mark a deletion."""

import base64
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .errors import InvalidMessage, Reason
from .values import from_text, record, scalar

_DELETED_IF_TRUE = ("__deleted", "__DELETED", "_fivetran_deleted")
_DELETED_IF_SET = ("_ab_cdc_deleted_at", "_sdc_deleted_at")
DELETION_MARKS = frozenset((*_DELETED_IF_TRUE, *_DELETED_IF_SET, "__op"))
# A reader that passed over these names could miss an envelope or a deletion.
TELLING_NAMES = DELETION_MARKS | {"schema", "specversion", "spec_version", "attribute", "op"}

_EVENT_DATA = ("data", "text_data", "binary_data", "data_base64")
_EVENT_ATTRIBUTES = ("id", "type", "source", "subject", "time")
_OPERATIONS = ("c", "r", "u", "d")  # of Debezium: create, read, update and delete
_KINDS = ("relevance", "impression")
_STRUCT = re.compile(r"Struct\{(\w+=.*)\}", re.DOTALL)
_DEEPEST = 8


def opened(document: Any) -> Any:
    """The message inside any envelopes. None is a tombstone."""
    for _ in range(_DEEPEST):
        inner = _inside(document)
        if inner is document:
            break
        document = inner
    return document


def is_deleted(row: Mapping[str, Any]) -> bool:
    """Whether change capture has marked this message, item or row as deleted."""
    if DELETION_MARKS.isdisjoint(row):
        return False
    return (
        any(str(scalar(row.get(name))).lower() in ("true", "1") for name in _DELETED_IF_TRUE)
        or any(row.get(name) for name in _DELETED_IF_SET)
        or scalar(row.get("__op")) == "d"
    )


def key_content(key: bytes) -> tuple[Any, str]:
    """What a key holds, which is a mapping if it is structured, and the key as text."""
    text = key.decode("utf-8-sig", errors="surrogateescape")
    if re.search("^\0|[\udc80-\udcff]", text):  # a binary number, or a key behind a schema header
        cause = "query_id is missing, and the record's key is not UTF-8 text"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)
    if struct := _STRUCT.fullmatch(text):  # as Kafka Connect's StringConverter writes a record
        fields = re.split(r",(?=\w+=)", struct[1])
        return dict(field.split("=", 1) for field in fields), text
    content = opened(text) if text.startswith("{") else text
    return (content if isinstance(content, dict) or type(content) in (str, int) else text), text


def _inside(document: Any) -> Any:
    if not isinstance(document, dict):
        return from_text(document)
    if document.keys() == {"schema", "payload"}:  # Kafka Connect's
        return document["payload"]
    if document.get("op") in _OPERATIONS and ("after" in document or "before" in document):
        return _changed_row(document)
    attributes = document.get("attribute")  # where CloudEvents' Avro format has them
    if isinstance(attributes, dict) and "specversion" in attributes:
        return _event_data(document | attributes) or document
    if "specversion" in document or "spec_version" in document:
        return _event_data(document) or document
    return document


def _changed_row(change: dict[str, Any]) -> Any:
    """Debezium's event. Fields beside the row are kept: they may name the query or the type."""
    deleted = change["op"] == "d"
    row = from_text(record(change.get("before" if deleted else "after")))
    if not isinstance(row, dict):
        row = {}
        if not deleted:
            return change
    beside = {name: value for name, value in change.items() if name not in ("before", "after")}
    return row | beside | ({"__op": "d"} if deleted else {})


def _event_data(event: dict[str, Any]) -> dict[str, Any] | None:
    """A CloudEvent's data, with the event's other attributes beside it."""
    name = next((name for name in _EVENT_DATA if event.get(name) is not None), "")
    data = event.get(name)
    if name == "data_base64":
        with suppress(ValueError, TypeError):
            data = base64.b64decode(event[name])
    data = from_text(record(data))
    if not isinstance(data, dict):
        return None
    if data.keys() == {"schema", "payload"} and isinstance(data["payload"], dict):
        data = data["payload"]
    dropped = (*_EVENT_DATA, "specversion", "spec_version", "attribute")
    beside = {name: value for name, value in event.items() if name not in dropped}
    if event.get("type") in _KINDS:
        data = data | {"type": event["type"]}
    return data | {k: v for k, v in beside.items() if k not in data or k not in _EVENT_ATTRIBUTES}
