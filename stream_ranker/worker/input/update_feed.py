"""Fetching the relevance topic apart from the impressions."""

from confluent_kafka import Consumer, TopicPartition

from .lane import Lane, Record

_AMPLE_RECORDS, _TOP_UP_RECORDS = 2_000, 200


class UpdateFeed:
    """A consumer outside the group, which reads the relevance lanes that are flowing.

    One consumer has one queue and one fetch in flight for each broker, and a burst of updates
    would fill both. The group's member owns these partitions too, and keeps them paused.
    """

    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer
        self._lanes: list[Lane] = []

    @property
    def behind(self) -> bool:
        """Whether it is known to have records coming."""
        return any(lane.will_fetch(lane.end) for lane in self._lanes)

    def follow(self, lanes: list[Lane]) -> None:
        """Read just these, each from its position, unless it is full."""
        wanted = [lane for lane in lanes if not lane.full]
        if wanted == self._lanes and all(lane.flowing for lane in wanted):
            return
        kept = {lane for lane in wanted if lane.flowing}
        if stopped := [TopicPartition(*lane.place) for lane in self._lanes if lane not in kept]:
            self._consumer.incremental_unassign(stopped)
        if started := [TopicPartition(*n.place, n.position) for n in wanted if n not in kept]:
            self._consumer.incremental_assign(started)
        self._lanes = wanted
        for lane in wanted:
            lane.flowing = True

    def take(self) -> list[Record]:
        """What has arrived, a little at a time while earlier updates still wait."""
        waiting = any(lane.records for lane in self._lanes)
        return self._consumer.consume(_TOP_UP_RECORDS if waiting else _AMPLE_RECORDS, 0)

    def close(self) -> None:
        self._consumer.close()
