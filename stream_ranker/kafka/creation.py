"""Creating topics, with as much of their tuning as the brokers allow."""

from collections.abc import Iterable
from concurrent.futures import Future
from itertools import combinations

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, NewTopic

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.settings import Config

from .errors import ACLS, Denied, error_of, raise_if_permanent
from .offsets import REQUEST_SECONDS

# Every forgotten query leaves a tombstone for this long, and a restore must not take longer.
TOMBSTONE_SECONDS = 1_800

# State, forwards and dead letters are larger than the input that causes them.
_ROOMY = {"max.message.bytes": str(4 << 20)}
# The open segment is never compacted, so its size is what a restore may have to read in vain.
_COMPACT = {"segment.bytes": str(64 << 20), "delete.retention.ms": str(TOMBSTONE_SECONDS * 1000)}
# Every worker reads the market whole when it starts, and heartbeats never stop.
_MARKET = {"segment.bytes": str(16 << 20), "segment.ms": "600000", "delete.retention.ms": "600000"}
# Nobody waits that long for a reply.
_BRIEF = {"retention.ms": "600000", "segment.ms": "600000"}
_REFUSED_SETTING = (
    KafkaError.INVALID_CONFIG,
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_REQUEST,
)
_REFUSALS = (
    *_REFUSED_SETTING,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_PARTITIONS,
    KafkaError.TOPIC_EXCEPTION,
)


def create(admin: AdminClient, config: Config, topics: Iterable[str], partitions: int) -> None:
    """Another worker may get there first. Raises KafkaException where trying again may help."""
    # A user's topic may have had one of these names before there were feeds.
    feeds = {config.market_topic, config.control_topic} - {*config.inputs, *config.outputs}
    compacted = {config.state_topic, *feeds}

    def ask(topic: str, tuning: dict[str, str]) -> Future[None]:
        policy = {"cleanup.policy": "compact" if topic in compacted else "delete"}
        new = NewTopic(topic, partitions, config.replication_factor or -1, config=policy | tuning)
        return admin.create_topics([new], request_timeout=3 * REQUEST_SECONDS)[topic]

    tunings = {topic: _tunings(config, topic) for topic in topics}
    answers = {topic: ask(topic, best) for topic, (best, *_) in tunings.items()}
    for topic, (best, *lesser) in tunings.items():
        error = _error(answers[topic])
        while error and error.code() in _REFUSED_SETTING and lesser:
            cause, tuning = error.str(), lesser.pop(0)
            if not (error := _error(ask(topic, tuning))):
                log.warning(
                    "the brokers refuse a tuning, so the topic was created without it",
                    topic=topic,
                    without=sorted(best.keys() - tuning.keys()),
                    cause=cause,
                )
        if error and error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
            _raise(error, topic)


def _tunings(config: Config, topic: str) -> list[dict[str, str]]:
    """The settings that only tune a topic, best first. Managed services refuse some."""
    best = {
        config.market_topic: _ROOMY | _MARKET,
        config.state_topic: _ROOMY | _COMPACT,
        config.replies_topic: _BRIEF,
        config.reroute_topic: _ROOMY,
        config.dead_letters: _ROOMY,
    }.get(topic, {})
    counts = range(len(best), -1, -1)
    return [dict(kept) for count in counts for kept in combinations(best.items(), count)]


def _error(answer: Future[None]) -> KafkaError | None:
    try:
        answer.result()
    except KafkaException as exception:
        return error_of(exception)
    return None


def _raise(error: KafkaError, topic: str) -> None:
    if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise Denied(
            f"permission is missing for Create on the topic {topic}, which does not "
            f"exist: create it yourself, or {ACLS}"
        )
    raise_if_permanent(error, f"create the missing topic {topic}")
    if error.code() in _REFUSALS:
        raise WorkerError(
            f"cannot create the topic {topic}: create it yourself, or change --partitions "
            f"or --replication-factor ({error.str()})"
        )
    raise KafkaException(error)
