"""Creating the topics that are missing, and refusing those that would lose or split state."""

import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, PartitionMetadata, ResourceType

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.settings import Config

from .clients import Clients
from .creation import create
from .errors import error_of, raise_if_permanent
from .offsets import REQUEST_SECONDS, Place

REPARTITION = "stop all workers and run `stream-ranker repartition` (see docs/operations.md)"


@dataclass(frozen=True)
class Layout:
    """The inputs' partition count, and the `max.message.bytes` of each topic that is written."""

    partitions: int
    max_bytes: Mapping[str, int]
    ids: Mapping[str, str] = field(default_factory=dict)  # as `topic_ids` gives them

    @property
    def stamp(self) -> str:
        """Goes with each committed offset, so that any worker can tell that the count changed."""
        return f"partitions={self.partitions}"


def prepare(admin: AdminClient, config: Config) -> Layout:
    """Raises WorkerError for a wrong set-up, and KafkaException where trying again may help."""
    topics = {*config.inputs, *config.outputs}
    counts = partition_counts(admin, topics)
    if counts.keys() != topics:
        missing = sorted(topics - counts.keys())
        create(admin, config, missing, shared_count(config, counts) or config.partitions)
        counts = partition_counts(admin, topics)
        if counts.keys() != topics:
            raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
    count = shared_count(config, counts) or config.partitions
    ids = topic_ids(admin, [*config.inputs, config.state_topic])
    return Layout(count, _check_configs(admin, config), ids)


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


def shared_count(config: Config, counts: Mapping[str, int]) -> int | None:
    """The one partition count of the inputs and the state, or None if none of them exists."""
    shared = {t: counts[t] for t in (*config.inputs, config.state_topic) if t in counts}
    if len(set(shared.values())) > 1:
        listed = ", ".join(f"{topic} has {count}" for topic, count in shared.items())
        raise WorkerError(
            f"these topics must have the same number of partitions, but {listed}: raise them all "
            f"to {max(shared.values())}; if there is state already, then {REPARTITION}"
        )
    return next(iter(shared.values()), None)


def committed_offsets(clients: Clients, partitions: int) -> list[TopicPartition]:
    """The group's offsets in the input topics."""
    inputs = clients.config.inputs
    return committed_at(clients, [(topic, n) for topic in inputs for n in range(partitions)])


def committed_at(clients: Clients, places: Iterable[Place]) -> list[TopicPartition]:
    """The group's offsets in those of these partitions that have one.

    Asked by a consumer: the admin client's request crashes librdkafka if the coordinator moves.
    """
    config = clients.config
    wanted = [TopicPartition(*place) for place in places]
    # Under read_committed, the answer would wait for every worker's open transaction.
    with closing(clients.reader({"isolation.level": "read_uncommitted"})) as consumer:
        try:
            committed = consumer.committed(wanted, timeout=REQUEST_SECONDS)
            if error := next(filter(None, (entry.error for entry in committed)), None):
                raise KafkaException(error)
        except KafkaException as exception:
            event = consumer.poll(0)  # a refusal to name the coordinator comes this way
            error = (event.error() if event is not None else None) or error_of(exception)
            raise_if_permanent(error, f"read the offsets of the group {config.group_id}")
            cause = f"the coordinator of the group {config.group_id} is not ready: {error.str()}"
            raise KafkaException(KafkaError(KafkaError.COORDINATOR_NOT_AVAILABLE, cause)) from None
    return [entry for entry in committed if entry.offset >= 0]


def check_unchanged_count(clients: Clients, layout: Layout) -> None:
    """Refuse to run if the state was placed under another partition count."""
    for offset in committed_offsets(clients, layout.partitions):
        stamp = offset.metadata or ""
        if stamp.startswith("partitions=") and stamp != layout.stamp:
            raise WorkerError(
                f"the partition count changed from {stamp.partition('=')[2]} to "
                f"{layout.partitions}, which moves queries away from their state: {REPARTITION}"
            )


def _check_configs(admin: AdminClient, config: Config) -> dict[str, int]:
    resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in config.outputs]
    max_bytes = {}
    for resource, answer in admin.describe_configs(
        resources, request_timeout=REQUEST_SECONDS
    ).items():
        topic = resource.name
        try:
            entries = answer.result()
        except KafkaException as exception:
            raise_if_permanent(error_of(exception), f"read the configuration of {topic}")
            raise
        policy = entries["cleanup.policy"].value
        if topic == config.state_topic and policy != "compact":
            raise WorkerError(
                f"the state topic {topic} has cleanup.policy={policy}, so retention would delete "
                "ledgers: set cleanup.policy=compact on it"
            )
        if topic in (config.reroute_topic, config.dead_letters) and "compact" in policy:
            raise WorkerError(
                f"the topic {topic} has cleanup.policy={policy}, which drops records and refuses "
                "those with no key: set cleanup.policy=delete on it"
            )
        if topic == config.rankings_topic and "compact" in policy:
            log.warning(
                "the rankings topic is compacted, so a late reader sees only each query's last",
                topic=topic,
            )
        max_bytes[topic] = int(entries["max.message.bytes"].value)
    return max_bytes
