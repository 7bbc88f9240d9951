"""A producer of impressions, and a consumer of the partitions where their answers arrive."""

import random
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import PartitionMetadata

from stream_ranker.errors import WorkerError
from stream_ranker.kafka import creation, properties, topics
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import ACLS
from stream_ranker.kafka.reply_headers import REPLY_PARTITION, REPLY_TOPIC, partition_header

_REQUEST_SECONDS = 2.0
_POLL_SECONDS = 0.1
_BATCH = 500
_LOST = (
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
)


class Link:
    """Once `open` returns, the answer to any request that carries `headers` will be read.

    The consumer joins no group, and starts from offsets that it knew before any such request.
    It reads one partition of a reply topic, drawn at random, or else all of the rankings.
    """

    def __init__(self, clients: Clients, reply_topic: str | None) -> None:
        """Raises WorkerError if there is no token."""
        config = clients.config
        self._clients, self._reply_topic = clients, reply_topic
        self._topic = reply_topic or config.rankings_topic
        self.producer: Producer = clients.producer(properties.requests(config))
        self._consumer: Consumer = clients.reader(properties.listener(config))
        self.headers: list[tuple[str, Any]] = []
        self.offsets: dict[int, int] = {}
        self.fetching = False

    def open(self, earlier: dict[int, int]) -> None:
        """Go on from an earlier link's offsets, where they still exist. Raises WorkerError."""
        config = self._clients.config
        try:
            _partitions(self.producer, config.impressions_topic)
            if self._reply_topic == config.replies_topic:
                self.create_if_missing(config.replies_topic)
            for number in self._choose(_partitions(self._consumer, self._topic), earlier):
                end = self._end_of(number)
                self.offsets[number] = min(earlier.get(number, end), end)
        except KafkaException:
            self.producer.poll(0)  # serves the error callback
            servers, refusals = config.bootstrap_servers, self._clients.refusals
            refusals.raise_if_refused()
            raise WorkerError(f"Kafka at {servers} is unreachable: {refusals.trouble()}") from None
        self._clients.refusals.answered = True
        self._consumer.assign([TopicPartition(self._topic, *at) for at in self.offsets.items()])
        if self._reply_topic:
            self.headers = [
                (REPLY_TOPIC, self._reply_topic.encode()),
                (REPLY_PARTITION, partition_header(*self.offsets)),
            ]

    def create_if_missing(self, topic: str) -> None:
        """Raises WorkerError or KafkaException. A topic that exists costs no admin client."""
        error = self.producer.list_topics(topic, _REQUEST_SECONDS).topics[topic].error
        if error is not None and error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            admin, config = self._clients.admin(), self._clients.config
            creation.create(admin, config, [topic], config.partitions)
            topics.await_leader(admin, topic)

    def read(self) -> list[Any]:
        """The next records, after a short wait at most. Raises WorkerError."""
        if (first := self._consumer.poll(_POLL_SECONDS)) is None:
            return []
        events: list[Any] = [first, *self._consumer.consume(_BATCH, 0)]
        records = []
        for event in events:
            if (error := event.error()) is None:
                records.append(event)
                self.offsets[event.partition()], self.fetching = event.offset() + 1, True
            elif error.code() == KafkaError._PARTITION_EOF:
                self.fetching = True
            elif error.code() in _LOST or error.fatal():
                raise _unusable(self._topic, error)
        return records

    def close(self) -> None:
        try:
            self.producer.flush(_POLL_SECONDS)
        finally:
            self._consumer.close()

    def _choose(self, found: dict[int, PartitionMetadata], earlier: dict[int, int]) -> list[int]:
        if not self._reply_topic:
            return list(found)
        if not (led := [number for number, about in found.items() if about.leader >= 0]):
            raise WorkerError(f"no partition of {self._topic} has a leader")
        kept = [number for number in earlier if number in led]
        # Not the module's generator: processes that seed it would all choose alike.
        return kept or [random.SystemRandom().choice(led)]

    def _end_of(self, number: int) -> int:
        place = TopicPartition(self._topic, number)
        ends = self._consumer.get_watermark_offsets(place, _REQUEST_SECONDS)
        if ends is None or ends[1] < 0:  # how a timeout can come back
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return ends[1]


def _partitions(client: Producer | Consumer, topic: str) -> dict[int, PartitionMetadata]:
    found = client.list_topics(topic, _REQUEST_SECONDS).topics[topic]
    if found.error is not None:
        raise _unusable(topic, found.error)
    partitions: dict[int, PartitionMetadata] = found.partitions
    return partitions


def _unusable(topic: str, error: KafkaError) -> WorkerError:
    advice = ACLS if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED else "it must exist"
    return WorkerError(f"cannot use the topic {topic}: {advice} ({error.str()})")
