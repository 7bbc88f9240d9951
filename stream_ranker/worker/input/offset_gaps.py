"""Telling an input's ordinary gaps from records that were deleted before they were read.

When its offset is out of range, the consumer goes on from the start of the log. It could report
an error instead, but then it would fetch no more of that partition until the next rebalance.
"""

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import offsets
from stream_ranker.metrics import Metrics

from .lane import Lane


class OffsetGaps:
    """Collects the places where offsets did not follow on, and asks the brokers why."""

    def __init__(self, admin: AdminClient, metrics: Metrics) -> None:
        self._admin = admin
        self._metrics = metrics
        self._forward: dict[offsets.Place, int] = {}  # the first offset that was passed over
        self._backward: dict[offsets.Place, int] = {}  # the offset that was due

    def admit(self, lane: Lane, offset: int) -> bool:
        """Note that `offset` came where `lane.position` was due. False if it was seen before."""
        if offset > lane.position:
            self._forward.setdefault(lane.place, lane.position)
            return True
        self._backward[lane.place] = lane.position
        lane.flowing = False  # so that it seeks back to its position
        return False

    def explain(self) -> None:
        """Report the offsets that expired. Raises WorkerError if a log has become shorter."""
        try:
            starts = offsets.starts(self._admin, self._forward)
            ends = offsets.written_ends(self._admin, self._backward)
        except KafkaException:
            return  # asked again after the next fetch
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
