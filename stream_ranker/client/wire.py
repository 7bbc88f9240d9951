"""Requests to bytes, and bytes to replies. Nothing else in the client knows the format."""

import math
import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import msgspec

from stream_ranker import log
from stream_ranker.messages import Format, Limits, Reader, Schemas, connect, fields_of, read_record
from stream_ranker.messages.errors import RegistryRefusal, RegistryUnavailable
from stream_ranker.messages.formats.published import Write
from stream_ranker.messages.formats.shaping import shaped
from stream_ranker.settings import Config

from .messages import Status


def unlimited_reader(config: Config, strict: bool = False) -> Reader:
    """Reads a request as the workers do, but leaves its size for them to judge."""
    limits = Limits(max_items=sys.maxsize, max_message_bytes=sys.maxsize, max_id_bytes=1 << 30)
    return Reader(limits, fields_of(config.field), strict)


class Reply(msgspec.Struct, gc=False):
    """What became of a request: the worker's ranking message, or the client's own finding."""

    status: Status
    ranking: list[str] = []
    sequence: int | None = None
    relevance_version: int | None = None
    cause: str | None = None


class Codec:
    """JSON. Each process has its own, which any thread may use."""

    def __init__(self) -> None:
        self._encoder = msgspec.json.Encoder(enc_hook=_plain)
        self._decoder = msgspec.json.Decoder(Reply)

    def encode(self, impression: Mapping[str, Any]) -> bytes:
        """Runs on the caller's thread or event loop. Raises TypeError or ValueError."""
        request = self._encoder.encode(impression)
        if b"null" in request:  # which is also how NaN and a masked score's -inf come out
            plain = msgspec.to_builtins(impression, enc_hook=_plain, str_keys=True)
            return self._encoder.encode(_spelled_out(plain))
        return request

    def prepare(self) -> None:
        """Runs on the listener's thread, before any request is sent. It may wait, and raise."""

    def for_topic(self, request: bytes) -> bytes:
        """What `encode` gave, in the topic's format. Raises TypeError or ValueError."""
        return request

    def warning(self, request: bytes) -> str | None:
        """What `for_topic` passed over, of which the worker therefore cannot warn."""
        return None

    def decode(self, value: bytes) -> Reply:
        """Runs on the listener's thread, and only for a reply that is awaited."""
        if value.startswith(b"\0"):
            raise ValueError("it is Avro or Protobuf, so the client needs a schema_registry_url")
        return self._decoder.decode(value)

    def close(self) -> None:
        """JSON holds nothing open."""


class RegistryCodec(Codec):
    """Writes one format and reads all three. Only the listener's thread waits for the registry."""

    def __init__(self, url: str, config: Config, form: Format) -> None:
        """Raises SettingError."""
        super().__init__()
        self._config, self._form = config, form
        self._reader = unlimited_reader(config, config.strict_fields)
        self._registry = connect(url, config.schema_registry, self._reader.fields)
        self._schemas = Schemas(self._registry)
        self._write: Write | None = None
        self._has_every_field = True

    def prepare(self) -> None:
        config, form = self._config, self._form
        if form != "json" and self._write is None:
            self._write = self._find_writer(f"{config.impressions_topic}-value")
        if not self._schemas.known and (form, config.rankings_format) != ("json", "json"):
            # Or the first reply would spend its caller's time on its schema.
            with suppress(RegistryUnavailable, ValueError):
                if tag := self._registry.newest_tag(f"{config.rankings_topic}-value"):
                    self._schemas.wait_for(tag)

    def for_topic(self, request: bytes) -> bytes:
        if self._write is None:
            return request
        impression = self._reader.impression(request)[0]
        return self._write(shaped(impression, self._form, self._has_every_field))

    def warning(self, request: bytes) -> str | None:
        if self._write is None:
            return None
        try:
            _, notices = self._reader.impression(request)
        except ValueError:
            return None
        return "; ".join(notice.text for notice in notices) or None

    def decode(self, value: bytes) -> Reply:
        if value.startswith(b"{"):
            return super().decode(value)
        return msgspec.convert(read_record(value, self._schemas), Reply)

    def close(self) -> None:
        self._schemas.close()

    def _find_writer(self, subject: str) -> Write:
        """An earlier release's schema serves where the newer one may not be registered."""
        find, register = self._registry.writer, self._config.register_schemas
        try:
            return find(subject, "impression", self._form, register, added=True)
        except RegistryRefusal as refusal:
            write = find(subject, "impression", self._form, register, added=False)
            self._has_every_field = False
            log.warning("groups and the newer policy keys cannot be sent", cause=str(refusal))
            return write


def _spelled_out(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _spelled_out(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_spelled_out(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _plain(value: Any) -> Any:
    """Scores and ids often come as NumPy's values, or in another library's collections."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Collection):
        return list(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent")
