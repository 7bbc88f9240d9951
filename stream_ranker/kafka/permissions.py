"""Checking topic ACLs up front: the first dead letter may come weeks after the start."""

from collections.abc import Collection
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AclOperation, AdminClient

from stream_ranker.settings import Config

from .errors import ACLS, Denied, error_of
from .offsets import REQUEST_SECONDS
from .topics import has_controller


def require(admin: AdminClient, **needs: Collection[str]) -> None:
    """`require(admin, read=topics, write=topics)` raises Denied, naming all that is missing.

    Passes over topics that do not exist, and brokers that do not list what is allowed.
    Raises KafkaException where trying again may help.
    """
    topics = sorted({topic for listed in needs.values() for topic in listed})
    if not has_controller(admin, topics[0]):
        return
    answers = admin.describe_topics(
        TopicCollection(topics), include_authorized_operations=True, request_timeout=REQUEST_SECONDS
    )
    missing = []
    for topic in topics:
        if (allowed := _allowed(answers[topic])) is None:
            continue
        missing += [
            f"{need.title().replace('_', '')} on the topic {topic}"
            for need, listed in needs.items()
            if topic in listed and AclOperation[need.upper()] not in allowed
        ]
    if missing:
        raise Denied(f"permission is missing for {', '.join(missing)}: {ACLS}")


def require_for_worker(admin: AdminClient, config: Config) -> None:
    read = (*config.inputs, config.state_topic)
    require(admin, read=read, write=config.outputs, describe_configs=config.outputs)


def _allowed(description: Future[Any]) -> Collection[AclOperation] | None:
    """None if the topic does not exist, or the broker does not say."""
    try:
        allowed = description.result().authorized_operations or ()
    except KafkaException as exception:
        code = error_of(exception).code()
        if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return ()
        if code == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return None
        raise
    # It was just described, so a list without Describe is no true list.
    return allowed if AclOperation.DESCRIBE in allowed else None
