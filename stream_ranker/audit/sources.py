"""The messages of a file or a topic, one at a time."""

import itertools
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from stream_ranker.errors import WorkerError
from stream_ranker.files import FileError
from stream_ranker.files.events import read_events
from stream_ranker.files.streams import unpacked
from stream_ranker.files.text import decoded, lines
from stream_ranker.kafka.session import Session
from stream_ranker.messages import RegistryUnavailable, Schemas, connect, read_record
from stream_ranker.settings import Config

from .records import Entry

_LONGEST_MESSAGE = 8 << 20
_SHOWN_EVERY = 2_000  # records


def read_entries(file: BinaryIO, name: str) -> Iterator[Entry]:
    """JSON messages, one to a line, indented or in an array. The file may be compressed."""
    try:
        with unpacked(file, sys.maxsize) as stream:
            pieces = decoded(stream)
            start = next(pieces, "")
            pieces = itertools.chain([start], pieces)
            if re.match(r"\s*(\[|\{\s*\n)", start):
                for found in read_events(pieces, _LONGEST_MESSAGE):
                    if isinstance(found, FileError):
                        yield Entry(found, name)
                    else:
                        yield Entry(found.text, f"{name}, line {found.line}")
            else:  # lines need no scanning, which would double the time of reading
                for number, line in enumerate(lines(pieces, _LONGEST_MESSAGE), start=1):
                    if line and not line.isspace():
                        yield Entry(line, f"{name}, line {number}")
    except FileError as error:
        raise FileError(f"{name}: {error}") from None


class Topic:
    """What was committed to a topic from `since_ms` until this was made. It joins no group."""

    def __init__(self, config: Config, name: str, since_ms: int | None) -> None:
        self.name = name
        self._session = session = Session(config)
        session.require(read=[name])
        places = [(name, number) for number in range(session.partitions(name))]
        self.exists = bool(places)
        self._ends = session.ends(places)
        self._starts = session.starts(places, since_ms / 1000 if since_ms and places else None)
        self.size = sum(max(self._ends[place] - at, 0) for place, at in self._starts.items())

    def entries(self, until_ms: int | None, show: Callable[[int], None]) -> Iterator[Entry]:
        """It reads past `until_ms`, since one producer's wrong clock must not end the reading."""
        config, schemas = self._session.config, None
        if config.schema_registry_url:
            schemas = Schemas(connect(config.schema_registry_url, config.schema_registry))
        try:
            for count, record in enumerate(self._session.read(self._starts, self._ends)):
                if count % _SHOWN_EVERY == 0:
                    show(count)
                time_ms = record.timestamp()[1]
                if record.value() and (until_ms is None or time_ms < until_ms):
                    where = f"{self.name}, partition {record.partition()}, offset {record.offset()}"
                    yield Entry(_plain(record.value(), schemas), where, max(time_ms, 0) or None)
        finally:
            if schemas:
                schemas.close()


def _plain(value: bytes, schemas: Schemas | None) -> bytes | dict[str, Any] | Exception:
    if value.startswith((b"{", b"[")):
        return value
    try:
        return read_record(value, schemas)
    except RegistryUnavailable as error:
        raise WorkerError(str(error)) from None
    except ValueError as error:
        return error
