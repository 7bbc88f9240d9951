"""What a policy would do to one query, beside what other policies would."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_ranker import expohedron
from stream_ranker.engine import Candidates, Goal, Policy, choose_goal
from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.policy import DEFAULT_MIN_NDCG

from .judgments import Judged, Labels, fitting_transforms, judge

CHOSEN, TIES, SORTING, SHUFFLE = "this policy", "sharing ties", "plain sorting", "shuffle"
ALTERNATIVES = {f"min_ndcg {least}": least for least in (0.9, 0.95, 0.99)} | {TIES: 1.0}

PAGE_RULES = ("max_per_provider", "min_page_ndcg")  # they bind single pages, which no plan has

_NEGLIGIBLE = 1e-12  # of one page's exposure: rounding, not a share


@dataclass(frozen=True, slots=True)
class Outcome:
    """`worst_ndcg` is what 99% of impressions reach. `shown` counts items with any exposure."""

    ndcg: float
    worst_ndcg: float
    unfairness: float
    shown: float

    def unfairness_removed(self, sorting: "Outcome") -> float | None:
        """The share of plain sorting's unfairness that is gone, if it had any."""
        if sorting.unfairness <= _NEGLIGIBLE:
            return None
        return 1 - self.unfairness / sorting.unfairness


class Forecast:
    """One query's plan. Vectors follow `ids`, and `order` lists the most relevant first.

    `weight` is the query's part in means across queries. Rankings go from the place that gets
    most attention down, which in a grid is not the order of the page.
    """

    def __init__(
        self,
        query_id: str,
        candidates: Candidates,
        policy: Policy,
        weight: float = 1.0,
        labels: Labels | None = None,
    ) -> None:
        self.query_id, self.candidates = query_id, candidates
        self.weight, self.labels = weight, labels
        self.ids = candidates.ids
        self.scores = candidates.score_vector()
        self.policy = without_page_rules(policy.overridden_by(candidates.policy))
        self.goal: Goal = choose_goal(replace(candidates, policy=None), self.policy)
        self.order = _sorted_order(candidates, policy)
        self.sorted_exposure = np.empty(len(self.ids))
        self.sorted_exposure[self.order] = self.goal.exposure

    @cached_property
    def mix(self) -> expohedron.Mix:
        return self._decompose(self.goal.point)

    @cached_property
    def points(self) -> dict[str, Vector]:
        """Each item's exposure under this policy, the alternatives, sorting and a shuffle."""
        goal = self.goal
        others = {
            name: goal.front.at_min_ndcg(least) if goal.front else goal.point
            for name, least in ALTERNATIVES.items()
        }
        equal = np.full(len(self.ids), goal.exposure.sum() / max(len(self.ids), 1))
        return {CHOSEN: goal.point, **others, SORTING: self.sorted_exposure, SHUFFLE: equal}

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """The measures of each of `points`."""
        outcomes = {}
        for name, point in self.points.items():
            ndcg, unfairness = self.measures(point)
            if name in (TIES, SORTING):
                worst = 1.0
            elif name == SHUFFLE:
                worst = math.nan  # it has n! pages, and no table shows this figure
            else:
                same = np.array_equal(point, self.goal.point)
                _, worst = self.page_at(0.01, self.mix if same else self._decompose(point))
            shown = np.count_nonzero(point > _NEGLIGIBLE * self.goal.exposure.sum())
            outcomes[name] = Outcome(ndcg, worst, unfairness, float(shown))
        return outcomes

    @cached_property
    def judged(self) -> dict[str, Judged]:
        """By the labels, if it has any: each of `points`, and each score transform that fits."""
        if not (self.labels and self.ids):
            return {}
        others = fitting_transforms(self.candidates, self.policy)
        return judge(
            {CHOSEN: self.goal.point} | others | self.points, self.ids, self.labels, self.policy
        )

    def measures(self, point: Vector) -> tuple[float, float]:
        """The nDCG and the unfairness of a point."""
        goal = self.goal
        if not self.ids:
            return 1.0, 0.0
        ndcg = expohedron.ndcg(point, goal.relevance, goal.exposure)
        return min(ndcg, 1.0), expohedron.unfairness(point, goal.target, goal.exposure)

    def ndcg_per_ranking(self, mix: expohedron.Mix) -> Vector:
        relevance, page = self.goal.relevance, self.goal.exposure[: self.goal.page_size]
        if not relevance.any():
            return np.ones(len(mix.weights))
        gain = relevance / relevance.max()
        ideal = float(gain[self.order[: len(page)]] @ page)
        each: Vector = gain[mix.rankings] @ page / ideal
        return each.clip(max=1.0)

    def page_at(self, quantile: float, mix: expohedron.Mix) -> tuple[list[int], float]:
        """The page that this share of impressions falls below, and its nDCG."""
        each = self.ndcg_per_ranking(mix)
        rising = np.argsort(each, kind="stable")
        chosen = rising[np.searchsorted(np.cumsum(mix.weights[rising]), quantile, side="right")]
        return self.arranged(mix.rankings[chosen].tolist()), float(each[chosen])

    def arranged(self, ranking: list[int]) -> list[int]:
        """A ranking in the order of the page's places."""
        page = ranking.copy()
        for item, place in zip(ranking, self._places, strict=False):
            page[place] = item
        return page

    def exposures(self) -> Vector:
        """Three rows: the target, the plan, and plain sorting."""
        return np.maximum([self.goal.target, self.goal.point, self.sorted_exposure], 0.0)

    def shrink(self) -> None:
        """Let go of the mix, which takes up to n² of memory. It is made again if it is needed."""
        vars(self).pop("mix", None)

    @cached_property
    def _places(self) -> list[int]:
        return places_by_attention(self.policy, len(self.ids))

    def _decompose(self, point: Vector) -> expohedron.Mix:
        goal = self.goal
        return expohedron.decompose(point, goal.relevance, goal.exposure, length=goal.page_size)


def with_defaults(policy: Policy) -> Policy:
    """The policy with every default spelled out."""
    defaults = Policy(
        exposure="dcg",
        depth="all",
        fairness="meritocratic",
        min_ndcg=DEFAULT_MIN_NDCG,
        score_transform="none",
    )
    return defaults.overridden_by(policy)


def is_small(queries: Mapping[str, Candidates]) -> bool:
    """Whether Python plans these sooner than the compiler would be done."""
    return sum(len(candidates.ids) ** 2 for candidates in queries.values()) <= 10_000


def without_page_rules(policy: Policy) -> Policy:
    return replace(policy, **dict.fromkeys(PAGE_RULES))


def places_by_attention(policy: Policy, count: int) -> list[int]:
    """The places of a page of `count` candidates, from the best. They count from 0."""
    weights = policy.exposure_per_rank(count)[: policy.page_size(count)]
    places: list[int] = np.argsort(-weights, kind="stable").tolist()
    return places


def _sorted_order(candidates: Candidates, policy: Policy) -> NDArray[np.intp]:
    """Plain sorting: by score, which tells apart what a transform has tied, and then by id."""
    scores = candidates.score_vector()
    lowest_first = policy.overridden_by(candidates.policy).score_transform == "reverse"
    key = np.where(np.isfinite(scores), scores if lowest_first else -scores, np.inf)
    return np.argsort(key, kind="stable")
