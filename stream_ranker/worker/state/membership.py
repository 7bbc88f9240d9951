"""Belonging to the consumer group: which partition numbers are ours."""

import time
from collections import Counter
from collections.abc import Callable

from confluent_kafka import Consumer, TopicPartition

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import properties
from stream_ranker.kafka.offsets import Place
from stream_ranker.settings import Config

_SPLIT_SECONDS = 20.0  # an incremental rebalance may hand the topics over one by one
_LEAVE_SECONDS = 1.0


class Membership:
    """Records what rebalances do. They run inside a poll, and call `before_release` from there."""

    def __init__(self, consumer: Consumer, config: Config) -> None:
        self.joined = False
        self.rebalanced = False
        self.before_release: Callable[[bool], None] = lambda still_owner: None
        self._consumer = consumer
        self._generation: object = None
        self._topics = list(config.inputs)
        self._incremental = properties.member(config)["group.protocol"] == "consumer"
        self._places: set[Place] = set()
        self._released: set[int] = set()
        self._split_since: float | None = None

    def join(self) -> None:
        self._consumer.subscribe(
            self._topics, on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost
        )

    def listen(self) -> None:
        """Have a heartbeat sent if one is due, since only its answer tells of a rebalance.

        librdkafka sends it when its main thread next wakes, which left alone takes up to 500 ms.
        """
        self._consumer.assignment()

    def proof(self) -> object:
        """What a transaction shows the coordinator, which refuses it if we have been dropped.

        A classic member that learns of being dropped blanks its id and generation, and the
        coordinator lets a blank one pass. So it shows those that its assignment came with.
        """
        return self._consumer.consumer_group_metadata() if self._incremental else self._generation

    def leave(self) -> None:
        """Give the partitions up now. Closing does so too, but not for a static member."""
        self._consumer.unsubscribe()
        deadline = time.monotonic() + _LEAVE_SECONDS
        while self._places and time.monotonic() < deadline:
            self._consumer.poll(0.01)
        self._consumer.poll(0.01)

    def whole(self) -> set[int]:
        """The numbers for which we hold every input."""
        held = Counter(number for _, number in self._places)
        return {number for number, count in held.items() if count == len(self._topics)}

    def take_changes(self) -> tuple[set[int], set[int]]:
        """The numbers that were taken away, if only for a moment, and those held now."""
        released, whole = self._released, self.whole()
        self._released, self.rebalanced = set(), False
        split = len(self._places) != len(whole) * len(self._topics)
        self._split_since = (self._split_since or time.monotonic()) if split else None
        return released, whole

    def check_co_partitioned(self) -> None:
        if self._split_since and time.monotonic() - self._split_since > _SPLIT_SECONDS:
            raise WorkerError(
                f"the group gave this worker {sorted(self._places)}, not the same partitions of "
                "every input: all members need the same topics and the range assignor"
            )

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # Nothing is fetched until the restore has found the offset to seek to.
        paused = [TopicPartition(entry.topic, entry.partition, 0) for entry in partitions]
        if self._incremental:
            consumer.incremental_assign(paused)
        else:
            self._generation = consumer.consumer_group_metadata()
            consumer.assign(paused)
        consumer.pause(paused)
        self._places.update((entry.topic, entry.partition) for entry in partitions)
        self.joined = self.rebalanced = True
        log.info("partitions assigned", partitions=_numbers(partitions))

    def _revoked(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self.before_release(True)
        self._release(partitions)
        self.joined = self._incremental
        log.info("partitions revoked", partitions=_numbers(partitions))

    def _lost(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self.before_release(False)
        self._release(partitions)
        self.joined = False
        log.warning(
            "partitions lost: the group dropped this worker", partitions=_numbers(partitions)
        )

    def _release(self, partitions: list[TopicPartition]) -> None:
        self._places.difference_update((entry.topic, entry.partition) for entry in partitions)
        self._released.update(entry.partition for entry in partitions)
        self.rebalanced = True


def _numbers(partitions: list[TopicPartition]) -> list[int]:
    return sorted({entry.partition for entry in partitions})
