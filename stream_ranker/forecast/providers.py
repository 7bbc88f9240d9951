"""What a policy would do to providers, whose exposure adds up over all queries."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from stream_ranker import expohedron
from stream_ranker.engine import Candidates, Goal, Policy, provider_targets
from stream_ranker.expohedron.arrays import Vector

from .judgments import Judged, Labels, judge
from .query import ALTERNATIVES, CHOSEN, SHUFFLE, SORTING, Forecast, with_defaults
from .summary import Means
from .traffic import Deployment, draw_traffic, serve

ONE_PARTITION, OFF = "on 1 partition", "providers off"
MOST_RUNS = len(ALTERNATIVES) + 3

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

    def __init__(
        self,
        queries: Mapping[str, Candidates],
        weights: Mapping[str, float],
        labels: Mapping[str, Labels],
        deployment: Deployment,
        impressions: int,
    ) -> None:
        self.deployment = deployment
        weights = {q: weight for q, weight in weights.items() if queries[q].ids}
        self.weighted = len(set(weights.values())) > 1
        self.traffic = draw_traffic(weights, impressions)
        self.asked = {
            q: Forecast(q, queries[q], deployment.policy, count, labels.get(q))
            for q, count in Counter(self.traffic).items()
        }
        self.unasked = len(weights) - len(self.asked)
        self.results: dict[str, Result] = {}
        self._delivered: dict[str, Vector] = {}  # by query: its items' mean exposure, as chosen

        owed: dict[str, float] = defaultdict(float)
        for forecast in self.asked.values():
            each = provider_targets(
                forecast.candidates, deployment.policy, deployment.provider_fairness
            )
            for provider, target in each.items():
                owed[provider] += forecast.weight * target
        self.ids = sorted(owed, key=lambda provider: (-owed[provider], provider))
        self._total = sum(owed.values()) or 1.0
        self.target = np.array([owed[provider] for provider in self.ids]) / self._total
        slot = {provider: number for number, provider in enumerate(self.ids)}
        self._slots = {
            query_id: np.array([slot[provider] for provider in providers])
            for query_id, forecast in self.asked.items()
            if (providers := forecast.candidates.providers)
        }

    def run(self) -> Iterator[int]:
        """Fill `results`, yielding the count of runs done. There are at most `MOST_RUNS`."""
        for done, (name, deployment, change) in enumerate(self._runs(), start=1):
            points, ndcgs = self._serve(deployment, change)
            worst = float(np.quantile(ndcgs, 0.01, method="inverted_cdf"))
            self.results[name] = self._measure(points, worst)
            if name == CHOSEN:
                self._delivered = points
            yield done
        for name, worst_ndcg in ((SORTING, 1.0), (SHUFFLE, None)):
            points = {query_id: forecast.points[name] for query_id, forecast in self.asked.items()}
            self.results[name] = self._measure(points, worst_ndcg)

    def as_served(self, forecast: Forecast) -> Goal:
        """The query's goal, at the point delivered if it was asked often enough to tell."""
        asked = self.asked.get(forecast.query_id)
        if asked and asked.weight >= _ENOUGH_PAGES:
            return replace(forecast.goal, point=self._delivered[forecast.query_id])
        return forecast.goal

    def _runs(self) -> Iterator[tuple[str, Deployment, Policy | None]]:
        deployment = self.deployment
        yield CHOSEN, deployment, None
        if deployment.partitions > 1:
            yield ONE_PARTITION, replace(deployment, partitions=1), None
        floors = {with_defaults(forecast.policy).min_ndcg for forecast in self.asked.values()}
        for name, least in ALTERNATIVES.items():
            if floors != {least}:
                yield name, deployment, Policy(min_ndcg=least)
        yield OFF, replace(deployment, provider_fairness="off"), None

    def _serve(
        self, deployment: Deployment, change: Policy | None
    ) -> tuple[dict[str, Vector], Vector]:
        """Each query's mean exposure per item, and the nDCG of every page."""
        queries, places = {}, {}
        for query_id, forecast in self.asked.items():
            own = (forecast.candidates.policy or Policy()).overridden_by(change)
            queries[query_id] = structs.replace(forecast.candidates, policy=own)
            places[query_id] = {item: place for place, item in enumerate(forecast.ids)}
        pages = {query_id: array("i") for query_id in queries}
        for query_id, page in zip(
            self.traffic, serve(queries, self.traffic, deployment), strict=True
        ):
            pages[query_id].extend(map(places[query_id].__getitem__, page))
        points, ndcgs = {}, []
        for query_id, rankings in pages.items():
            forecast = self.asked[query_id]
            count = int(forecast.weight)
            mix = expohedron.Mix(np.full(count, 1 / count), np.array(rankings).reshape(count, -1))
            exposure = np.tile(forecast.goal.exposure[: forecast.goal.page_size], count) / count
            points[query_id] = np.bincount(rankings, exposure, len(forecast.ids)).astype(np.float64)
            ndcgs.append(forecast.ndcg_per_ranking(mix))
        return points, np.concatenate(ndcgs)

    def _measure(self, points: Mapping[str, Vector], worst_ndcg: float | None) -> Result:
        shares, ndcg, judged = np.zeros(len(self.ids)), 0.0, Means(Judged)
        for query_id, point in points.items():
            forecast = self.asked[query_id]
            ndcg += forecast.weight * forecast.measures(point)[0] / len(self.traffic)
            if query_id in self._slots:
                np.add.at(shares, self._slots[query_id], forecast.weight * point / self._total)
            if forecast.labels:
                row = judge({CHOSEN: point}, forecast.ids, forecast.labels, forecast.policy)
                judged.add(row, forecast.weight)
        misallocation = float(abs(self.target - shares).sum() / 2)
        return Result(min(ndcg, 1.0), worst_ndcg, misallocation, judged.rows().get(CHOSEN), shares)
