"""Moving records from the consumers into lanes, in bounded memory and with none skipped."""

import time
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from stream_ranker import log
from stream_ranker.kafka.errors import error_of, fatal, raise_if_permanent
from stream_ranker.kafka.headers import Record

from .ends import Gaps
from .envelope import open_all
from .lane import Lane

FETCH_RECORDS, FETCH_BYTES = 50_000, 16 << 20  # in one turn
CHUNK_RECORDS, CHUNK_BYTES = 2_000, 1 << 20  # in one call
WAITING_BYTES = 64 << 20  # a lane may take what the others leave, and at least an equal share
_TOP_UP_RECORDS = 200  # of updates, while earlier ones still wait
_WAKE_SECONDS, _GLANCE_SECONDS = 0.005, 0.002


class Intake:
    """A lane's `position` is the only truth: whenever fetching restarts, it seeks there.

    Relevance is read by a consumer outside the group. One consumer has one queue and one fetch in
    flight for each broker, and a burst of updates would fill both. The member owns these
    partitions too, and keeps them paused.
    """

    def __init__(
        self, member: Consumer, updates: Consumer, gaps: Gaps, rebalanced: Callable[[], bool]
    ) -> None:
        self._member, self._updates = member, updates
        self._gaps, self._rebalanced = gaps, rebalanced
        self._update_lanes: list[Lane] = []  # those that the second consumer reads

    def fetch(self, lanes: list[Lane], timeout: float) -> None:
        """Poll the group, and append what came to these lanes."""
        places = {lane.place: lane for lane in lanes}
        weight = self._regulate(lanes)
        waiting = sum([len(lane.waiting) for lane in lanes])
        try:
            self._follow_updates([n for n in lanes if n.kind == "relevance" and not n.full])
            if any(lane.will_fetch(lane.end) for lane in self._update_lanes):
                timeout = min(timeout, _GLANCE_SECONDS)  # only one consumer can be waited on
            topping_up = any(lane.waiting for lane in self._update_lanes)
            records = self._consume(timeout, FETCH_RECORDS - waiting, FETCH_BYTES - weight)
            records += self._updates.consume(_TOP_UP_RECORDS if topping_up else CHUNK_RECORDS, 0)
        except KafkaException as exception:
            raise fatal(error_of(exception), "consume") from None
        if self._rebalanced():
            # These may come from before the rebalance, and their partition from after it.
            for lane in lanes:
                lane.flowing = False
        now = time.monotonic()
        stretches = groupby(records, lambda r: (r.topic(), r.partition(), r.error() is None))
        for (topic, number, are_records), stretch in stretches:
            if are_records:
                self._append(places.get((topic, number)), list(stretch), now)
                continue
            for event in stretch:
                self._on_event(places.get((topic, number)), event)
        self._gaps.explain()

    def pause(self, lanes: list[Lane]) -> None:
        if lanes:
            self._member.pause([TopicPartition(*lane.place) for lane in lanes])
        for lane in lanes:
            lane.flowing = False

    def _consume(self, timeout: float, wanted: int, room: int) -> list[Record]:
        """At least a chunk if there is one, or a slow partition would keep the others unfetched.

        That chunk is small, since every lane can overshoot its share by two turns' worth.
        """
        # consume() alone would wait for a full batch.
        if (first := self._member.poll(timeout)) is None:
            return []
        records, size = [first], len(first)
        wanted, room = max(wanted, CHUNK_RECORDS), max(room, CHUNK_BYTES)
        while True:
            # Sized by the records so far, of which a few say little about the next.
            fitting = 1 + min(CHUNK_BYTES, max(room - size, 0)) * len(records) // (size + 1)
            count = min(CHUNK_RECORDS, 8 * len(records), fitting)
            chunk = self._member.consume(count, 0)
            records += chunk
            size += sum(map(len, chunk))
            if len(chunk) < count or len(records) >= wanted or size >= room:
                return records

    def _append(self, lane: Lane | None, records: list[Record], now: float) -> None:
        if lane is None or not lane.flowing:
            return
        envelopes = open_all(records, lane.kind, now)
        offsets = [envelope.offset for envelope in envelopes]
        unbroken = offsets == list(range(lane.position, lane.position + len(offsets)))
        for part in [envelopes] if unbroken else ([envelope] for envelope in envelopes):
            if self._gaps.admit(lane, part[0].offset):
                lane.append(part)
        log.debug("fetched", place=lane.place, first=offsets[0], last=offsets[-1])

    def _on_event(self, lane: Lane | None, event: Record) -> None:
        error = event.error()
        if error.code() == KafkaError._PARTITION_EOF:
            if lane and lane.flowing and self._gaps.admit(lane, event.offset()):
                lane.position = event.offset()  # past any trailing markers and aborted records
            return
        if error.fatal() or error.code() == KafkaError._FATAL:
            raise fatal(error, "consume")
        raise_if_permanent(error, "consume")
        if log.due("consume", error.code()):
            log.warning("the consumer reports a problem", cause=error.str())

    def _regulate(self, lanes: list[Lane]) -> int:
        """Pause the lanes that are full and resume the rest. Returns the bytes that wait."""
        total = sum([lane.weight for lane in lanes])
        for lane in [lane for lane in lanes if lane.weight or not lane.flowing]:
            share = max(WAITING_BYTES - (total - lane.weight), WAITING_BYTES // len(lanes))
            lane.full = lane.weight > (share // 2 if lane.full else share)
        self.pause([lane for lane in lanes if lane.full and lane.flowing])
        self._resume([n for n in lanes if not (n.flowing or n.full or n.kind == "relevance")])
        return total

    def _resume(self, lanes: list[Lane]) -> None:
        sought = []
        for lane in lanes:
            with suppress(KafkaException):  # fetching has not started yet, or a rebalance has
                self._member.seek(TopicPartition(*lane.place, lane.position))
                sought.append(lane)
        if not sought:
            return
        ends = [TopicPartition(*lane.place, OFFSET_END) for lane in sought]
        with suppress(KafkaException):
            self._member.resume(ends)  # together, or all would wait for a fetch of the first
            for lane in sought:
                lane.flowing = True
            # A broker's thread with nothing to fetch sleeps for a second, until a request comes.
            self._member.offsets_for_times(ends, _WAKE_SECONDS)

    def _follow_updates(self, wanted: list[Lane]) -> None:
        """Have the second consumer read just these, each from its position."""
        kept = [lane for lane in wanted if lane.flowing]
        if kept == wanted == self._update_lanes:
            return
        if stopped := [TopicPartition(*n.place) for n in self._update_lanes if n not in kept]:
            self._updates.incremental_unassign(stopped)
        if started := [TopicPartition(*n.place, n.position) for n in wanted if n not in kept]:
            self._updates.incremental_assign(started)
        self._update_lanes = wanted
        for lane in wanted:
            lane.flowing = True
