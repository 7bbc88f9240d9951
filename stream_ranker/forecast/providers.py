"""What a policy would do to providers, whose exposure adds up over all queries."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stream_ranker.engine import Goal, Policy, provider_targets
from stream_ranker.expohedron.arrays import Vector

from .judgments import Judged, judge
from .query import ALTERNATIVES, CHOSEN, SHUFFLE, SORTING, Forecast, with_defaults
from .summary import Means
from .traffic import Deployment, Points, Traffic

OFF = "providers off"
MOST_RUNS = len(ALTERNATIVES) + 2

_ENOUGH_PAGES = 5


@dataclass(frozen=True, slots=True)
class Result:
    """Over all impressions. `shares` follows the providers' ids, and adds up to 1."""

    ndcg: float
    worst_ndcg: float | None
    misallocation: float
    judged: Judged | None
    shares: Vector


class ProviderForecast:
    """Every policy serves the same seeded traffic, and is measured from its pages alone.

    A query in which no item names a provider counts towards nDCG only, as in a worker.
    """

    def __init__(self, traffic: Traffic, deployment: Deployment) -> None:
        self.traffic, self.deployment = traffic, deployment
        self.results: dict[str, Result] = {}
        self._delivered: Points = {}  # as chosen

        fairness = deployment.provider_fairness
        owed: dict[str, float] = defaultdict(float)
        for forecast in traffic.asked.values():
            each = provider_targets(forecast.candidates, deployment.policy, fairness)
            for provider, target in each.items():
                owed[provider] += forecast.weight * target
        self.ids = sorted(owed, key=lambda provider: (-owed[provider], provider))
        self._total = sum(owed.values()) or 1.0
        self.target = np.array([owed[provider] for provider in self.ids]) / self._total
        slot = {provider: number for number, provider in enumerate(self.ids)}
        self._slots = {}
        for query_id, forecast in traffic.asked.items():
            providers = forecast.ids if fairness == "items" else forecast.candidates.providers
            if providers:
                self._slots[query_id] = np.array([slot[provider] for provider in providers])

    def run(self) -> Iterator[None]:
        """Fill `results`, yielding after each run. There are at most `MOST_RUNS`."""
        for name, deployment, change in self._runs():
            points, ndcgs = self.traffic.run(deployment, change)
            worst = float(np.quantile(ndcgs, 0.01, method="inverted_cdf"))
            self.results[name] = self.measure(points, worst)
            if name == CHOSEN:
                self._delivered = points
            yield
        self.results[SORTING] = self.measure(self.traffic.planned(SORTING), 1.0)
        self.results[SHUFFLE] = self.measure(self.traffic.planned(SHUFFLE))

    def as_served(self, forecast: Forecast) -> Goal:
        """The query's goal, at the point delivered if it was asked often enough to tell."""
        asked = self.traffic.asked.get(forecast.query_id)
        if asked and asked.weight >= _ENOUGH_PAGES:
            return replace(forecast.goal, point=self._delivered[forecast.query_id])
        return forecast.goal

    def measure(self, points: Points, worst_ndcg: float | None = None) -> Result:
        shares, judged = np.zeros(len(self.ids)), Means(Judged)
        for query_id, point in points.items():
            forecast = self.traffic.asked[query_id]
            if query_id in self._slots:
                np.add.at(shares, self._slots[query_id], forecast.weight * point / self._total)
            if forecast.labels:
                row = judge({CHOSEN: point}, forecast.ids, forecast.labels, forecast.policy)
                judged.add(row, forecast.weight)
        ndcg, _ = self.traffic.measures(points)
        misallocation = float(abs(self.target - shares).sum() / 2)
        return Result(ndcg, worst_ndcg, misallocation, judged.rows().get(CHOSEN), shares)

    def _runs(self) -> Iterator[tuple[str, Deployment, Policy | None]]:
        yield CHOSEN, self.deployment, None
        floors = {with_defaults(each.policy).min_ndcg for each in self.traffic.asked.values()}
        for name, least in ALTERNATIVES.items():
            if floors != {least}:
                yield name, self.deployment, Policy(min_ndcg=least)
        yield OFF, replace(self.deployment, provider_fairness="off"), None
