"""Reading partitions of the state topic up to a known end."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from confluent_kafka import Consumer, KafkaError, TopicPartition

from stream_ranker.engine import StateFormatError
from stream_ranker.errors import WorkerError
from stream_ranker.kafka.errors import fatal, raise_if_permanent

_BATCH = 5_000
_PATIENCE_SECONDS = 60.0


@dataclass(slots=True)
class Reading:
    """A read in progress. All committed records below `offset` have gone to `load`."""

    load: Callable[[bytes | None, bytes | None], None]
    offset: int
    end: int
    records: int = 0

    @property
    def finished(self) -> bool:
        return self.offset >= self.end


class StateReader:
    """Reads committed records only, but up to the *written* end of each partition.

    The readable end would stop at a dead owner's open transaction and hide newer state. And
    the last offsets are often markers or gaps, so the end is known by position, not by a record.
    """

    def __init__(self, consumer: Consumer, topic: str) -> None:
        self._consumer = consumer
        self._topic = topic
        self.readings: dict[int, Reading] = {}

    def start(self, number: int, reading: Reading) -> None:
        if not reading.finished:
            self.readings[number] = reading
            self._consumer.incremental_assign([TopicPartition(self._topic, number, reading.offset)])

    def stop(self, number: int) -> None:
        if self.readings.pop(number, None):
            self._consumer.incremental_unassign([TopicPartition(self._topic, number)])

    def read(self, timeout: float, batch: int = _BATCH) -> None:
        """Load what has arrived, and stop the readings that reached their end."""
        first = self._consumer.poll(timeout)
        records: list[Any] = [] if first is None else [first, *self._consumer.consume(batch, 0)]
        readings = self.readings
        try:
            for record in records:
                reading = readings.get(record.partition())
                if error := record.error():
                    self._on_event(error, record.offset(), reading)
                elif reading and (offset := record.offset()) >= reading.offset:
                    if offset >= reading.end:  # of a later transaction, perhaps only a part
                        reading.offset = reading.end
                        continue
                    reading.load(record.key(), record.value())
                    reading.offset = offset + 1
                    reading.records += 1
        except StateFormatError as error:
            raise WorkerError(f"cannot read the state topic {self._topic}: {error}") from None
        for number in [number for number, reading in readings.items() if reading.finished]:
            self.stop(number)

    def read_all(self, number: int, reading: Reading) -> None:
        """Block until one partition is read, for commands that have nothing else to do."""
        self.start(number, reading)
        while not reading.finished:
            reached, deadline = reading.offset, time.monotonic() + _PATIENCE_SECONDS
            while reading.offset == reached:
                if time.monotonic() > deadline:
                    raise WorkerError(f"reading {self._topic} stalled: is its broker up?")
                self.read(0.1)

    def _on_event(self, error: KafkaError, offset: int, reading: Reading | None) -> None:
        doing = f"read the state topic {self._topic}"
        if error.code() == KafkaError._PARTITION_EOF:
            if reading:
                reading.offset = max(reading.offset, min(offset, reading.end))
        elif error.fatal() or error.code() in (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG):
            raise fatal(error, doing)
        elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # reading needs no group
            raise_if_permanent(error, doing)
