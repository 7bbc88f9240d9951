"""All that one transaction will write, held in memory until the one before it has committed."""

import time
from typing import Any

from confluent_kafka import TopicPartition

from stream_ranker.engine import Checkpoint
from stream_ranker.metrics import Tally
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.input.routing import Headers, size_of
from stream_ranker.worker.state.partition import Partition

from .producer import Outgoing, Transactions

_MAX_BYTES = 24 << 20


class Draft:
    """The loop fills it and seals it. From then on only the committing thread touches it."""

    def __init__(self, output: Transactions) -> None:
        self.room, self.layout = output.room, output.layout
        self.records: list[Outgoing] = []
        self.partitions: set[Partition] = set()  # whose engines it may have changed
        self.tally = Tally()
        self.replied = 0  # rankings whose callers do not wait for the commit
        self.forwards_updates = False
        self.worked = 0.0  # seconds spent on records in their turn
        self.checkpoints: dict[Partition, Checkpoint] = {}
        self.offsets: dict[Lane, int] = {}
        self.state_ends: dict[int, int] = {}
        self.commit_seconds = self.committed_at = 0.0
        self._output = output
        self._bytes = 0
        self._membership: object = None

    @property
    def full(self) -> bool:
        return self._bytes >= _MAX_BYTES

    @property
    def awaited(self) -> bool:
        """Whether it holds a record that nobody sees before the commit."""
        return len(self.records) > self.replied

    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None,
        partition: int,
        headers: Headers,
    ) -> None:
        self.records.append((topic, value, key, partition, headers))
        self._bytes += size_of(headers, value) if headers or not value else len(value)

    def seal(self, lanes: list[Lane], membership: object) -> None:
        """Fix the state, the offsets and the group's generation as they are now."""
        self.checkpoints = {partition: partition.engine.seal() for partition in self.partitions}
        self.offsets = {lane: lane.next_offset for lane in lanes}
        self._membership = membership

    def commit(self, state_topic: str) -> None:
        """Raises Aborted."""
        output, started = self._output, time.monotonic()
        output.begin()
        output.send_all(self.records)
        for partition, checkpoint in self.checkpoints.items():
            if changes := checkpoint.changes:
                number, (last_key, last_value) = partition.number, changes[-1]
                output.send_all((state_topic, v, key, number, None) for key, v in changes[:-1])
                output.send(state_topic, last_value, last_key, number, None, self._on_last_state)
        stamp = self.layout.stamp
        offsets = [TopicPartition(*lane.place, at, stamp) for lane, at in self.offsets.items()]
        output.commit(offsets, self._membership)
        self.commit_seconds, self.committed_at = time.monotonic() - started, time.time()

    def _on_last_state(self, error: object, record: Any) -> None:
        if error is None and (offset := record.offset()) is not None:
            self.state_ends[record.partition()] = offset + 1
