"""Which rules a worker has, and what share of exposure each of their groups gets."""

import threading
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .instruments import PREFIX

_HALF_LIFE_SECONDS = 600.0  # of what counts as recent


class RulesStatus(NamedTuple):
    version: int
    paused: bool
    digest: str
    wanted: Mapping[str, float]
    unreadable: bool
    age: float


class RulesMetrics(Collector):
    """Only groups that the rules name have series, so producers cannot add any."""

    def __init__(self, status: Callable[[], RulesStatus]) -> None:
        self._status = status
        self._lock = threading.Lock()  # the scraper has its own thread
        self._noted_at = self._total = 0.0
        self._totals: dict[str, float] = {}
        # A group's recent exposure, and everyone's since the rules named that group.
        self._recent: dict[str, tuple[float, float]] = {}

    def note(self, exposure: float, groups: Mapping[str, float], now: float) -> None:
        wanted = self._status().wanted
        decay = 0.5 ** ((now - self._noted_at) / _HALF_LIFE_SECONDS)
        totals, recent = {}, {}
        for group in wanted:
            own, whole = self._recent.get(group, (0.0, 0.0))
            totals[group] = self._totals.get(group, 0.0) + groups.get(group, 0.0)
            recent[group] = (own * decay + groups.get(group, 0.0), whole * decay + exposure)
        with self._lock:
            self._noted_at, self._totals, self._recent = now, totals, recent
            self._total += exposure

    def collect(self) -> Iterator[Metric]:
        now = self._status()
        for name, documentation, value in (
            ("rules_version", "The version of the rules in force, or 0.", now.version),
            ("rules_unreadable", "1 while the latest rules cannot be read.", now.unreadable),
            ("rules_age_seconds", "Time since the rules were known to be current.", now.age),
            ("paused", "1 while every impression is answered as a holdout.", now.paused),
        ):
            yield GaugeMetricFamily(PREFIX + name, documentation, value)
        info = GaugeMetricFamily(
            PREFIX + "policy_info",
            "Always 1. Workers that rank alike have one digest.",
            labels=["digest"],
        )
        info.add_metric([now.digest], 1)
        yield info
        yield from self._shares(now.wanted)

    def _shares(self, wanted: Mapping[str, float]) -> Iterator[Metric]:
        with self._lock:
            total, totals, recent = self._total, self._totals, self._recent
        prefix, by_group = f"{PREFIX}group_", ["group"]
        given = CounterMetricFamily(prefix + "exposure", "Exposure of a group.", labels=by_group)
        asked = GaugeMetricFamily(
            prefix + "wanted_share", "A group's minimum share.", labels=by_group
        )
        got = GaugeMetricFamily(
            prefix + "delivered_share",
            "A group's share of this worker's recent exposure.",
            labels=by_group,
        )
        for group, share in wanted.items():
            given.add_metric([group], totals.get(group, 0.0))
            asked.add_metric([group], share)
            own, whole = recent.get(group, (0.0, 0.0))
            if whole:
                got.add_metric([group], own / whole)
        yield CounterMetricFamily(PREFIX + "exposure", "All exposure that was booked.", total)
        yield from (given, asked, got)
