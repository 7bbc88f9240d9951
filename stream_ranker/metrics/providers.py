"""What providers deserved and got: series for a few of them, and two gauges over all."""

import threading
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_ranker.engine import ProviderActivity

SWEEP_SECONDS = 1.0
HALF_LIFE_SECONDS = 600.0  # of what counts as recent
WANTED = 50  # half of them the shortest, and the others the largest
NAMED = 100  # with those that were wanted before, so that series do not flicker
HOLD_SECONDS = 600.0  # since it was last wanted, before a name gives way to another
TRACKED = 250_000
_SLOT_BYTES = 160  # an id, its number and their entries in a list and a dictionary

# No provider has the empty id. The items that name none have it, and so count among the rest.
REST = ""

_TARGET, _DELIVERED = range(2)


class ProviderWatch(Collector):
    """Each committed exposure is counted once: under its provider if that is named, else as REST.

    A series starts at 0 when its provider is named, and only grows. The gauges keep providers
    apart, since within the rest one's surplus hides another's shortfall.
    """

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._slots = {REST: 0}
        self._ids = [REST]
        self._recent, self._pending = np.zeros((2, 1)), np.zeros((2, 1))
        self._dropped = np.zeros(2)  # the recent target and shortfall of those no longer tracked
        self._wanted_at: dict[str, float] = {}
        self._swept_at = 0.0
        self._lock = threading.Lock()  # for what follows, which the scraper's thread reads
        self._totals: dict[str, NDArray[np.float64]] = {}
        self._target = self._shortfall = 0.0

    @property
    def memory_bytes(self) -> int:
        return _SLOT_BYTES * (len(self._ids) - 1) + 2 * self._recent.nbytes

    def forget(self, provider: str) -> None:
        """Its name goes, and its figures join the rest."""
        if not (slot := self._slots.get(provider)):
            return
        self._pending[:, 0] += self._pending[:, slot]
        self._wanted_at.pop(provider, None)
        with self._lock:
            self._totals = {name: sums for name, sums in self._totals.items() if name != provider}
        self._keep(np.arange(len(self._ids)) != slot)

    def note(self, activity: ProviderActivity) -> None:
        slots = self._slots_of(activity.ids)
        self._pending[_TARGET, slots] += activity.target
        self._pending[_DELIVERED, slots] += activity.delivered

    def sweep(self, now: float) -> None:
        """Choose the names, and only then count what was noted, if it is time."""
        if now - self._swept_at < SWEEP_SECONDS or len(self._ids) == 1:
            return
        decay = 0.5 ** ((now - self._swept_at) / HALF_LIFE_SECONDS)
        self._swept_at = now
        self._dropped *= decay
        self._recent *= decay
        self._recent += self._pending
        target, delivered = self._recent[:, : len(self._ids)]
        short = np.maximum(target - delivered, 0.0)
        self._name(target, short, now)

        totals = {}
        for name in self._wanted_at:
            totals[name] = self._pending[:, self._slots[name]] + self._totals.get(name, 0.0)
            self._pending[:, self._slots[name]] = 0.0
        totals[REST] = self._pending.sum(axis=1) + self._totals.get(REST, 0.0)
        self._pending[:] = 0.0
        with self._lock:
            self._totals = totals
            self._target, self._shortfall = self._dropped + np.array([target.sum(), short.sum()])
        if len(self._ids) > TRACKED:
            self._drop_smallest(target)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            totals, target, shortfall = self._totals, self._target, self._shortfall
        prefix = f"{self._prefix}provider_"
        few = "a provider. The empty name is all the rest."
        for row, name, documentation in (
            (_TARGET, "target_exposure", f"Exposure deserved by {few}"),
            (_DELIVERED, "delivered_exposure", f"Exposure given to {few}"),
        ):
            counter = CounterMetricFamily(prefix + name, documentation, labels=["provider"])
            for provider, sums in totals.items():
                counter.add_metric([provider], sums[row])
            yield counter
        # What some are short of, others have got: this is half the sum of all differences.
        share = shortfall / target if target else 0.0
        for name, documentation, value in (
            ("misallocation", "Share of recent exposure that went to the wrong provider.", share),
            ("shortfall", "Recent exposure that providers deserved and did not get.", shortfall),
        ):
            yield GaugeMetricFamily(prefix + name, documentation, value if totals else None)

    def _name(self, target: NDArray[np.float64], short: NDArray[np.float64], now: float) -> None:
        shortest = [slot for slot in _greatest(short, WANTED // 2) if short[slot]]
        slots = list(dict.fromkeys(shortest + _greatest(target, WANTED)))[:WANTED]
        wanted, named = [self._ids[slot] for slot in slots], self._wanted_at
        named.update({name: now for name in wanted if name in named})
        for name in wanted:
            if name not in named and len(named) >= NAMED:
                if now - named[oldest := min(named, key=named.__getitem__)] < HOLD_SECONDS:
                    return
                del named[oldest]
            named[name] = now

    def _drop_smallest(self, target: NDArray[np.float64]) -> None:
        kept = np.zeros(len(target), np.bool_)
        kept[_greatest(target, TRACKED * 3 // 4)] = True
        kept[[self._slots[name] for name in (REST, *self._wanted_at)]] = True
        self._keep(kept)

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        """The others' shortfall stays in the gauges, where no later surplus can make up for it."""
        target, delivered = self._recent[:, np.flatnonzero(~kept)]
        self._dropped += np.array([target.sum(), np.maximum(target - delivered, 0.0).sum()])
        slots = np.flatnonzero(kept)
        self._ids = [self._ids[slot] for slot in slots.tolist()]
        self._slots = {name: slot for slot, name in enumerate(self._ids)}
        self._recent, self._pending = self._recent[:, slots], self._pending[:, slots]

    def _slots_of(self, ids: list[str]) -> NDArray[np.int64]:
        slots = self._slots
        try:
            return np.fromiter(map(slots.__getitem__, ids), np.int64, len(ids))
        except KeyError:
            for name in ids:
                if name not in slots:
                    slots[name] = len(self._ids)
                    self._ids.append(name)
        if (missing := len(slots) - self._recent.shape[1]) > 0:
            more = ((0, 0), (0, missing + len(slots) // 4))
            self._recent, self._pending = np.pad(self._recent, more), np.pad(self._pending, more)
        return self._slots_of(ids)


def _greatest(values: NDArray[np.float64], count: int) -> list[int]:
    """The slots of the greatest values, the greatest first, and never that of REST."""
    negated = -values[1:]
    slots = np.argpartition(negated, min(count, len(negated)) - 1)[:count]
    return [slot + 1 for slot in slots[np.argsort(negated[slots])].tolist()]
