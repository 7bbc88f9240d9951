"""Requests to a schema registry. Each blocks, and tells a missing schema from a failing server."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from uuid import UUID

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError

from stream_ranker import log
from stream_ranker.errors import SettingError
from stream_ranker.messages import framing
from stream_ranker.messages.errors import (
    InvalidMessage,
    RegistryRefusal,
    RegistryUnavailable,
    Undecodable,
    UnknownSchema,
)
from stream_ranker.messages.framing import Tag, tag_for
from stream_ranker.messages.names import Vocabulary
from stream_ranker.messages.types import STATUSES, Item
from stream_ranker.messages.values import choice, scalar

from . import protobuf, published
from .avro import AvroSchema
from .properties import client_properties
from .published import Name, Write
from .schemas import Read

T = TypeVar("T")
_Compiled = AvroSchema | protobuf.ProtobufSchema
_Get = Callable[[str | None], Any]  # asks for a schema or a version of one, in the given `fmt`

_NO_SUBJECT, _NO_VERSION, _NO_SCHEMA = 40401, 40402, 40403
_NO_PATH = 404  # by its status alone, since each registry words it in its own way
_PAGE = 1000  # the most schemas that Confluent's registry lists at once
_ADVICE = {
    401: "check the credentials",
    403: "check the credentials and their permissions",
    404: "check the URL",
}


class Registry:
    """Every method raises RegistryUnavailable unless the registry itself gave a clear answer."""

    def __init__(
        self, url: str, properties: Mapping[str, object], fields: Mapping[str, str]
    ) -> None:
        self._item = Vocabulary(Item, fields)
        self.name = "the schema registry at " + re.sub(r"(?<=//)[^/]*@", "", url)
        try:
            self._client = SchemaRegistryClient(client_properties(url, properties))
        except (ValueError, TypeError, OSError) as error:
            raise SettingError(log.redacted(f"cannot use {self.name}: {error}")) from None

    def close(self) -> None:
        self._client.__exit__()

    def reader(self, tag: Tag) -> Read:
        """Raises UnknownSchema, or Undecodable for a schema that cannot be used."""
        schema_id = framing.schema_id(tag)

        def get(fmt: str | None) -> Any:
            if isinstance(schema_id, UUID):
                return self._client.get_schema_by_guid(str(schema_id), fmt)
            return self._client.get_schema(schema_id, fmt=fmt)

        if isinstance(schema_id, UUID):  # a registry from before GUIDs does not know the path
            schema = self._fetch(get, _NO_SCHEMA, _NO_PATH)
        else:
            schema = self._fetch(get, _NO_SCHEMA) if 0 < schema_id < 2**31 else None
        if schema is None:
            raise UnknownSchema(
                f"{self.name} has no schema with the id {schema_id}, or gives no permission to "
                "read it"
            )
        return _read_json if schema.schema_type == "JSON" else self._usable(schema, get).read

    def tags(self) -> set[Tag]:
        """Of every schema that the registry lists, deleted ones too."""
        tags: set[Tag] = set()
        offset = 0

        def read_page() -> int:
            query = {"deleted": "true", "offset": offset, "limit": _PAGE}
            page = self._client._rest_client.get("schemas", query)  # it has no method for this
            tags.update(tag_for(entry["id"]) for entry in page)
            tags.update(b"\1" + UUID(entry["guid"]).bytes for entry in page if entry.get("guid"))
            return len(page)

        while self._ask(read_page) == _PAGE:
            offset += _PAGE
        return tags

    def newest_tag(self, subject: str) -> Tag | None:
        found = self._ask(lambda: self._client.get_latest_version(subject).schema_id, _NO_SUBJECT)
        return tag_for(found) if found else None

    def writer(self, subject: str, message: Name, form: str, register: bool, added: bool) -> Write:
        """Writes with the subject's newest schema that can hold the message, or registers ours.

        The fields that are marked as added are neither needed nor registered without `added`.
        """
        if form == "avro":
            ours = Schema(json.dumps(published.avro(message, added)), "AVRO")
        else:
            source = published.proto(message, added)
            ours = Schema(protobuf.serialized(source, f"{message}.proto"), "PROTOBUF")
        try:
            if found := self._registered_writer(subject, message, str(ours.schema_type), added):
                return found
        except RegistryRefusal:
            if not register:
                raise
        file = f"schemas/{message}.{'avsc' if form == 'avro' else 'proto'}"
        advice = f"register {file} under the subject {subject}"
        if not register:
            raise RegistryRefusal(f"{self.name} has no {form} schema for a {message}: {advice}")
        try:
            schema_id = self._ask(lambda: self._client.register_schema(subject, ours))
        except RegistryRefusal as refusal:
            raise RegistryRefusal(f"{refusal}; or {advice}") from None
        if not isinstance(schema_id, int):
            raise RegistryUnavailable(f"{self.name} gave no id for a new schema: check the URL")
        return self._compile(ours, None).writer(tag_for(schema_id), message)

    def _registered_writer(
        self, subject: str, message: Name, kind: str, added: bool
    ) -> Write | None:
        versions = self._ask(lambda: sorted(self._client.get_versions(subject)), _NO_SUBJECT)
        for version in reversed(versions or ()):
            get = partial(self._client.get_version, subject, version, True)
            found = self._fetch(get, _NO_SUBJECT, _NO_VERSION)
            if found and (found.schema.schema_type or "AVRO") == kind:
                with suppress(Undecodable, UnknownSchema):
                    schema, tag = self._usable(found.schema, get), tag_for(found.schema_id)
                    if _can_hold(schema, message, added):
                        return schema.writer(tag, message)
        return None

    def _fetch(self, get: _Get, *missing: int) -> Any:
        found = self._ask(lambda: get(None), *missing)
        if found is not None and not getattr(found, "schema", found).schema_str:
            raise RegistryUnavailable(f"{self.name} answered without a schema: check the URL")
        return found

    def _usable(self, schema: Schema, get: _Get) -> _Compiled:
        """From its source, since some registries compile Protobuf wrongly.

        The compiled form is only for source that `proto_text` does not understand.
        """
        try:
            return self._compile(schema, None)
        except Undecodable:
            if schema.schema_type == "PROTOBUF":
                with suppress(RegistryRefusal, Undecodable):
                    compiled: Any = self._ask(lambda: get("serialized"))
                    return self._compile(getattr(compiled, "schema", compiled), "serialized")
            raise

    def _compile(self, schema: Schema, fmt: str | None) -> _Compiled:
        text, references = str(schema.schema_str), self._references(schema, fmt, {})
        try:
            if schema.schema_type == "PROTOBUF":
                return protobuf.ProtobufSchema(text, references, self._item)
            return AvroSchema(text, references)
        except Exception as error:  # the parsers raise many kinds
            cause = f"its schema cannot be used: {type(error).__name__}: {error}"
            raise Undecodable(cause) from None

    def _references(self, schema: Schema, fmt: str | None, texts: dict[str, str]) -> dict[str, str]:
        """The texts of all that the schema refers to, each after those that it needs."""
        for reference in schema.references or ():
            name, subject, version = str(reference.name), reference.subject, reference.version
            if name not in texts:
                get = partial(self._client.get_version, str(subject), version or -1, True, fmt)
                found = self._ask(get, _NO_SUBJECT, _NO_VERSION)
                if found is None:
                    raise UnknownSchema(
                        f"it refers to {subject} version {version}, which is missing"
                    )
                texts[name] = ""  # ends a circle of references
                self._references(found.schema, fmt, texts)
                del texts[name]
                texts[name] = str(found.schema.schema_str)
        return texts

    def _ask(self, request: Callable[[], T], *missing: int) -> T | None:
        """None for the `missing` error codes. A proxy's bare 404 has none of the registry's."""
        self._client.clear_caches()  # they keep nonsense too, and ignore `fmt`
        try:
            return request()
        except SchemaRegistryError as error:
            status = error.http_status_code
            if error.error_code in missing or status in missing:
                return None
            is_refusal = status < 500 and status not in (408, 429)
            kind = RegistryRefusal if is_refusal else RegistryUnavailable
            why = f"answers {status} ({str(error.error_message)[:200]!r})"
            why += f": {_ADVICE[status]}" if status in _ADVICE else ""
        except Exception as error:  # of the network, TLS, a token's issuer, or an answer's form
            kind, why = RegistryUnavailable, f"gives no answer: {type(error).__name__}: {error}"
        raise kind(log.redacted(f"{self.name} {why}"))


def _read_json(data: bytes, _: bool) -> Any:
    try:
        return framing.parse(data)
    except InvalidMessage as error:
        raise Undecodable(str(error)) from None


def _can_hold(schema: _Compiled, message: Name, added: bool) -> bool:
    """Whether a schema that someone else registered gives our messages back as they were."""
    try:
        write = schema.writer(b"", message)
        samples = published.samples(message, added)
        return all(_contains(schema.read(write(each), True), each) for each in samples)
    except Exception:  # the writers raise many kinds
        return False


def _contains(read: Any, written: Any) -> bool:
    """Equality, but for extra fields, and for fields that were left out or empty."""
    if isinstance(written, dict):
        return all(_contains(read.get(name), value) for name, value in written.items())
    if isinstance(written, list):
        return len(read) == len(written) and all(map(_contains, read, written))
    if written is None and read in ([], {}):
        return True
    return written in (scalar(read), choice(read, STATUSES))
