"""What Kafka's errors mean, and what to do about those that waiting will not cure."""

from confluent_kafka import KafkaError, KafkaException

from stream_ranker.errors import WorkerError

ACLS = "grant the ACLs listed in docs/security.md"
_SAME_ID = "another worker has this --instance-id: give each worker its own"
_MISSING = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "a topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "Read on the group that --group-id names",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "Write on a topic, which an idempotent producer needs",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: (
        "Write on the transactional ids that start with --group-id and '-'"
    ),
}
_ADVICE = {
    **{code: f"permission is missing for {what}: {ACLS}" for code, what in _MISSING.items()},
    KafkaError.UNRELEASED_INSTANCE_ID: f"{_SAME_ID}, or wait until a killed one's session ends",
    KafkaError.FENCED_INSTANCE_ID: _SAME_ID,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: (
        "the group has members with another assignor or protocol: give stream-ranker a "
        "--group-id of its own"
    ),
    KafkaError.INVALID_SESSION_TIMEOUT: (
        "the broker does not allow this session timeout: set --kafka session.timeout.ms"
    ),
    KafkaError.INVALID_TRANSACTION_TIMEOUT: (
        "the broker does not allow this transaction timeout: lower --kafka transaction.timeout.ms"
    ),
}


class Denied(WorkerError):
    """An ACL is missing."""


class TimeoutRefused(WorkerError):
    """The transaction timeout exceeds the brokers' transaction.max.timeout.ms."""


class Unreachable(WorkerError):
    """No broker answered in time."""


def error_of(exception: KafkaException) -> KafkaError:
    error: KafkaError = exception.args[0]
    return error


def cause_of(trouble: Exception) -> str:
    return error_of(trouble).str() if isinstance(trouble, KafkaException) else str(trouble)


def is_silence(error: KafkaError) -> bool:
    """Whether no broker spoke: the client's own codes are negative."""
    return error.code() < 0


def raise_if_permanent(error: KafkaError, doing: str) -> None:
    if error.code() in _ADVICE:
        raise fatal(error, doing)


def fatal(error: KafkaError, doing: str) -> WorkerError:
    advice = _SAME_ID if is_fenced(error) else _ADVICE.get(error.code())
    kind: type[WorkerError] = WorkerError
    if error.code() in _MISSING:
        kind = Denied
    elif error.code() == KafkaError.INVALID_TRANSACTION_TIMEOUT:
        kind = TimeoutRefused
    return kind(f"cannot {doing}: " + (f"{advice} ({error.str()})" if advice else error.str()))


def is_fenced(error: KafkaError) -> bool:
    codes = (KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH)
    return error.code() in codes or "fenced" in error.str().lower()
