"""A command's visit to Kafka. It reads, writes and ends, and gives up if Kafka stays silent."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from stream_ranker.errors import WorkerError
from stream_ranker.settings import Config

from . import offsets, permissions, properties, topics
from .clients import Clients
from .errors import error_of, fatal, raise_if_permanent
from .offsets import Place

T = TypeVar("T")

_PATIENCE_SECONDS = 30.0


class NewRecord(NamedTuple):
    topic: str
    partition: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, Any]] | None = None


class Session:
    """Every method raises WorkerError, with words for the user."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.clients = Clients(config)
        self.admin = self.clients.admin()

    def ask(self, request: Callable[[], T]) -> T:
        return self.clients.patiently(self.admin, request)

    def require(self, **needs: Collection[str]) -> None:
        self.ask(lambda: permissions.require(self.admin, **needs))

    def partitions(self, topic: str) -> int:
        """0 if there is no such topic."""
        return self.ask(lambda: topics.partition_counts(self.admin, [topic])).get(topic, 0)

    def places(self, topic: str) -> list[Place]:
        """The partitions of a topic that workers make."""
        count = self.partitions(topic)
        if not count:
            raise WorkerError(
                f"there is no topic {topic}: check --group-id, or start a worker first"
            )
        return [(topic, number) for number in range(count)]

    def starts(self, places: list[Place], since: float | None = None) -> dict[Place, int]:
        """Where reading begins. With a time, a partition that has nothing since is left out."""
        if since is None:
            return self.ask(lambda: offsets.starts(self.admin, places))
        return self.ask(lambda: offsets.starts_since(self.admin, places, since))

    def ends(self, places: Iterable[Place]) -> dict[Place, int]:
        """The readable end never falls inside a transaction, and never has to be waited for."""
        return self.ask(lambda: offsets.readable_ends(self.admin, places))

    def read(
        self, starts: Mapping[Place, int], ends: Mapping[Place, int] | None = None
    ) -> Iterator[Any]:
        """The committed records from these offsets to the ends, each partition in order."""
        ends = self.ends(starts) if ends is None else ends
        left = {place: ends[place] for place, start in starts.items() if start < ends[place]}
        if not left:
            return
        with closing(self.clients.reader()) as consumer:
            consumer.assign([TopicPartition(*place, starts[place]) for place in left])
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while left:
                topic = next(iter(left))[0]
                record: Any = consumer.poll(0.1)
                if record is None or not _is_progress(record.error(), topic):
                    if time.monotonic() > deadline:
                        raise WorkerError(f"reading {topic} stalled: is its broker up?")
                    continue
                place, offset = (record.topic(), record.partition()), record.offset()
                end = left.get(place, 0)
                if record.error() is None and offset < end:
                    yield record
                    offset += 1
                if offset >= end:
                    left.pop(place, None)
                deadline = time.monotonic() + _PATIENCE_SECONDS

    def send(self, records: Iterable[NewRecord]) -> dict[Place, int]:
        """Returns, once Kafka has them all, the last offset written to each partition."""
        producer = self.clients.producer(properties.acknowledged(self.config, _PATIENCE_SECONDS))
        written: dict[Place, int] = {}
        failures: list[WorkerError] = []

        def report(error: KafkaError | None, record: Any) -> None:
            if error:
                failures.append(fatal(error, f"write to the topic {record.topic()}"))
            else:
                written[record.topic(), record.partition()] = record.offset()

        for topic, partition, key, value, headers in records:
            while not failures:
                try:
                    producer.produce(
                        topic, value, key, partition, on_delivery=report, headers=headers or []
                    )
                    break
                except BufferError:
                    producer.poll(0.1)
                except KafkaException as exception:
                    failures.append(fatal(error_of(exception), f"write to the topic {topic}"))
            if failures:
                break
        producer.flush()  # each record has its timeout
        if failures:
            raise failures[0]
        return written


def _is_progress(error: KafkaError | None, topic: str) -> bool:
    if error is None or error.code() == KafkaError._PARTITION_EOF:
        return True
    if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # reading needs no group
        raise_if_permanent(error, f"read the topic {topic}")
    return False
