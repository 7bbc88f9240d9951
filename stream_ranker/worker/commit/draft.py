"""All that one transaction will write, held in memory until the one before it has committed."""

import time
from typing import Any

from confluent_kafka import TopicPartition

from stream_ranker.engine import Checkpoint
from stream_ranker.kafka.erasures import Erasure
from stream_ranker.kafka.headers import Headers
from stream_ranker.metrics import Tally
from stream_ranker.worker.input.envelope import as_refusal, size_of
from stream_ranker.worker.input.lane import Fault, Lane
from stream_ranker.worker.state.partition import Partition

from .producer import Outgoing, Transactions


class Draft:
    """The loop fills it and seals it. From then on only the committing thread touches it."""

    def __init__(self, output: Transactions) -> None:
        self.room, self.layout = output.room, output.layout
        self.records: list[Outgoing] = []
        self.partitions: dict[Partition, int] = {}  # what each engine it changed has to write
        self.tally = Tally()
        self.replied = 0  # rankings whose callers do not wait for the commit
        self.erasures: list[Erasure] = []
        self.forwards_updates = False
        self.closed = False  # it is to be committed as it is
        self.size = 0  # the bytes of its records and its state
        self.worked = 0.0  # seconds spent on records in their turn
        self.checkpoints: dict[Partition, Checkpoint] = {}
        self.offsets: dict[Lane, int] = {}
        self.state_ends: dict[int, int] = {}
        self.commit_seconds = self.committed_at = 0.0
        self._output = output
        self.note = ""
        self._membership: object = None

    @property
    def awaited(self) -> bool:
        """Whether it holds a record that nobody sees before the commit."""
        return len(self.records) > self.replied

    def send(
        self, topic: str, value: bytes | None, key: bytes | None, partition: int, headers: Headers
    ) -> None:
        self.records.append((topic, value, key, partition, headers))
        self.size += size_of(headers, key, value)

    def touch(self, partition: Partition) -> None:
        """The partition's engine may have changed."""
        unwritten = partition.engine.unwritten_bytes
        self.size += unwritten - self.partitions.get(partition, 0)
        self.partitions[partition] = unwritten

    def seal(self, lanes: list[Lane], membership: object, note: str) -> None:
        """Fix the state, the offsets and the group's generation as they are now. Raises Fault."""
        for partition, expected in self.partitions.items():
            try:
                self.checkpoints[partition] = sealed = partition.engine.seal()
            except Exception as error:
                for other, checkpoint in self.checkpoints.items():
                    other.engine.rollback(checkpoint)
                raise _suspect_all(partition.lanes, error) from None
            self.size += sum([len(k) + len(v or b"") for k, v in sealed.changes]) - expected
        self.offsets = {lane: lane.next_offset for lane in lanes}
        self._membership, self.note = membership, note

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
        offsets = [
            TopicPartition(*lane.place, at, (lane.kind is None and self.note) or self.layout.stamp)
            for lane, at in self.offsets.items()
        ]
        output.commit(offsets, self._membership)
        self.commit_seconds, self.committed_at = time.monotonic() - started, time.time()

    def _on_last_state(self, error: object, record: Any) -> None:
        if error is None and (offset := record.offset()) is not None:
            self.state_ends[record.partition()] = offset + 1


def _suspect_all(lanes: list[Lane], error: Exception) -> Exception:
    """While a partition has a suspect, it saves state as it goes, which shows the guilty record.

    If it did so already, or has handled none, no record is to blame and the error ends the worker.
    """
    moved = [lane for lane in lanes if lane.next_offset != lane.committed]
    if not moved or any(lane.suspects for lane in lanes):
        return error
    as_refusal(error)  # logs it
    for lane in moved:
        lane.suspects[lane.next_offset - 1] = None
    return Fault()
