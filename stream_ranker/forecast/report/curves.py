"""The numbers behind the charts. They add up across queries, which gives the means."""

from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from msgspec.structs import replace

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.forecast.query import Forecast
from stream_ranker.forecast.traffic import Deployment, serve

IMPRESSIONS = np.unique(np.geomspace(1, 10_000, 49).round().astype(int))
BINS = 200  # of nDCG, from 0 to 1

# Values of min_ndcg, dense near 1, where the front is steep.
_SHARED_STEPS = 1 - np.linspace(1, 0, 81) ** 3


@dataclass(frozen=True, slots=True)
class Curves:
    front: Vector  # nDCG and unfairness, as min_ndcg rises
    exposure: Vector  # target, plan and sorting, by position in order of relevance
    spread: Vector  # the share of impressions in each bin of nDCG

    def plus(self, other: "Curves") -> "Curves":
        width = max(self.exposure.shape[1], other.exposure.shape[1])
        a, b = (
            np.pad(e, ((0, 0), (0, width - e.shape[1]))) for e in (self.exposure, other.exposure)
        )
        return Curves(self.front + other.front, a + b, self.spread + other.spread)

    def times(self, factor: float) -> "Curves":
        return Curves(*(c * factor for c in (self.front, self.exposure, self.spread)))


def curves_of(forecast: Forecast) -> Curves:
    """For a query that has items."""
    each = forecast.ndcg_per_ranking(forecast.mix)
    bins = np.minimum((each * BINS + 1e-9).astype(int), BINS - 1)
    return Curves(
        front=_front_at(forecast, _SHARED_STEPS),
        exposure=forecast.exposures()[:, forecast.order],
        spread=np.bincount(bins, forecast.mix.weights, BINS).astype(np.float64),
    )


def own_front(forecast: Forecast) -> Vector:
    """The front alone, drawn finely however short it is. It curves between its breakpoints."""
    lowest, _ = forecast.measures(forecast.goal.target)
    return _front_at(forecast, 1 - (1 - lowest) * np.linspace(1, 0, 41) ** 2)


def _front_at(forecast: Forecast, steps: Vector) -> Vector:
    front = forecast.goal.front
    assert front is not None
    return np.array([forecast.measures(front.at_min_ndcg(step)) for step in steps.clip(0, 1)]).T


def drift_of(forecast: Forecast) -> Vector:
    """After each count of IMPRESSIONS: the drift of a real engine's pages, and that of sampling."""
    goal, mix = forecast.goal, forecast.mix
    page, total = goal.exposure[: goal.page_size], goal.exposure.sum()
    traffic = [forecast.query_id] * IMPRESSIONS[-1]
    bare = replace(forecast.candidates, policy=None)  # `forecast.policy` has what counts of it
    pages = serve({traffic[0]: bare}, traffic, Deployment(forecast.policy))
    places = {item: place for place, item in enumerate(forecast.ids)}
    delivered, served = np.zeros(len(places)), []
    for start, stop in pairwise([0, *IMPRESSIONS.tolist()]):
        for ranking, count in Counter(islice(pages, stop - start)).items():
            delivered[[places[item] for item in ranking]] += count * page
        served.append(np.linalg.norm(delivered / stop - goal.point) / total)

    each = np.zeros((len(mix.weights), len(places)))
    np.put_along_axis(each, mix.rankings, page, axis=1)
    # Independent draws have this root mean square exactly, so no lucky seed flatters either side.
    sampled = np.sqrt(mix.weights @ (((each - goal.point) / total) ** 2).sum(axis=1) / IMPRESSIONS)
    return np.array([served, sampled])
