"""Kafka errors that waiting will not cure, in words that say what to do."""

from confluent_kafka import KafkaError, KafkaException

from .config import WorkerError

_ACLS = "grant the ACLs listed in docs/security.md"
_SAME_ID = "another worker has this --instance-id: give each worker its own"
_ADVICE = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: f"permission on a topic is missing: {_ACLS}",
    KafkaError.GROUP_AUTHORIZATION_FAILED: f"permission on the group is missing: {_ACLS}",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: f"permission on the cluster is missing: {_ACLS}",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: (
        f"permission on the transactional id is missing: {_ACLS}"
    ),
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


def error_of(exception: KafkaException) -> KafkaError:
    error: KafkaError = exception.args[0]
    return error


def raise_if_permanent(error: KafkaError, doing: str) -> None:
    if advice := _ADVICE.get(error.code()):
        raise WorkerError(f"cannot {doing}: {advice} ({error.str()})")


def fatal(error: KafkaError, doing: str) -> WorkerError:
    advice = _SAME_ID if is_fenced(error) else _ADVICE.get(error.code())
    return WorkerError(
        f"cannot {doing}: " + (f"{advice} ({error.str()})" if advice else error.str())
    )


def is_fenced(error: KafkaError) -> bool:
    codes = (KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH)
    return error.code() in codes or "fenced" in error.str().lower()


def rejection(error: KafkaError) -> str | None:
    """Advice, if the connection failed over credentials or certificates."""
    text = error.str()
    if error.code() == KafkaError._AUTHENTICATION and "transport failure" not in text:
        return f"authentication failed: check the SASL mechanism and credentials ({text})"
    if error.code() == KafkaError._SSL and ("certificate" in text or "alert" in text):
        return f"TLS failed: check ssl.ca.location and the client's certificate ({text})"
    return None
