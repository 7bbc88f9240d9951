"""Asking the brokers about topics: their partitions, leaders, ids and retention."""

import time
from collections.abc import Iterable

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, ConfigResource, PartitionMetadata, ResourceType

from .errors import raise_if_permanent
from .offsets import REQUEST_SECONDS


def partition_counts(admin: AdminClient, topics: Iterable[str]) -> dict[str, int]:
    """The partition count of each of these topics that exists."""
    return {topic: len(found) for topic, found in partitions_of(admin, topics).items()}


def partitions_of(admin: AdminClient, topics: Iterable[str]) -> dict[str, list[PartitionMetadata]]:
    """The partitions of each of these topics that exists. One with no leader has -1."""
    known = {}
    for topic in topics:
        # Any broker answers this. describe_topics waits for the one named as controller.
        found = admin.list_topics(topic, timeout=REQUEST_SECONDS).topics[topic]
        if found.error is None:
            known[topic] = list(found.partitions.values())
        elif found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise_if_permanent(found.error, f"describe the topic {topic}")
            raise KafkaException(found.error)
    return known


def await_leader(admin: AdminClient, topic: str) -> None:
    """A topic that was just made takes a moment to show. Raises KafkaException."""
    deadline = time.monotonic() + REQUEST_SECONDS
    while not any(found.leader >= 0 for found in partitions_of(admin, [topic]).get(topic, [])):
        if time.monotonic() > deadline:
            raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
        time.sleep(0.02)


def is_compacted(admin: AdminClient, topic: str) -> bool | None:
    """Whether retention deletes nothing from it. None where the brokers will not say."""
    resource = ConfigResource(ResourceType.TOPIC, topic)
    try:
        entries = admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)[resource]
        return bool(entries.result()["cleanup.policy"].value == "compact")
    except KafkaException:
        return None


def topic_ids(admin: AdminClient, topics: list[str]) -> dict[str, str]:
    """What tells a topic from an earlier one of its name. Brokers before 2.8 have no such ids."""
    if not has_controller(admin, topics[0]):
        return {}
    answers = admin.describe_topics(TopicCollection(topics), request_timeout=REQUEST_SECONDS)
    ids = {topic: answer.result().topic_id for topic, answer in answers.items()}
    return {topic: str(id_) for topic, id_ in ids.items() if id_.get_most_significant_bits()}


def has_controller(admin: AdminClient, topic: str) -> bool:
    """Most admin requests wait for one, and the demo's broker has none."""
    cluster = admin.list_topics(topic, timeout=REQUEST_SECONDS)
    return cluster.controller_id in cluster.brokers
