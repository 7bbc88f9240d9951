"""Asking the brokers where partitions begin and end."""

from collections.abc import Iterable
from concurrent.futures import wait
from typing import Literal

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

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
        levels = IsolationLevel
        isolation = levels.READ_COMMITTED if about == "readable" else levels.READ_UNCOMMITTED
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
