"""Reading topics as an outside client would."""

import time
import uuid

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec

from tests.kafka.process import PATIENCE


def end_offsets(admin, topic, isolation=IsolationLevel.READ_UNCOMMITTED):
    """Return {partition: end offset}, by default counting the records of open transactions."""
    partitions = admin.list_topics(timeout=PATIENCE).topics[topic].partitions
    futures = admin.list_offsets(
        {TopicPartition(topic, partition): OffsetSpec.latest() for partition in partitions},
        isolation_level=isolation,
        request_timeout=PATIENCE,
    )
    ends = {key.partition: future.result().offset for key, future in futures.items()}
    if min(ends.values(), default=0) < 0:  # How the client reports a leader that did not answer.
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
    return ends


def scan(config, topic, isolation="read_committed"):
    """Yield every record that is readable now, each partition in order."""
    consumer = Consumer(
        config
        | {
            "group.id": f"reader-{uuid.uuid4().hex}",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "isolation.level": isolation,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 10,
            "fetch.queue.backoff.ms": 10,
        }
    )
    try:
        unread = set(consumer.list_topics(topic, timeout=PATIENCE).topics[topic].partitions)
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
        heard = time.monotonic()
        while unread:
            assert time.monotonic() - heard < PATIENCE, f"could not read {topic} to its end"
            for record in consumer.consume(5000, 0.02):
                if record.error() is None:
                    yield record
                elif record.error().code() == KafkaError._PARTITION_EOF:
                    unread.discard(record.partition())
                heard = time.monotonic()
    finally:
        consumer.close()
