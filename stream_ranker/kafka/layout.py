"""A worker's topics: creating the missing ones, and refusing those that would lose state."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.settings import Config

from .clients import Clients
from .creation import create
from .errors import error_of, raise_if_permanent
from .offsets import REQUEST_SECONDS, committed_offsets
from .topics import partition_counts, topic_ids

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


def prepare_topics(admin: AdminClient, config: Config) -> Layout:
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
    answers = admin.describe_configs(resources, request_timeout=REQUEST_SECONDS)
    for resource, answer in answers.items():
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
