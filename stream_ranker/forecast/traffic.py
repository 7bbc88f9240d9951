"""Running the real engine over made-up traffic, for what no single query's plan can foretell."""

import math
import sys
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from stream_ranker import expohedron
from stream_ranker.engine import (
    Candidates,
    Engine,
    Impression,
    InvalidMessage,
    Item,
    Limits,
    Policy,
    RelevanceUpdate,
)
from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.policy import ProviderFairness, Rulebook

from .judgments import Labels
from .query import Forecast, places_by_attention

Points = Mapping[str, Vector]  # by query: the mean exposure of each of its items

_ALREADY_CHECKED = Limits(max_items=sys.maxsize, max_id_bytes=sys.maxsize)
_BATCH = 1_000


@dataclass(frozen=True, slots=True)
class Deployment:
    """The workers' settings and rules. `policy` includes the rules' default."""

    policy: Policy
    provider_fairness: ProviderFairness = "off"
    minimum_shares: dict[str, float] = field(default_factory=dict)


class Traffic:
    """Seeded impressions of a file's queries. A forecast's weight is how often it is asked."""

    def __init__(
        self,
        queries: Mapping[str, Candidates],
        weights: Mapping[str, float],
        labels: Mapping[str, Labels],
        policy: Policy,
        impressions: int,
    ) -> None:
        weights = {q: weight for q, weight in weights.items() if queries[q].ids}
        self.weighted = len(set(weights.values())) > 1
        self.order = draw_traffic(weights, impressions) if weights else []
        self.asked = {
            q: Forecast(q, queries[q], policy, count, labels.get(q))
            for q, count in Counter(self.order).items()
        }
        self.unasked = len(weights) - len(self.asked)

    def run(self, deployment: Deployment, change: Policy | None = None) -> tuple[Points, Vector]:
        """What the pages delivered, and the nDCG of each. `change` overrides every policy."""
        queries, positions = {}, {}
        for query_id, forecast in self.asked.items():
            queries[query_id] = overridden(forecast.candidates, change)
            positions[query_id] = {item: at for at, item in enumerate(forecast.ids)}
        pages = {query_id: array("i") for query_id in queries}
        for query_id, page in zip(self.order, serve(queries, self.order, deployment), strict=True):
            pages[query_id].extend(map(positions[query_id].__getitem__, page))
        points, ndcgs = {}, []
        for query_id, rankings in pages.items():
            forecast = self.asked[query_id]
            count = int(forecast.weight)
            mix = expohedron.Mix(np.full(count, 1 / count), np.array(rankings).reshape(count, -1))
            exposure = np.tile(forecast.goal.exposure[: forecast.goal.page_size], count) / count
            points[query_id] = np.bincount(rankings, exposure, len(forecast.ids)).astype(np.float64)
            ndcgs.append(forecast.ndcg_per_ranking(mix))
        return points, np.concatenate(ndcgs)

    def planned(self, name: str) -> Points:
        """What plain sorting or a shuffle would deliver."""
        return {query_id: forecast.points[name] for query_id, forecast in self.asked.items()}

    def measures(self, points: Points) -> tuple[float, float]:
        """The nDCG and the unfairness among items, as means over the impressions."""
        each = [forecast.measures(points[query_id]) for query_id, forecast in self.asked.items()]
        weights = [forecast.weight for forecast in self.asked.values()]
        ndcg, unfairness = np.average(each, axis=0, weights=weights).tolist()
        return min(ndcg, 1.0), unfairness


def draw_traffic(weights: Mapping[str, float], impressions: int) -> list[str]:
    """Query ids in a seeded random order. Each comes as often as its weight says, within one."""
    random = np.random.default_rng(0)
    ids = sorted(weights)  # so that the order of a file's rows changes nothing
    random.shuffle(ids)
    edges = np.cumsum([weights[query_id] for query_id in ids])
    evenly = (np.arange(impressions) + 0.5) / impressions * edges[-1]
    return [ids[index] for index in random.permutation(edges.searchsorted(evenly, "right"))]


def overridden(candidates: Candidates, change: Policy | None) -> Candidates:
    """The query with these settings over its own."""
    if change is None:
        return candidates
    return replace(candidates, policy=(candidates.policy or Policy()).overridden_by(change))


def serve(
    queries: Mapping[str, Candidates], traffic: Sequence[str], deployment: Deployment
) -> Iterator[tuple[str, ...]]:
    """The page of each impression, from empty ledgers, with its best place first."""
    engine = Engine(
        deployment.policy,
        limits=_ALREADY_CHECKED,
        provider_fairness=deployment.provider_fairness,
        rules=Rulebook(minimum_shares=deployment.minimum_shares),
    )
    grids = {}
    for query_id, candidates in queries.items():
        engine.update(RelevanceUpdate(query_id, _items(candidates), policy=candidates.policy))
        policy = deployment.policy.overridden_by(candidates.policy)
        places = places_by_attention(policy, len(candidates.ids))
        if places != sorted(places):
            grids[query_id] = places
    for start in range(0, len(traffic), _BATCH):
        batch = [Impression(query_id, "") for query_id in traffic[start : start + _BATCH]]
        for answer in engine.rank_all(batch).rankings:
            if isinstance(answer, InvalidMessage):
                raise answer
            page, grid = answer.ranking, grids.get(answer.query_id)
            yield tuple(page[place] for place in grid) if grid else page


def _items(candidates: Candidates) -> list[Item]:
    count, merits = len(candidates.ids), candidates.merit_vector()
    return [
        Item(
            item,
            score,
            merit=None if math.isnan(merit) else merit,
            provider=provider or None,
            groups=groups or None,
        )
        for item, score, merit, provider, groups in zip(
            candidates.ids,
            candidates.score_vector().tolist(),
            [math.nan] * count if merits is None else merits.tolist(),
            candidates.providers or [""] * count,
            candidates.groups or [()] * count,
            strict=True,
        )
    ]
