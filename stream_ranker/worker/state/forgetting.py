"""Applying the TTLs and the bound on ledger bytes to the engines, which have no clock."""

import time

from stream_ranker.engine import Retention
from stream_ranker.settings import Config
from stream_ranker.worker.commit.draft import Draft
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.observe.health import Health

from .assignment import Assignment
from .partition import Partition

_LONGEST_GAP_SECONDS = 3.0
_FAR_BEHIND_SECONDS = 10.0
_CALM_SECONDS = 3.0  # for what a backlog has forwarded to arrive


class Forgetting:
    """No engine serves before it knows the time, and none expires a query while input is overdue.

    A query looks unasked while its impressions wait. They may wait in any partition, so one that
    is behind holds up expiry in all. The bound on bytes always holds.
    """

    def __init__(self, config: Config, assignment: Assignment, health: Health) -> None:
        self._retention = Retention(
            ledger_ttl=config.ledger_ttl,
            ledger_bytes=config.ledger_bytes,
            query_ttl=config.query_ttl,
        )
        self._assignment, self._health = assignment, health
        self._draft: Draft | None = None
        self._active: dict[int, Partition] = {}
        self._ends: dict[Lane, int] = {}
        self._swept_at = self._ends_at = self._behind_at = 0.0

    def sweep(self, draft: Draft) -> None:
        """Call it before each batch. It acts about once a draft, as it saves every ledger."""
        active, now = self._assignment.active, time.monotonic()
        if active != self._active:
            self._active, self._ends, self._behind_at = active, {}, now
        elif draft is self._draft and now - self._swept_at < _LONGEST_GAP_SECONDS:
            return
        self._draft, self._swept_at = draft, now
        if self._is_behind(now):
            self._behind_at = now
        engines = [partition.engine for partition in active.values()]
        self._retention.sweep(engines, time.time(), expire=now - self._behind_at > _CALM_SECONDS)

    def _is_behind(self, now: float) -> bool:
        """By offsets, since producers' clocks may be anywhere."""
        if not any(lane.has_unhandled(end) for lane, end in self._ends.items()):
            self._ends_at = now
            self._ends = {
                lane: partition.readable_ends[lane.place]
                for partition in self._active.values()
                for lane in partition.lanes
            }
        return (
            now - self._ends_at > _FAR_BEHIND_SECONDS
            or any(lane.in_backlog for lane in self._ends)
            or bool(self._assignment.restoring or self._health.unreachable)
        )
