"""What the loop asks the brokers about its inputs. It never waits long for an answer."""

import time
from contextlib import suppress

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka.errors import error_of, raise_if_permanent
from stream_ranker.kafka.offsets import Place, Question
from stream_ranker.metrics import Metrics

from .inbox import Inbox
from .lane import Lane

# A commit's markers follow it within this time. A transaction open for longer is not waited for.
OPEN_TRANSACTION_SECONDS = 0.5


class Ends:
    """One question: where do these partitions' logs end now?"""

    def __init__(self, admin: AdminClient, inboxes: list[Inbox]) -> None:
        now = time.monotonic()
        self._inboxes = inboxes
        self._positions = {lane: lane.position for inbox in inboxes for lane in inbox.lanes}
        lanes = self._positions
        self._starved = [n for n in lanes if n.starved_for(now) > OPEN_TRANSACTION_SECONDS]
        self._written = Question(admin, [lane.place for lane in lanes], "written")
        self._readable = Question(admin, [lane.place for lane in self._starved], "readable")

    def is_answered(self, timeout: float) -> bool:
        return self._written.is_answered(timeout) and self._readable.is_answered(timeout)

    def deliver(self) -> bool:
        """Tell the inboxes. False if the brokers did not say."""
        try:
            written, readable = self._written.answer(), self._readable.answer()
        except KafkaException as exception:
            raise_if_permanent(error_of(exception), "read the inputs' end offsets")
            if log.due("ends"):
                log.warning("waiting for the inputs' leaders", cause=error_of(exception).str())
            return False
        for inbox in self._inboxes:
            inbox.learn_ends(written, self._positions)
        for lane in self._starved:
            unmoved = lane.position == self._positions[lane]
            lane.behind_open_transaction = unmoved and readable[lane.place] <= lane.position
        return True


class Gaps:
    """Tells an input's ordinary gaps from records that were deleted before they were read.

    When its offset is out of range, the consumer goes on from the start of the log. It could
    report an error instead, but then it would fetch no more there until the next rebalance.
    """

    def __init__(self, admin: AdminClient, metrics: Metrics) -> None:
        self._admin, self._metrics = admin, metrics
        self._forward: dict[Place, int] = {}  # the first offset that was passed over
        self._backward: dict[Place, int] = {}  # the offset that was due
        self._asked: tuple[Question, Question] | None = None

    def admit(self, lane: Lane, offset: int) -> bool:
        """Note that `offset` came where `lane.position` was due. False if it was seen before."""
        if offset > lane.position:
            self._forward.setdefault(lane.place, lane.position)
        elif offset < lane.position:
            self._backward.setdefault(lane.place, lane.position)
            lane.flowing = False  # so that it seeks back to its position
        return lane.flowing

    def explain(self) -> None:
        """Report the offsets that expired. Raises WorkerError if a log has become shorter."""
        if self._asked and all(question.is_answered() for question in self._asked):
            asked, self._asked = self._asked, None
            with suppress(KafkaException):  # then it is asked again
                self._report(*(question.answer() for question in asked))
        if not self._asked and (self._forward or self._backward):
            starts = Question(self._admin, self._forward, "start")
            self._asked = starts, Question(self._admin, self._backward, "written")

    def _report(self, starts: dict[Place, int], ends: dict[Place, int]) -> None:
        for (topic, number), start in starts.items():
            if (offset := self._forward.pop((topic, number))) < start:
                self._metrics.expired_offsets.labels(topic).inc()
                log.error(
                    "the input offset has expired: records were deleted unread; "
                    "raise the retention",
                    topic=topic,
                    partition=number,
                    offset=offset,
                    resuming_at=start,
                )
        for (topic, number), end in ends.items():
            if (offset := self._backward.pop((topic, number))) > end:
                # Starting over could answer impressions twice, and waiting would skip some.
                raise WorkerError(
                    f"the group is at offset {offset} of {topic} partition {number}, which ends at "
                    f"{end}: the topic was recreated or truncated, so reset the group's offsets"
                )
