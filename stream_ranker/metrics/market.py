"""How well a worker hears the others, and which of its optional topics it has to do without."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .instruments import PREFIX

RESULTS = ("sent", "failed", "read", "unreadable")


class MarketStatus(NamedTuple):
    age: float
    alone: bool
    records: Mapping[str, int]  # by result
    off: Mapping[str, bool]  # by feature


class MarketMetrics(Collector):
    def __init__(self, status: Callable[[], MarketStatus]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        now = self._status()
        yield GaugeMetricFamily(
            PREFIX + "market_age_seconds",
            "The age of the stalest news from another worker.",
            now.age,
        )
        yield GaugeMetricFamily(
            PREFIX + "market_alone", "1 while steering ignores the other workers.", now.alone
        )
        records = CounterMetricFamily(
            PREFIX + "market_records", "Records of the market topic.", labels=["result"]
        )
        for result in RESULTS:
            records.add_metric([result], now.records[result])
        off = GaugeMetricFamily(
            PREFIX + "feature_off",
            "1 while the topic of the rules or the market is forbidden or missing.",
            labels=["feature"],
        )
        for feature, is_off in now.off.items():
            off.add_metric([feature], is_off)
        yield from (records, off)
