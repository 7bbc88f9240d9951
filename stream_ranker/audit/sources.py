"""The messages of a file or a topic, one at a time."""

import itertools
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any, BinaryIO

from confluent_kafka import Consumer, KafkaError, TopicPartition

from stream_ranker.errors import WorkerError
from stream_ranker.files import FileError
from stream_ranker.files.events import read_events
from stream_ranker.files.streams import unpacked
from stream_ranker.files.text import decoded, lines
from stream_ranker.kafka import offsets, permissions, topics
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import fatal, raise_if_permanent
from stream_ranker.messages import RegistryUnavailable, Schemas, connect, read_record
from stream_ranker.settings import Config

from .records import Entry

_LONGEST_MESSAGE = 8 << 20
_BATCH = 2_000
_PATIENCE_SECONDS = 60.0


def file_entries(file: BinaryIO, name: str) -> Iterator[Entry]:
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
        self._config, self._clients = config, Clients(config)
        admin = self._clients.admin()

        def ask(request: Callable[[], Any]) -> Any:
            return self._clients.patiently(admin, request)

        ask(lambda: permissions.require(admin, read=[name]))
        counts = ask(lambda: topics.partition_counts(admin, [name]))
        self.exists = name in counts
        places = [(name, number) for number in range(counts.get(name, 0))]
        # The readable end never falls inside a transaction, and never has to be waited for.
        ends = ask(lambda: offsets.readable_ends(admin, places))
        starts = ask(lambda: offsets.starts(admin, places))
        if since_ms and places:
            with closing(self._clients.reader()) as consumer:
                wanted = [TopicPartition(*place, since_ms) for place in places]
                for found in ask(lambda: consumer.offsets_for_times(wanted, 10)):
                    place = (name, found.partition)
                    starts[place] = found.offset if found.offset >= 0 else ends[place]
        self._spans = {p[1]: range(starts[p], ends[p]) for p in places if starts[p] < ends[p]}
        self.size = sum(map(len, self._spans.values()))

    def entries(self, until_ms: int | None, show: Callable[[int], None]) -> Iterator[Entry]:
        """It reads past `until_ms`, since one producer's wrong clock must not end the reading."""
        changes = {"isolation.level": "read_committed", "enable.partition.eof": True}
        with ExitStack() as stack:
            url, schemas = self._config.schema_registry_url, None
            if url:
                registry = connect(url, self._config.schema_registry)
                schemas = stack.enter_context(closing(Schemas(registry)))
            consumer = stack.enter_context(closing(self._clients.reader(changes)))
            for count, record in enumerate(self._records(consumer), start=1):
                if count % _BATCH == 0:
                    show(count)
                time_ms = record.timestamp()[1]
                if record.value() and (until_ms is None or time_ms < until_ms):
                    where = f"{self.name}, partition {record.partition()}, offset {record.offset()}"
                    yield Entry(_plain(record.value(), schemas), where, max(time_ms, 0) or None)

    def _records(self, consumer: Consumer) -> Iterator[Any]:
        unread = dict(self._spans)
        consumer.assign([TopicPartition(self.name, n, span.start) for n, span in unread.items()])
        heard = time.monotonic()
        while unread:
            batch: list[Any] = consumer.consume(_BATCH, 0.2)
            for record in batch:
                error, number = record.error(), record.partition()
                if error and error.code() != KafkaError._PARTITION_EOF:
                    self._check(error)
                elif number in unread:
                    end = unread[number].stop
                    if not error and record.offset() < end:
                        yield record
                    if record.offset() + (not error) >= end:
                        del unread[number]
                        consumer.pause([TopicPartition(self.name, number)])
                    heard = time.monotonic()
            if time.monotonic() - heard > _PATIENCE_SECONDS:
                raise WorkerError(f"reading {self.name} stalled: is its broker up?")

    def _check(self, error: KafkaError) -> None:
        doing = f"read the topic {self.name}"
        if error.fatal() or error.code() in (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG):
            raise fatal(error, doing)
        if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # reading needs no group
            raise_if_permanent(error, doing)


def _plain(value: bytes, schemas: Schemas | None) -> bytes | dict[str, Any] | Exception:
    if value.startswith((b"{", b"[")):
        return value
    try:
        return read_record(value, schemas)
    except RegistryUnavailable as error:
        raise WorkerError(str(error)) from None
    except ValueError as error:
        return error
