"""Bringing partitions up to date on a thread of its own, while the others are served."""

import queue
import threading
import time
from dataclasses import dataclass
from itertools import islice

from confluent_kafka import KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import offsets
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import error_of, raise_if_permanent
from stream_ranker.kafka.layout import REPARTITION
from stream_ranker.kafka.partitioner import home
from stream_ranker.kafka.properties import Properties
from stream_ranker.messages import Reader
from stream_ranker.metrics import Metrics
from stream_ranker.worker.input.envelope import Kind
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.observe.health import Health

from .partition import Partition
from .reader import Reading, StateReader

_KINDS: tuple[Kind | None, ...] = ("relevance", None, "impression")  # as in Config.inputs
_PLACEMENT_SAMPLE = 100
_FEW_RECORDS = 1_000  # are not worth reading ahead
# Reading ahead takes short turns, or the loop would wait 5 ms for the GIL at every call it makes.
_AHEAD_BATCH, _AHEAD_REST_SECONDS = 200, 0.001
# Only an empty fetch shows where a partition ends, and its callers wait for that.
_PROMPT: Properties = {"fetch.wait.max.ms": 2}


@dataclass(eq=False)
class Restoration:
    """Until `done` or `cancelled`, only the restorer touches the partition's store and offset."""

    partition: Partition
    ahead: bool = False  # another worker owns it, so there are no offsets to take over
    cancelled: bool = False
    done: bool = False
    is_new: bool = False  # the group has no offset in any of its inputs
    lanes: list[Lane] | None = None
    reading: Reading | None = None


class Restorer(threading.Thread):
    def __init__(
        self,
        clients: Clients,
        admin: AdminClient,
        count: int,
        message_reader: Reader,
        metrics: Metrics,
        health: Health,
    ) -> None:
        super().__init__(name="restore", daemon=True)
        self._health = health
        self._config = clients.config
        self._admin = admin
        self._count = count
        self._message_reader = message_reader
        self._metrics = metrics
        self._consumer = clients.reader(_PROMPT)
        self._reader = StateReader(self._consumer, self._config.state_topic)
        self._requests: queue.SimpleQueue[list[Restoration] | None] = queue.SimpleQueue()
        self._jobs: dict[int, Restoration] = {}

    def request(self, jobs: list[Restoration]) -> None:
        self._requests.put(jobs)

    def stop(self) -> None:
        self._requests.put(None)

    def run(self) -> None:
        try:
            while self._take_requests():
                self._begin([job for job in self._jobs.values() if job.reading is None])
                self._advance()
        except Exception as error:
            self._health.fail(error)
        finally:
            self._consumer.close()

    def _take_requests(self) -> bool:
        try:
            while (jobs := self._requests.get(timeout=0 if self._jobs else 0.5)) is not None:
                for job in jobs:
                    self._drop(job.partition.number)
                    self._jobs[job.partition.number] = job
        except queue.Empty:
            for number in [number for number, job in self._jobs.items() if job.cancelled]:
                self._drop(number)
            return True
        return False

    def _drop(self, number: int) -> None:
        self._reader.stop(number)
        self._jobs.pop(number, None)

    def _begin(self, jobs: list[Restoration]) -> None:
        if not jobs:
            return
        config = self._config
        owned = [job for job in jobs if not job.ahead]
        inputs = [(topic, job.partition.number) for job in owned for topic in config.inputs]
        state = [(config.state_topic, job.partition.number) for job in jobs]
        try:
            # Offsets first. This waits out a predecessor's commit in flight, and any later one
            # is fenced, so the state's end asked for next covers all that these offsets do.
            committed = self._committed(inputs) if inputs else {}
            for job in owned:  # so that lag shows even if the rest has to wait
                places = [(topic, job.partition.number) for topic in config.inputs]
                found = {place: committed[place] for place in places if committed[place] >= 0}
                job.partition.last_committed = job.partition.last_committed | found
            ends = offsets.written_ends(self._admin, inputs + state)
            starts = offsets.starts(self._admin, [p for p in inputs if committed[p] < 0] + state)
            # Or the consumer would look for the leaders only after a pause of its own.
            self._consumer.list_topics(config.state_topic, timeout=offsets.REQUEST_SECONDS)
        except KafkaException as exception:
            raise_if_permanent(error_of(exception), "read the group's offsets")
            if log.due("offsets"):
                log.info("waiting for the group's offsets", cause=error_of(exception).str())
            return
        for job in owned:
            places = [(topic, job.partition.number) for topic in config.inputs]
            job.lanes = [
                Lane(
                    place,
                    kind,
                    starts.get(place, committed[place]),
                    ends[place],
                    self._message_reader,
                )
                for place, kind in zip(places, _KINDS, strict=True)
            ]
            job.is_new = all(place in starts for place in places)
        for job, place in zip(jobs, state, strict=True):
            start = max(job.partition.state_offset, starts[place])
            end = start if job.ahead and ends[place] - start < _FEW_RECORDS else ends[place]
            job.reading = Reading(job.partition.engine.store.load, start, end)
            self._reader.start(place[1], job.reading)

    def _committed(self, places: list[offsets.Place]) -> dict[offsets.Place, int]:
        found = self._consumer.committed([TopicPartition(*place) for place in places], timeout=1)
        for entry in found:
            if entry.error:
                raise KafkaException(entry.error)
        return {(entry.topic, entry.partition): entry.offset for entry in found}

    def _advance(self) -> None:
        readings = [(job, job.reading) for job in self._jobs.values() if job.reading]
        before = sum(reading.records for _, reading in readings)
        # Also while idle: polling serves the client's logs and token refresh.
        timeout = 0.05 if self._jobs and not any(r.finished for _, r in readings) else 0
        if readings and all(job.ahead for job, _ in readings):
            self._reader.read(timeout, _AHEAD_BATCH)
            time.sleep(_AHEAD_REST_SECONDS)
        else:
            self._reader.read(timeout)
        self._metrics.restored_records.inc(sum(r.records for _, r in readings) - before)
        for job, reading in readings:
            job.partition.state_offset = reading.offset
            if reading.records:
                job.partition.plans_outdated = True
            if reading.finished:
                self._check_placement(job.partition)
                if job.is_new and len(job.partition.engine.store):
                    self._report_lost_offsets(job.partition)
                self._drop(job.partition.number)
                job.done = True

    def _report_lost_offsets(self, partition: Partition) -> None:
        self._metrics.expired_offsets.labels(self._config.impressions_topic).inc()
        log.error(
            "the partition has state but the group's offsets have expired or were deleted: "
            "impressions that the topic still holds will be answered again",
            partition=partition.number,
        )

    def _check_placement(self, partition: Partition) -> None:
        tables = partition.engine.store.tables
        sample = (name for table in tables for name in islice(table.records, _PLACEMENT_SAMPLE))
        if any(home(query_id, self._count) != partition.number for query_id in sample):
            raise WorkerError(
                f"partition {partition.number} of {self._config.state_topic} holds queries that "
                f"belong elsewhere, so the partition count has changed: {REPARTITION}"
            )
