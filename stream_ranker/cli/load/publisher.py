"""Sending a file's records to the relevance topic, and accounting for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import creation, permissions, properties, topics
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import Unreachable, error_of, fatal
from stream_ranker.kafka.layout import shared_count
from stream_ranker.kafka.offsets import REQUEST_SECONDS
from stream_ranker.settings import Config

_DELIVERY_MS = 30_000  # librdkafka would wait five minutes for a broker that has gone
_FRAMING = 128  # what a batch of one adds to the key and the value, rounded up
_BROKER_DEFAULT = 1_048_588


@dataclass(slots=True)
class Receipt:
    """What the broker acknowledged. After a `failure`, the rest may or may not have arrived."""

    delivered: int = 0
    partitions: set[int | None] = field(default_factory=set)
    failure: str | None = None


class Publisher:
    def __init__(self, config: Config) -> None:
        """Checks the settings, and connects to nothing yet."""
        self._config = config
        self._topic = config.relevance_topic
        self._clients = Clients(config)
        self._max_bytes = _BROKER_DEFAULT

    def connect(self) -> int:
        """Find or create the topic, and return the most bytes that a key and its value may take."""
        admin = self._clients.admin()

        def look() -> int:
            self._ensure_topic(admin)
            permissions.require(admin, write=[self._topic])
            return self._topic_limit(admin)

        try:
            self._max_bytes = self._clients.patiently(admin, look)
        except WorkerError as error:
            advice = " Check --bootstrap-servers." if isinstance(error, Unreachable) else ""
            raise type(error)(f"{error}. Nothing was sent.{advice}") from None
        return self._max_bytes - _FRAMING

    def send(
        self, records: Sequence[tuple[bytes, bytes | None]], on_progress: Callable[[int], None]
    ) -> Receipt:
        """Send keys and values in order, partitioned as Java's client does. Stops at a failure."""
        receipt, producer = Receipt(), self._producer()

        def fail(error: KafkaError) -> None:
            why = str(fatal(error, f"write to the topic {self._topic}"))
            if error.code() == KafkaError._MSG_TIMED_OUT:
                why = f"Kafka stopped answering ({self._clients.refusals.trouble()})"
            receipt.failure = receipt.failure or log.redacted(why)

        def acknowledge(error: KafkaError | None, record: Message) -> None:
            if error:
                fail(error)
            else:
                receipt.delivered += 1
                receipt.partitions.add(record.partition())
                on_progress(receipt.delivered)

        sent = 0
        try:
            while sent < len(records) and not receipt.failure:
                key, value = records[sent]
                try:
                    producer.produce(self._topic, value, key, on_delivery=acknowledge)
                    sent += 1
                    producer.poll(0)
                except BufferError:
                    producer.poll(0.1)
            while not receipt.failure and producer.flush(0.1):
                pass
        except KafkaException as exception:
            fail(error_of(exception))
        except KeyboardInterrupt:
            receipt.failure = "interrupted"
        if receipt.failure:
            producer.purge(in_flight=False)
            producer.flush(1)
        return receipt

    def _producer(self) -> Producer:
        defaults: properties.Properties = {
            "message.max.bytes": min(max(self._max_bytes, 1_000), 10**9)
        }
        if not self._config.kafka.keys() & {"delivery.timeout.ms", "message.timeout.ms"}:
            defaults["message.timeout.ms"] = _DELIVERY_MS
        return self._clients.producer(defaults | properties.producer(self._config))

    def _ensure_topic(self, admin: AdminClient) -> None:
        if topics.partition_counts(admin, [self._topic]):
            return
        # Only now are the other topics looked at, so a loader needs no permission on them.
        others = topics.partition_counts(admin, [*self._config.inputs, self._config.state_topic])
        count = shared_count(self._config, others) or self._config.partitions
        creation.create(admin, self._config, [self._topic], count)
        if not topics.partition_counts(admin, [self._topic]):
            raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))

    def _topic_limit(self, admin: AdminClient) -> int:
        if not topics.has_controller(admin, self._topic):
            return _BROKER_DEFAULT
        resource = ConfigResource(ResourceType.TOPIC, self._topic)
        answer = admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)[resource]
        try:
            return int(answer.result()["max.message.bytes"].value)
        except KafkaException as exception:
            if error_of(exception).code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                return _BROKER_DEFAULT
            raise
