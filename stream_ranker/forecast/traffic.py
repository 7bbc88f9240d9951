"""Running the real engine over made-up traffic, for what no single query's plan can foretell."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from stream_ranker.engine import (
    Candidates,
    Engine,
    Impression,
    Item,
    Limits,
    PlanCache,
    Policy,
    RelevanceUpdate,
)
from stream_ranker.messages.policy import ProviderFairness

Page = tuple[str, ...]

_ALREADY_CHECKED = Limits(max_items=sys.maxsize, max_id_bytes=sys.maxsize)


@dataclass(frozen=True, slots=True)
class Deployment:
    """The workers' settings. `home` gives a query's partition, of so many."""

    policy: Policy
    provider_fairness: ProviderFairness = "off"
    partitions: int = 1
    home: Callable[[str, int], int] = lambda _query_id, _partitions: 0


def draw_traffic(weights: Mapping[str, float], impressions: int) -> list[str]:
    """Query ids in a seeded random order. Each comes as often as its weight says, within one."""
    random = np.random.default_rng(0)
    ids = sorted(weights)  # so that the order of a file's rows changes nothing
    random.shuffle(ids)
    edges = np.cumsum([weights[query_id] for query_id in ids])
    evenly = (np.arange(impressions) + 0.5) / impressions * edges[-1]
    return [ids[index] for index in random.permutation(edges.searchsorted(evenly, "right"))]


def serve(
    queries: Mapping[str, Candidates], traffic: Iterable[str], deployment: Deployment
) -> Iterator[Page]:
    """The page of each impression, from an engine for each partition, with empty ledgers."""
    cache, engines, owners = PlanCache(), dict[int, Engine](), {}
    for query_id, candidates in queries.items():
        if (home := deployment.home(query_id, deployment.partitions)) not in engines:
            engines[home] = Engine(
                deployment.policy,
                limits=_ALREADY_CHECKED,
                cache=cache,
                provider_fairness=deployment.provider_fairness,
            )
        engines[home].update(
            RelevanceUpdate(query_id, _items(candidates), policy=candidates.policy)
        )
        owners[query_id] = engines[home], Impression(query_id, "")
    for query_id in traffic:
        engine, impression = owners[query_id]
        yield engine.rank(impression).ranking


def _items(candidates: Candidates) -> list[Item]:
    count, merits = len(candidates.ids), candidates.merit_vector()
    return [
        Item(item, score, merit=None if math.isnan(merit) else merit, provider=provider or None)
        for item, score, merit, provider in zip(
            candidates.ids,
            candidates.score_vector().tolist(),
            [math.nan] * count if merits is None else merits.tolist(),
            candidates.providers or [""] * count,
            strict=True,
        )
    ]
