"""A run of records in: each is ranked, expired, applied, forwarded or refused, or it waits."""

import time
from collections.abc import Callable
from functools import partial

from stream_ranker import log
from stream_ranker.engine import Impression, InvalidMessage
from stream_ranker.kafka.erasures import Erasure
from stream_ranker.kafka.partitioner import home
from stream_ranker.messages import Reader, SchemaPending
from stream_ranker.worker.input.envelope import Envelope, as_refusal
from stream_ranker.worker.input.lane import Fault, Lane
from stream_ranker.worker.state.partition import Partition

from .deadlines import Deadlines
from .output import Output

# What one batch of pages should take. One large plan takes as long as thousands of rankings.
_BATCH_SECONDS, _HURRIED_BATCH_SECONDS = 0.01, 0.002
_ERASED_AT_ONCE = 100  # queries that lose a provider, so that no transaction outgrows its bound


class Run:
    """One pass over the first records of a lane, whose impressions the engine answers together.

    Out of turn it takes only impressions with a deadline. `active` are all partitions that serve.
    """

    def __init__(
        self,
        partition: Partition,
        lane: Lane,
        in_turn: bool,
        *,
        active: dict[int, Partition],
        reader: Reader,
        deadlines: Deadlines,
        output: Output,
    ) -> None:
        self._partition, self._lane, self._in_turn = partition, lane, in_turn
        self._inbox, self._engine = partition.inbox, partition.engine
        self._active, self._reader = active, reader
        self._deadlines, self._output = deadlines, output
        self._now_ms = time.time() * 1000
        self._glance_before = deadlines.likely_late_before(self._now_ms)
        self._room = output.ranking_room
        self._admitted: list[Envelope] = []  # the engine has them, and has yet to answer
        self._pages, self._first_page_at = 0, 0.0  # of those that are not late

    def handle(self, count: int, must_stop: Callable[[], bool]) -> int:
        """Take up to `count` records off the lane, and say how many. Raises Fault."""
        lane, admit, done = self._lane, self._admit, 0
        seconds = _HURRIED_BATCH_SECONDS if self._deadlines.are_about else _BATCH_SECONDS
        most = int(seconds / self._partition.page_seconds)
        for envelope in lane.first(count):
            try:
                if envelope.kind == "impression":
                    if self._pages > most or not admit(envelope):
                        break
                elif not self._in_turn or (done and must_stop()) or not self._change(envelope):
                    break
            except InvalidMessage as refusal:
                self._output.refuse(lane, envelope, refusal)
            except SchemaPending as pending:
                if self._in_turn:
                    self._inbox.hold(lane, pending.waiting)
                break
            except Fault:
                raise
            except Exception as error:
                raise lane.blame([*self._admitted, envelope], error) from None
            done += 1
        self._answer()
        if done:
            lane.drop(done)
            self._output.draft.touch(self._partition)
        return done

    def _admit(self, envelope: Envelope) -> bool:
        """Give an impression to the engine, or forward it. False if it has to wait."""
        late = envelope.time < self._glance_before and self._is_late_at_a_glance(envelope)
        impression: Impression = envelope.message if late else self._lane.read(envelope)
        if impression.deadline_ms is not None or self._deadlines.default_ms is not None:
            late = late or self._deadlines.is_late(impression, envelope.time, self._now_ms)
        elif not self._in_turn:
            return False
        query_id = f"{impression.query_id}"
        # One that brings its candidates is seldom of a stored query, and needs none.
        known = impression.candidates is None and query_id in self._engine
        if not known and self._is_forwarded(envelope, query_id):
            return True
        if impression.items is not None or impression.remove:
            if not self._in_turn:
                return False  # an older update, wherever it waits, would later overwrite this one
            self._inbox.take_turn(query_id, envelope)
        if not (late or (known and self._in_turn) or self._is_ready(envelope, query_id)):
            return False
        if impression.impression_id is None:
            impression.impression_id = str(self._lane.origin_of(envelope))
        if late:
            self._engine.admit_late(impression, self._room - envelope.header_bytes)
        else:
            if not self._pages:
                self._first_page_at = time.perf_counter()
            self._pages += 1
            self._engine.admit(impression, self._room - envelope.header_bytes)
        impression.candidates = None  # so that the next ones reuse their memory while it is cached
        self._admitted.append(envelope)
        return True

    def _is_forwarded(self, envelope: Envelope, query_id: str) -> bool:
        """Send the record to its query's home, unless it is there."""
        number = home(query_id, self._output.partitions)
        if number == self._partition.number:
            return False
        self._output.forward(self._lane, envelope, number)
        owned = self._active.get(number)
        if envelope.kind == "relevance" and owned and query_id not in owned.engine:
            owned.inbox.expect(query_id)
        return True

    def _is_late_at_a_glance(self, envelope: Envelope) -> bool:
        """If so, its ids stand for its message, and its candidates are never read."""
        if envelope.message is not None:
            return False
        ids = self._reader.glance(envelope.value, envelope.key, envelope.headers, envelope.seen_at)
        if ids is None or not self._deadlines.is_late(ids, envelope.time, self._now_ms):
            return False
        envelope.message = ids
        return True

    def _is_ready(self, envelope: Envelope, query_id: str) -> bool:
        """Promote what the impression needs. False if its relevance may still be on its way."""
        partition, inbox, impression = self._partition, self._inbox, envelope.message
        has_scores = impression.items is not None or impression.candidates is not None
        if has_scores and self._in_turn:
            return True
        if inbox.relevance.waiting or inbox.reroute.waiting:
            self._promote(envelope, query_id)
        if has_scores or query_id in self._engine:
            return True
        if not self._in_turn:
            return inbox.turn_is_far
        backlogs = []
        if envelope.time < partition.since * 1000:  # live traffic waits for no other partition
            backlogs = [p.inbox.relevance for p in self._active.values() if p is not partition]
        awaits = partial(inbox.awaits_update, query_id, envelope, self._lane, backlogs)
        if not awaits():
            return True
        inbox.hold(self._lane, awaits)
        self._output.tell("waits for its query's relevance", self._lane, envelope)
        return False

    def _promote(self, asking: Envelope, query_id: str) -> None:
        """Apply the query's waiting updates now. In turn, only until the query is known."""
        inbox = self._inbox
        for lane, envelope in inbox.promotable(query_id, asking, self._lane, self._in_turn):
            self._answer()
            if self._in_turn and query_id in self._engine:
                return
            try:
                self._apply(lane, envelope, "update applied ahead of its turn")
            except InvalidMessage as refusal:
                envelope.message = as_refusal(refusal)  # for its own turn to report
            except Exception as error:
                raise lane.blame([envelope], error) from None
            else:
                inbox.promoted.setdefault(query_id, set()).add(envelope)

    def _change(self, envelope: Envelope) -> bool:
        """An update or an erasure, in its turn. False if it has to be called again."""
        self._answer()
        message = self._lane.read(envelope)
        if isinstance(message, Erasure):
            return self._erase(envelope, message)
        query_id = f"{message.query_id}"
        if envelope.origin:
            self._inbox.expected.discard(query_id)
        if not self._is_forwarded(envelope, query_id) and self._inbox.take_turn(query_id, envelope):
            self._apply(self._lane, envelope, "update applied")
        return True

    def _apply(self, lane: Lane, envelope: Envelope, story: str) -> None:
        result = self._engine.update(lane.read(envelope))
        self._try_saving()
        self._output.warn(lane, envelope, [*envelope.notices, *self._engine.take_notices()])
        self._output.tell(story, lane, envelope, result=result)

    def _erase(self, envelope: Envelope, erasure: Erasure) -> bool:
        if erasure.kind == "query":
            self._inbox.take_turn(erasure.id, envelope)
            self._engine.forget_query(erasure.id)
        elif self._engine.forget_provider(erasure.id, _ERASED_AT_ONCE):
            self._output.draft.touch(self._partition)
            return False
        self._output.draft.erasures.append(erasure)
        log.info("forgotten", kind=erasure.kind, partition=self._partition.number)
        return True

    def _answer(self) -> None:
        """Hand the engine's answers to the output."""
        admitted, partition = self._admitted, self._partition
        if not admitted:
            return
        try:
            answers = self._engine.answers()
            if self._pages:
                each = (time.perf_counter() - self._first_page_at) / self._pages
                partition.page_seconds = max(each, partition.page_seconds / 2, 1e-7)
            self._try_saving()
            self._output.answer(self._lane, admitted, answers, shed=self._deadlines.overloaded)
        except Exception as error:
            raise self._lane.blame(admitted, error) from None
        self._admitted, self._pages = [], 0

    def _try_saving(self) -> None:
        """After a fault, so that a record whose state cannot be saved is the one to fail."""
        if any(lane.suspects for lane in self._partition.lanes):
            self._engine.changes()
