"""Handling records: each becomes a ranking, state, a forward or a dead letter."""

import time
from contextlib import suppress

from stream_ranker import log
from stream_ranker.engine import (
    Impression,
    InvalidMessage,
    Reason,
)
from stream_ranker.engine.messages.request import update_in
from stream_ranker.errors import WorkerError
from stream_ranker.kafka.formats.schemas import SchemaPending
from stream_ranker.kafka.partitioner import home
from stream_ranker.settings import Config
from stream_ranker.worker.answers import default_id, invalid_answer
from stream_ranker.worker.commit.draft import Draft
from stream_ranker.worker.formats import Formats
from stream_ranker.worker.input import overtaking, routing
from stream_ranker.worker.input.lane import Lane, Record
from stream_ranker.worker.input.lookahead import Lookahead
from stream_ranker.worker.input.routing import Headers, Origin
from stream_ranker.worker.observe.health import Stopped
from stream_ranker.worker.state.partition import Partition

from .dead_letters import dead_letter
from .replies import Replies, address_in

_NO_HEADERS: Headers = []


class Batch:
    """Handles records for one turn of the loop, and puts what they yield into the draft."""

    def __init__(
        self,
        draft: Draft,
        config: Config,
        formats: Formats,
        active: list[Partition],
        replies: Replies,
    ) -> None:
        self.hurried = False  # whether it has met an impression with a deadline
        self.tally = draft.tally
        self._draft = draft
        self._replies = replies
        self._config = config
        self._deadline_ms = config.deadline_ms
        self._decoder, self._encode = formats.decoder, formats.encode
        self._active = {partition.number: partition for partition in active}
        relevance = (partition.inbox.lanes[0] for partition in active)
        self._backlogs = [lane for lane in relevance if lane.in_backlog]
        self._rankings = config.rankings_topic
        self._ranking_room = draft.room[config.rankings_topic]
        self._out_of_turn = False

    def drain(self, partition: Partition, until: float) -> bool:
        """Handle the partition's due records. False if time ran out."""
        self._draft.partitions.add(partition)
        self._out_of_turn = False
        while run := partition.next_run():
            if not self._handle(partition, *run, until):
                return False
        return True

    def hurry(self, partition: Partition, until: float) -> bool:
        """Answer the impressions with a deadline that head their lanes. False if time ran out."""
        self._out_of_turn = True
        for lane in partition.inbox.lanes[1:]:
            if lane.records and lane.next_offset != lane.patient:
                self._draft.partitions.add(partition)
                if not self._handle(partition, lane, len(lane.records), until):
                    return False
        return True

    def _handle(self, partition: Partition, lane: Lane, count: int, until: float) -> bool:
        """Handle the lane's first records, up to one that has to wait. False if time ran out."""
        records, clock, rank = lane.records, time.monotonic, self._rank
        for _ in range(count):
            record, kind, origin, headers = records[0], lane.kind, None, _NO_HEADERS
            try:
                if kind:
                    headers = routing.headers_of(record)
                else:
                    headers, origin = routing.unwrap(record)
                    kind = origin.kind
                if kind != "relevance":
                    if not rank(partition, lane, record, headers, origin):
                        break
                elif self._out_of_turn:
                    break
                elif record.offset() in lane.applied_early:
                    lane.applied_early.remove(record.offset())
                else:
                    self._update(partition, lane, record, headers, origin)
            except SchemaPending as pending:
                if not self._out_of_turn:
                    partition.inbox.hold(lane, pending.waiting)
                break
            except (Stopped, WorkerError):
                raise
            except Exception as error:  # a bug too, or this record would stop every worker
                origin = origin or routing.origin_of(record, kind or "impression")
                self._refuse(record, headers, origin, _as_refusal(error))
            records.popleft()
            # After every record: one large plan takes as long as thousands of rankings.
            if clock() > until:
                return False
        return True

    def _update(
        self,
        partition: Partition,
        lane: Lane,
        record: Record,
        headers: Headers,
        origin: Origin | None,
    ) -> None:
        update = self._decoder.update(record, headers, lane)
        query_id = str(update.query_id)
        if origin:
            partition.inbox.arrived(query_id)
        if query_id in partition.queries or (number := self._home(query_id)) == partition.number:
            partition.engine.update(update)
            overtaking.apply_again(partition.inbox, query_id)
            return
        self._forward(record, headers, origin or routing.origin_of(record, "relevance"), number)
        self._draft.forwards_updates = True
        if (owned := self._active.get(number)) and query_id not in owned.queries:
            owned.inbox.expect(query_id)

    def _rank(
        self,
        partition: Partition,
        lane: Lane,
        record: Record,
        headers: Headers,
        origin: Origin | None,
    ) -> bool:
        impression = self._decoder.impression(record, headers, lane)
        query_id = f"{impression.query_id}"
        asked_ms = origin.timestamp if origin else record.timestamp()[1]
        if (allowed_ms := impression.deadline_ms) is None:
            allowed_ms = self._deadline_ms
        # A record with no timestamp has no age.
        expired = allowed_ms is not None and asked_ms > 0 and _now_ms() - asked_ms > allowed_ms
        self.hurried |= allowed_ms is not None
        if self._out_of_turn:
            if allowed_ms is None:
                lane.patient = record.offset()
                return False
            if not self._overtake(partition, impression, asked_ms, expired):
                return False
        if query_id not in partition.queries:
            if (number := self._home(query_id)) != partition.number:
                self._forward(
                    record, headers, origin or routing.origin_of(record, "impression"), number
                )
                return True
            decided = expired or self._out_of_turn or _has_scores(impression)
            if not (decided or self._look_ahead(partition, lane, query_id)):
                return False
        if impression.impression_id is None:
            impression.impression_id = default_id(origin or routing.origin_of(record, "impression"))

        room = self._ranking_room - routing.size_of(headers) if headers else self._ranking_room
        engine = partition.engine
        ranking = engine.expire(impression, room) if expired else engine.rank(impression, room)
        if impression.items is not None or impression.remove or impression.mode == "delete":
            overtaking.apply_again(partition.inbox, query_id)
        key, value = query_id.encode(), self._encode(ranking)
        if headers:
            headers = self._decoder.passed_on(headers)
        if headers and (address := address_in(headers)):
            self._draft.replied += self._replies.send(address, value, key, headers, asked_ms)
        self._draft.send(self._rankings, value, key, -1, headers)
        self.tally.timestamps.append(asked_ms)
        if ranking.sequence is None:
            self.tally.unranked[ranking.status] += 1
        return True

    def _overtake(
        self, partition: Partition, impression: Impression, asked_ms: int, expired: bool
    ) -> bool:
        """Apply the query's own waiting updates. False if the impression must wait its turn."""
        inbox, query_id = partition.inbox, str(impression.query_id)
        relevance = inbox.lanes[0]
        if update_in(impression) is not None:
            return False  # an older update, wherever it waits, would later overwrite this one
        if query_id not in partition.queries and self._home(query_id) != partition.number:
            return True
        if expired:
            return True
        for record in overtaking.own_updates(inbox, query_id, asked_ms):
            try:
                update = relevance.read_update(record)
                # A deletion that was read again would erase what has been booked since.
                if update.mode == "delete" or update.query_id != query_id:
                    break
                partition.engine.update(update)
            except InvalidMessage:
                break  # that is for its own turn to report
            relevance.applied_early.add(record.offset())
        # Only in its turn is it sure that no relevance is on its way.
        known = query_id in partition.queries or _has_scores(impression)
        return known or overtaking.turn_is_far(inbox)

    def _look_ahead(self, partition: Partition, lane: Lane, query_id: str) -> bool:
        """Apply the query's relevance if it is waiting. False if it may still be on its way."""
        inbox = partition.inbox
        in_backlog = self._backlogs and lane.time_of(lane.records[0]) < partition.since * 1000
        elsewhere = [other for other in self._backlogs if in_backlog and other not in inbox.lanes]
        lookahead = Lookahead(query_id, inbox, lane, elsewhere)
        if found := lookahead.update():
            source, record = found
            # If it is refused, that is for its own turn to report.
            with suppress(InvalidMessage):
                update = source.read_update(record)
                if update.mode != "delete":
                    partition.engine.update(update)
        elif lookahead.must_wait():
            inbox.hold(lane, lookahead.must_wait)
            return False
        return True

    def _home(self, query_id: str) -> int:
        return home(query_id, self._draft.layout.partitions)

    def _forward(self, record: Record, headers: Headers, origin: Origin, number: int) -> None:
        topic, headers = self._config.reroute_topic, routing.wrap(headers, origin)
        if routing.size_of(headers, record.key(), record.value()) > self._draft.room[topic]:
            cause = (
                f"the record is off its home partition, and exceeds max.message.bytes of {topic}"
            )
            raise InvalidMessage(Reason.TOO_LARGE, cause)
        self._draft.send(topic, record.value(), record.key(), number, headers)
        self.tally.rerouted += 1
        if self.tally.rerouted == 1 and log.due("reroute", every=float("inf")):
            log.warning(
                "records arrive off their query's partition and are rerouted; to save the hop, key "
                "them by query id and partition as Java does (partitioner=murmur2_random)",
                topic=origin.topic,
            )

    def _refuse(
        self, record: Record, headers: Headers, origin: Origin, refusal: InvalidMessage
    ) -> None:
        if origin.kind == "impression" and (address := address_in(headers)):
            decoder = self._decoder
            answer = invalid_answer(
                *decoder.as_json(record, headers), origin, refusal, decoder.limits
            )
            query_key = answer.query_id.encode() or None
            passed_on = decoder.passed_on(headers)
            self._replies.send(
                address, self._encode(answer), query_key, passed_on, origin.timestamp
            )
            self.tally.invalid += 1
        topic = self._config.dead_letters
        room = self._draft.room[topic]
        key, value, headers = dead_letter(
            record.key(), record.value(), headers, origin, refusal, room
        )
        self._draft.send(topic, value, key, -1, headers)
        self.tally.dead_letters[refusal.reason] += 1
        if log.due("dead letter", refusal.reason):
            log.warning(
                "records are going to the dead-letter topic; this is one of them",
                reason=refusal.reason,
                cause=str(refusal),
                topic=origin.topic,
                partition=origin.partition,
                offset=origin.offset,
            )


def _has_scores(impression: Impression) -> bool:
    return impression.items is not None or impression.candidates is not None


def _now_ms() -> float:
    return time.time() * 1000


def _as_refusal(error: Exception) -> InvalidMessage:
    if isinstance(error, InvalidMessage):
        return error
    if log.due("internal error"):
        log.error("a record hit a fault in stream-ranker: please report it", trace=True)
    cause = f"stream-ranker failed on this record: {type(error).__name__}: {error}"
    return InvalidMessage(Reason.INTERNAL_ERROR, cause)
