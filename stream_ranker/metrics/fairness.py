"""Choosing which queries the fairness metrics look at, for a bounded cost."""

import heapq
import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from stream_ranker.engine import Activity, Standing

from .gain import GainWatch
from .instruments import Metrics

SWEEP_SECONDS = 1.0
SAMPLED = 500  # queries observed in the histograms, per sweep
NAMED = 10  # queries with series of their own: this many worst, and this many busiest
IDLE_SECONDS = 300.0  # a named query loses its series after this long without an impression
HALF_LIFE_SECONDS = 30.0  # of the count that makes a query busy


@dataclass(slots=True)
class _Nominee:
    load: float
    debt: float
    served_at: float


class FairnessWatch:
    """Fed with committed activity. `watched` is replaced whole, so another thread may read it."""

    def __init__(self, metrics: Metrics, standing: Callable[[str], Standing | None]) -> None:
        self.watched: dict[str, Standing] = {}
        self._metrics = metrics
        self._standing = standing
        self._served: dict[str, int] = {}
        self._debt: dict[str, float] = {}
        self._nominees: dict[str, _Nominee] = {}
        self._sample: list[str] = []
        self._swept_at = self._observed_at = 0.0
        self._gain = GainWatch()
        self._random = random.Random(0)

    def note(self, activity: Activity) -> None:
        served = self._served
        for query_id, count in activity.served.items():
            served[query_id] = served.get(query_id, 0) + count
        self._debt.update(activity.debt)

    def forget(self, query_id: str) -> None:
        for table in (self._served, self._debt, self._nominees):
            table.pop(query_id, None)
        self.refresh()

    def sweep(self, now: float) -> None:
        """Observe and name queries, if it is time. Ledgers are read as they are in memory."""
        if now - self._swept_at >= SWEEP_SECONDS:
            self._observe(len(self._sample))
            self._gain.review()
            self._nominate(now)
            self._sample = self._choose_sample()
            self._served, self._debt, self._swept_at = {}, {}, now
            self.refresh()
        # A slice at a time: the whole sample would hold up the next transaction by 10 ms.
        self._observe(math.ceil(SAMPLED * (now - self._observed_at) / SWEEP_SECONDS))
        self._observed_at = now

    def refresh(self) -> None:
        """Read the named queries again, dropping those deleted or owned elsewhere by now."""
        found = {query_id: self._standing(query_id) for query_id in self._nominees}
        self.watched = {query_id: standing for query_id, standing in found.items() if standing}
        if self.watched:  # a classic rebalance takes everything for a moment, and gives most back
            self._nominees = {query_id: self._nominees[query_id] for query_id in self.watched}

    def _choose_sample(self) -> list[str]:
        """The named are always in it: on a long tail, chance would seldom draw the deepest debt."""
        served = self._served
        named = [query_id for query_id in self._nominees if query_id in served]
        drawn = self._random.sample(list(served), min(SAMPLED, len(served)))
        return list(dict.fromkeys(named + drawn))[:SAMPLED]

    def _observe(self, count: int) -> None:
        for _ in range(min(count, len(self._sample))):
            if standing := self._standing(query_id := self._sample.pop()):
                self._metrics.observe(standing)
                self._gain.see(query_id, standing)

    def _nominate(self, now: float) -> None:
        served, debt, pool = self._served, self._debt, self._nominees
        decay = 0.5 ** ((now - self._swept_at) / HALF_LIFE_SECONDS)
        for nominee in pool.values():
            nominee.load *= decay
        busiest = heapq.nlargest(NAMED, served, served.__getitem__)
        worst = heapq.nlargest(NAMED, debt, debt.__getitem__)
        for query_id in {*busiest, *worst, *(query_id for query_id in pool if query_id in served)}:
            load = pool[query_id].load if query_id in pool else 0.0
            pool[query_id] = _Nominee(load + served[query_id], debt[query_id], now)

        recent = sorted(q for q in pool if now - pool[q].served_at < IDLE_SECONDS)
        busiest = heapq.nlargest(NAMED, recent, lambda query_id: pool[query_id].load)
        worst = heapq.nlargest(NAMED, recent, lambda query_id: pool[query_id].debt)
        self._nominees = {query_id: pool[query_id] for query_id in busiest + worst}
