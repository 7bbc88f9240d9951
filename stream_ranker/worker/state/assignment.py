"""The partitions that this worker owns, and their way from assigned to serving and back."""

import time
from collections.abc import Callable
from itertools import islice

from stream_ranker import log
from stream_ranker.engine import Engine, InvalidMessage, Standing, read_standing
from stream_ranker.kafka.creation import TOMBSTONE_SECONDS
from stream_ranker.kafka.partitioner import home
from stream_ranker.messages.policy import Rulebook
from stream_ranker.metrics import Metrics
from stream_ranker.worker.input.lane import Lane

from .partition import Partition, Phase
from .restore import Restoration, Restorer

PARKED_SECONDS = 120.0  # long enough for a rebalance
# A store that is further behind, as after a long outage, might miss a deletion by reading on.
_STALE_SECONDS = TOMBSTONE_SECONDS / 3
# A restored partition plans the queries that it served last, in idle moments and not for long.
_WARM_QUERIES, _WARM_SECONDS, _WARM_SLICE_SECONDS = 500, 3.0, 0.002


class Assignment:
    """`owned` is replaced whole on each change, so that other threads may read it."""

    def __init__(
        self, restorer: Restorer, new_engine: Callable[[], Engine], metrics: Metrics
    ) -> None:
        self.owned: dict[int, Partition] = {}
        self.active: dict[int, Partition] = {}  # those that are restored
        self.lanes: list[Lane] = []  # theirs
        self.engines: dict[int, Engine] = {}
        self.cold: dict[int, list[str]] = {}  # the queries that each has yet to plan
        self._configured: tuple[Rulebook, int] | None = None
        self._parked: dict[int, Partition] = {}
        self._restoring: dict[int, Restoration] = {}
        self.reading_ahead: dict[int, Restoration] = {}  # for parked partitions
        self._restorer = restorer
        self._new_engine = new_engine
        self._metrics = metrics

    @property
    def restoring(self) -> int:
        return len(self._restoring)

    @property
    def memory_bytes(self) -> int:
        held = [*self.owned.values(), *self._parked.values()]
        return sum(partition.engine.memory_bytes for partition in held)

    def why_unready(self) -> str | None:
        if self._restoring:
            return f"restoring {len(self._restoring)} partitions"
        return f"warming {len(self.cold)} partitions" if self.cold else None

    def standing(self, query_id: str, partitions: int) -> Standing | None:
        partition = self.owned.get(home(query_id, partitions))
        try:
            return read_standing(partition.engine.store, query_id) if partition else None
        except InvalidMessage:
            return None

    def configure(self, rules: Rulebook, state_format: int) -> None:
        """Have every active engine follow these."""
        if self._configured != (rules, state_format):
            self._configured = rules, state_format
            for engine in self.engines.values():
                engine.rules, engine.state_format = rules, state_format

    def warm(self, idle: bool) -> None:
        """A partition is warm once it is planned and has caught up, or has had time enough."""
        until = time.monotonic() + _WARM_SLICE_SECONDS * (idle and not self._restoring)
        for number, queries in list(self.cold.items()):
            partition = self.active[number]
            try:
                while queries and time.monotonic() < until:
                    partition.engine.warm([queries.pop()])
            except Exception:  # or every restart would meet the same query and end there
                log.error("planning ahead failed: please report it", partition=number, trace=True)
                partition.engine.drop_plans()
                queries.clear()
            caught_up = all(lane.flowing and not lane.in_backlog for lane in partition.lanes)
            if (caught_up and not queries) or time.time() - partition.restored_at > _WARM_SECONDS:
                del self.cold[number]

    def release(self, numbers: set[int]) -> None:
        """Stop serving these. Nothing is uncommitted at this point, so their stores stay good."""
        for number in numbers & self.owned.keys():
            if job := self._restoring.pop(number, None):
                job.cancelled = True
            else:
                self.owned[number].engine.leave()
            self._parked[number] = self.owned[number]
            self._parked[number].enter(Phase.PARKED, time.time())
        self.owned = {n: partition for n, partition in self.owned.items() if n not in numbers}
        self._list_active()

    def acquire(self, numbers: set[int]) -> None:
        """Restore these, reading only what was missed for those that were parked."""
        self._expire()
        added = {
            number: self._parked.pop(number) if number in self._parked else self._new(number)
            for number in sorted(numbers - self.owned.keys())
        }
        for number, partition in added.items():
            self.reading_ahead.pop(number, None)  # the restorer goes on from where that has got to
            partition.enter(Phase.RESTORING, time.time())
            self._restoring[number] = Restoration(partition)
        if added:
            self.owned = self.owned | added
            self._restorer.request([self._restoring[number] for number in added])

    def read_ahead(self, numbers: set[int]) -> None:
        """Bring the state of partitions that others own up to date, unless that was just done."""
        self._expire()
        now = time.time()
        for number in numbers - self.owned.keys() - self.reading_ahead.keys():
            partition = self._parked.get(number) or self._new(number)
            if now - partition.read_ahead_at > PARKED_SECONDS / 4:
                self._parked[number] = partition
                partition.since = partition.read_ahead_at = now
                self.reading_ahead[number] = Restoration(partition, ahead=True)
                self._restorer.request([self.reading_ahead[number]])

    def discard_all(self) -> None:
        """Release everything and keep nothing, so that new engines are made."""
        self.release(set(self.owned))
        for number in list(self._parked):
            self._discard(number)

    def collect_restored(self) -> None:
        self._expire()
        self.reading_ahead = {n: job for n, job in self.reading_ahead.items() if not job.done}
        for job in [job for job in self._restoring.values() if job.done]:
            partition, now = job.partition, time.time()
            if partition.plans_outdated:
                partition.engine.drop_plans()
                partition.plans_outdated = False
                served_last = reversed(partition.engine.store.progress.records)
                self.cold[partition.number] = list(islice(served_last, _WARM_QUERIES))[::-1]
            partition.restored_at = now
            seconds = max(now - partition.since, 0.0)
            partition.current_at = partition.since
            partition.enter(Phase.PRIMING, now, job.lanes)
            partition.engine.join(partition.number)
            del self._restoring[partition.number]
            self._list_active()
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

    def _list_active(self) -> None:
        self.active = {n: self.owned[n] for n in sorted(self.owned) if n not in self._restoring}
        self.lanes = [lane for partition in self.active.values() for lane in partition.lanes]
        self.engines = {number: partition.engine for number, partition in self.active.items()}
        self.cold = {n: queries for n, queries in self.cold.items() if n in self.active}
        self._configured = None

    def _new(self, number: int) -> Partition:
        return Partition(number, self._new_engine())

    def _expire(self) -> None:
        # By the wall clock, which also runs while the machine is suspended.
        now = time.time()
        for partition in list(self._parked.values()):
            if now > min(partition.since + PARKED_SECONDS, partition.current_at + _STALE_SECONDS):
                self._discard(partition.number)

    def _discard(self, number: int) -> None:
        if job := self.reading_ahead.pop(number, None):
            job.cancelled = True
        self._parked.pop(number).engine.drop_plans()
