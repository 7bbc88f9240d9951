"""Moving records from the consumer into lanes, in bounded memory and with none skipped."""

import time

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_ranker.metrics import Metrics

from . import log, offsets
from .config import WorkerError
from .faults import error_of, fatal, raise_if_permanent
from .lane import Lane, Record
from .membership import Membership
from .partition import Partition

FETCH_RECORDS = 20_000
WAITING_BYTES = 64 << 20  # shared among the lanes that hold records
# A commit's markers follow it within this time. A transaction open for longer is not waited for.
OPEN_TRANSACTION_SECONDS = 0.5


class Intake:
    """A lane's `position` is the only truth: whenever fetching restarts, it seeks there."""

    def __init__(
        self, consumer: Consumer, membership: Membership, admin: AdminClient, metrics: Metrics
    ) -> None:
        self._consumer = consumer
        self._membership = membership
        self._admin = admin
        self._metrics = metrics

    def fetch(self, partitions: list[Partition], timeout: float, most: int = FETCH_RECORDS) -> None:
        """Poll the group, and append what came to these partitions' lanes."""
        lanes = {lane.place: lane for partition in partitions for lane in partition.inbox.lanes}
        self._regulate(list(lanes.values()))
        try:
            # consume() alone would wait for a full batch.
            first = self._consumer.poll(timeout)
            records = [] if first is None else [first, *self._consumer.consume(most, 0)]
        except KafkaException as exception:
            raise fatal(error_of(exception), "consume") from None
        if self._membership.rebalanced:
            # These may come from before the rebalance, and their partition from after it.
            for lane in lanes.values():
                lane.flowing = False
        self._distribute(records, {place: lane for place, lane in lanes.items() if lane.flowing})

    def ask_ends(self, partitions: list[Partition]) -> bool:
        """Learn where these partitions' logs end now. False if the brokers did not say."""
        lanes = [lane for partition in partitions for lane in partition.inbox.lanes]
        try:
            ends = offsets.written_ends(self._admin, [lane.place for lane in lanes])
            now = time.monotonic()
            for lane in lanes:
                lane.end, lane.behind_open_transaction = ends[lane.place], False
            starved = [lane for lane in lanes if lane.starved_for(now) > OPEN_TRANSACTION_SECONDS]
            readable = offsets.readable_ends(self._admin, [lane.place for lane in starved])
        except KafkaException as exception:
            raise_if_permanent(error_of(exception), "read the inputs' end offsets")
            if log.due("ends"):
                log.warning("waiting for the inputs' leaders", cause=error_of(exception).str())
            return False
        for lane in starved:
            lane.behind_open_transaction = readable[lane.place] <= lane.position
        return True

    def pause(self, lanes: list[Lane]) -> None:
        if lanes:
            self._consumer.pause([TopicPartition(*lane.place) for lane in lanes])
        for lane in lanes:
            lane.flowing = False

    def _regulate(self, lanes: list[Lane]) -> None:
        holding = [lane for lane in lanes if lane.records]
        share = WAITING_BYTES // max(len(holding), 1)
        self.pause([lane for lane in holding if lane.flowing and lane.weight() > share])
        for lane in lanes:
            if not lane.flowing and lane.weight() <= share // 2:
                target = TopicPartition(*lane.place, lane.position)
                try:
                    self._consumer.seek(target)
                    self._consumer.resume([target])
                except KafkaException:
                    continue  # fetching has not started yet, or a rebalance has: try next time
                lane.flowing = True

    def _distribute(self, records: list[Record], lanes: dict[offsets.Place, Lane]) -> None:
        for record in records:
            lane = lanes.get((record.topic(), record.partition()))
            if error := record.error():
                self._on_event(error, record.offset(), lane)
            elif lane and (offset := record.offset()) >= lane.position:
                lane.records.append(record)
                lane.position = offset + 1

    def _on_event(self, error: KafkaError, offset: int, lane: Lane | None) -> None:
        if error.code() == KafkaError._PARTITION_EOF:
            if lane:  # past any trailing markers and aborted records
                lane.position = max(lane.position, offset)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            if lane:
                self._skip_expired(lane)
        elif error.fatal() or error.code() == KafkaError._FATAL:
            raise fatal(error, "consume")
        else:
            raise_if_permanent(error, "consume")
            if log.due("consume", error.code()):
                log.warning("the consumer reports a problem", cause=error.str())

    def _skip_expired(self, lane: Lane) -> None:
        lane.flowing = False  # the seek that follows restarts it, and fails again if it must
        try:
            start = offsets.starts(self._admin, [lane.place])[lane.place]
            end = offsets.written_ends(self._admin, [lane.place])[lane.place]
        except KafkaException:
            return
        if start <= lane.position <= end:
            return
        topic, number = lane.place
        if lane.position > end:
            # Starting over could answer impressions twice, and starting at the end could skip some.
            raise WorkerError(
                f"the group is at offset {lane.position} of {topic} partition {number}, which ends "
                f"at {end}: the topic was recreated or truncated, so reset the group's offsets"
            )
        self._metrics.expired_offsets.labels(topic).inc()
        log.error(
            "the input offset has expired: records were deleted unread; raise the retention",
            topic=topic,
            partition=number,
            offset=lane.position,
            resuming_at=start,
        )
        lane.position = start
