"""The partitions that this worker owns, and their way from assigned to serving and back."""

import time
from collections.abc import Callable

from stream_ranker import log
from stream_ranker.engine import Engine
from stream_ranker.kafka.creation import TOMBSTONE_SECONDS
from stream_ranker.metrics import Metrics

from .partition import Partition, Phase
from .restore import Restoration, Restorer

PARKED_SECONDS = 120.0  # long enough for a rebalance
# A store that is further behind, as after a long outage, might miss a deletion by reading on.
_STALE_SECONDS = TOMBSTONE_SECONDS / 3


class Assignment:
    """`owned` is replaced whole on each change, so that other threads may read it."""

    def __init__(
        self, restorer: Restorer, new_engine: Callable[[], Engine], metrics: Metrics
    ) -> None:
        self.owned: dict[int, Partition] = {}
        self._parked: dict[int, Partition] = {}
        self._restoring: dict[int, Restoration] = {}
        self._restorer = restorer
        self._new_engine = new_engine
        self._metrics = metrics

    @property
    def restoring(self) -> int:
        return len(self._restoring)

    def active(self) -> list[Partition]:
        return [partition for partition in self.owned.values() if partition.active]

    def release(self, numbers: set[int]) -> None:
        """Stop serving these. Nothing is uncommitted at this point, so their stores stay good."""
        for number in numbers & self.owned.keys():
            if job := self._restoring.pop(number, None):
                job.cancelled = True
            self._parked[number] = self.owned[number]
            self._parked[number].enter(Phase.PARKED, time.time())
        self.owned = {n: partition for n, partition in self.owned.items() if n not in numbers}

    def acquire(self, numbers: set[int]) -> None:
        """Restore these, reading only what was missed for those that were parked."""
        self._expire()
        added = {
            number: self._parked.pop(number) if number in self._parked else self._new(number)
            for number in sorted(numbers - self.owned.keys())
        }
        for number, partition in added.items():
            partition.enter(Phase.RESTORING, time.time())
            self._restoring[number] = Restoration(partition)
        if added:
            self.owned = self.owned | added
            self._restorer.request([self._restoring[number] for number in added])

    def forget_all(self) -> None:
        """Release everything and keep nothing, so that new engines are made."""
        self.release(set(self.owned))
        while self._parked:
            self._parked.popitem()[1].engine.drop_plans()

    def collect_restored(self) -> None:
        self._expire()
        for job in [job for job in self._restoring.values() if job.done]:
            partition, now = job.partition, time.time()
            if partition.plans_outdated:
                partition.engine.drop_plans()
                partition.plans_outdated = False
            seconds = max(now - partition.since, 0.0)
            partition.current_at = partition.since
            partition.enter(Phase.PRIMING, now, job.lanes)
            del self._restoring[partition.number]
            self._metrics.restore_seconds.observe(seconds)
            log.info(
                "partition restored",
                partition=partition.number,
                records=job.reading and job.reading.records,
                queries=len(partition.engine.store),
                seconds=round(seconds, 3),
            )

    def promote_primed(self) -> None:
        """Let new partitions serve together, so that each finds what the others forwarded."""
        priming = [p for p in self.owned.values() if p.phase is Phase.PRIMING]
        if all(partition.is_primed() for partition in priming):
            for partition in priming:
                partition.enter(Phase.SERVING, time.time())

    def _new(self, number: int) -> Partition:
        return Partition(number, self._new_engine())

    def _expire(self) -> None:
        # By the wall clock, which also runs while the machine is suspended.
        now = time.time()
        for partition in list(self._parked.values()):
            if now > min(partition.since + PARKED_SECONDS, partition.current_at + _STALE_SECONDS):
                self._parked.pop(partition.number).engine.drop_plans()
