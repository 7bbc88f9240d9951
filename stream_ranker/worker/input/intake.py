"""Moving records from the consumer into lanes, in bounded memory and with none skipped."""

import time
from contextlib import suppress

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_ranker import log
from stream_ranker.kafka import offsets
from stream_ranker.kafka.errors import error_of, fatal, raise_if_permanent
from stream_ranker.metrics import Metrics
from stream_ranker.worker.state.membership import Membership
from stream_ranker.worker.state.partition import Partition

from .lane import Lane, Record
from .offset_gaps import OffsetGaps
from .update_feed import UpdateFeed

FETCH_RECORDS = 50_000
FETCH_BYTES = 16 << 20
CHUNK_RECORDS = 2_000
CHUNK_BYTES = 1 << 20
WAITING_BYTES = 64 << 20  # a lane may take what the others leave, and at least an equal share
# A commit's markers follow it within this time. A transaction open for longer is not waited for.
OPEN_TRANSACTION_SECONDS = 0.5
_WAKE_SECONDS, _GLANCE_SECONDS = 0.005, 0.002


class Intake:
    """A lane's `position` is the only truth: whenever fetching restarts, it seeks there."""

    def __init__(
        self,
        consumer: Consumer,
        updates: UpdateFeed,
        membership: Membership,
        admin: AdminClient,
        metrics: Metrics,
    ) -> None:
        self._consumer, self._updates = consumer, updates
        self._membership = membership
        self._admin = admin
        self._was_busy = False
        self._gaps = OffsetGaps(admin, metrics)

    def fetch(self, partitions: list[Partition], timeout: float) -> None:
        """Poll the group, and append what came to these partitions' lanes."""
        lanes = {lane.place: lane for partition in partitions for lane in partition.inbox.lanes}
        # Under live traffic nearly every turn finds all lanes empty and flowing.
        busy = [lane for lane in lanes.values() if lane.records or not lane.flowing]
        weight = self._regulate(list(lanes.values())) if busy or self._was_busy else 0
        waiting, self._was_busy = sum(len(lane.records) for lane in busy), bool(busy)
        try:
            self._updates.follow([lane for lane in lanes.values() if lane.kind == "relevance"])
            if self._updates.behind:  # only one consumer can be waited on
                timeout = min(timeout, _GLANCE_SECONDS)
            records = self._consume(timeout, FETCH_RECORDS - waiting, FETCH_BYTES - weight)
            records += self._updates.take()
        except KafkaException as exception:
            raise fatal(error_of(exception), "consume") from None
        if self._membership.rebalanced:
            # These may come from before the rebalance, and their partition from after it.
            for lane in lanes.values():
                lane.flowing = False
        self._distribute(records, lanes)
        self._gaps.explain()

    def ask_ends(self, partitions: list[Partition]) -> bool:
        """Learn where these partitions' logs end now. False if the brokers did not say."""
        lanes = [lane for partition in partitions for lane in partition.inbox.lanes]
        try:
            ends = offsets.written_ends(self._admin, [lane.place for lane in lanes])
            now = time.monotonic()
            for partition in partitions:
                partition.inbox.learn_ends(ends)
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

    def _consume(self, timeout: float, wanted: int, room: int) -> list[Record]:
        """At least a chunk if there is one, or a slow partition would keep the others unfetched.

        That chunk is small, since every lane can overshoot its share by two turns' worth.
        """
        # consume() alone would wait for a full batch.
        if (first := self._consumer.poll(timeout)) is None:
            return []
        records, size = [first], len(first)
        wanted, room = max(wanted, CHUNK_RECORDS), max(room, CHUNK_BYTES)
        while True:
            # Sized by the records so far, of which a few say little about the next.
            fitting = 1 + min(CHUNK_BYTES, max(room - size, 0)) * len(records) // (size + 1)
            count = min(CHUNK_RECORDS, 8 * len(records), fitting)
            chunk = self._consumer.consume(count, 0)
            records += chunk
            size += sum(map(len, chunk))
            if len(chunk) < count or len(records) >= wanted or size >= room:
                return records

    def _regulate(self, lanes: list[Lane]) -> int:
        """Pause the lanes that are full and resume the rest. Returns the bytes that wait."""
        weights = [lane.weight() for lane in lanes]
        total = sum(weights)
        for lane, weight in zip(lanes, weights, strict=True):
            share = max(WAITING_BYTES - (total - weight), WAITING_BYTES // len(lanes))
            lane.full = weight > (share // 2 if lane.full else share)
        self.pause([lane for lane in lanes if lane.full and lane.flowing])
        stopped = (lane for lane in lanes if not (lane.flowing or lane.full))
        self._resume([lane for lane in stopped if lane.kind != "relevance"])
        return total

    def _resume(self, lanes: list[Lane]) -> None:
        for lane in lanes:
            target = TopicPartition(*lane.place, lane.position)
            try:
                self._consumer.seek(target)
                self._consumer.resume([target])
            except KafkaException:
                continue  # fetching has not started yet, or a rebalance has: try next time
            lane.flowing = True
        # A broker's thread with nothing to fetch sleeps for a second, and only a request wakes it.
        if ends := [TopicPartition(*lane.place, OFFSET_END) for lane in lanes if lane.flowing]:
            with suppress(KafkaException):
                self._consumer.offsets_for_times(ends, _WAKE_SECONDS)

    def _distribute(self, records: list[Record], lanes: dict[offsets.Place, Lane]) -> None:
        for record in records:
            error = record.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                _report(error)
            elif (lane := lanes.get((record.topic(), record.partition()))) and lane.flowing:
                offset = record.offset()
                if offset != lane.position and not self._gaps.admit(lane, offset):
                    continue
                if error:  # the end, past any trailing markers and aborted records
                    lane.position = offset
                else:
                    lane.records.append(record)
                    lane.position = offset + 1


def _report(error: KafkaError) -> None:
    if error.fatal() or error.code() == KafkaError._FATAL:
        raise fatal(error, "consume")
    raise_if_permanent(error, "consume")
    if log.due("consume", error.code()):
        log.warning("the consumer reports a problem", cause=error.str())
