"""Asking the brokers where partitions begin and end, and how far the group has read them."""

from collections.abc import Iterable
from concurrent.futures import wait
from contextlib import closing
from typing import Literal

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from .clients import Clients
from .errors import error_of, raise_if_permanent

Place = tuple[str, int]

REQUEST_SECONDS = 3.0


class Question:
    """Sent at once. Only `answer` can block, and not once `is_answered`."""

    def __init__(
        self,
        admin: AdminClient,
        places: Iterable[Place],
        about: Literal["start", "written", "readable"],
    ) -> None:
        spec = OffsetSpec.earliest() if about == "start" else OffsetSpec.latest()
        isolation = IsolationLevel.READ_UNCOMMITTED
        if about == "readable":
            isolation = IsolationLevel.READ_COMMITTED
        self._answers = {}
        if request := {TopicPartition(*place): spec for place in places}:
            self._answers = admin.list_offsets(
                request, isolation_level=isolation, request_timeout=REQUEST_SECONDS
            )

    def is_answered(self, timeout: float = 0) -> bool:
        return not (self._answers and wait(self._answers.values(), timeout).not_done)

    def answer(self) -> dict[Place, int]:
        """Raises KafkaException."""
        found = {(k.topic, k.partition): each.result().offset for k, each in self._answers.items()}
        for (topic, number), offset in found.items():
            # librdkafka reports a leader that hangs up or times out as -1001, with no error.
            # Taken for an end, that would make a partition's state look empty.
            if offset < 0:
                cause = f"the leader of {topic} partition {number} did not answer"
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, cause))
        return found


def written_ends(admin: AdminClient, places: Iterable[Place]) -> dict[Place, int]:
    """The ends of the logs, open transactions included. Raises KafkaException."""
    return Question(admin, places, "written").answer()


def readable_ends(admin: AdminClient, places: Iterable[Place]) -> dict[Place, int]:
    """The last stable offsets: where the first open transaction begins."""
    return Question(admin, places, "readable").answer()


def starts(admin: AdminClient, places: Iterable[Place]) -> dict[Place, int]:
    return Question(admin, places, "start").answer()


def starts_since(admin: AdminClient, places: Iterable[Place], since: float) -> dict[Place, int]:
    """The first offsets from that time on. A partition that has nothing since is left out."""
    spec = OffsetSpec.for_timestamp(max(int(since * 1000), 0))
    request = {TopicPartition(*place): spec for place in places}
    answers = admin.list_offsets(request, request_timeout=REQUEST_SECONDS)
    found = {(k.topic, k.partition): each.result().offset for k, each in answers.items()}
    if min(found.values()) < -1:  # a leader that did not answer
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
    return {place: offset for place, offset in found.items() if offset >= 0}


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
