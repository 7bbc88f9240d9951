"""What a policy makes of a set of items: their target, and the point chosen on the Pareto front."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stream_ranker import expohedron
from stream_ranker.engine.messages.items import Columns
from stream_ranker.engine.messages.scores import relevance_and_merit
from stream_ranker.engine.state.records import Candidates
from stream_ranker.expohedron import path
from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.expohedron.floor import gains, hold_floor
from stream_ranker.expohedron.jit import kernel
from stream_ranker.expohedron.sorting import descending
from stream_ranker.expohedron.target import by_merit
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.policy import DEFAULT_MIN_NDCG, DEFAULT_POLICY, Policy

# The rows of a goal's *terms*: one array, because each argument of a kernel costs a check.
# Its columns are the items from the most relevant down, and for EXPOSURE the ranks.
TARGET, POINT, GAIN, EXPOSURE, MERITED = range(5)

_MIN_NDCG, _ALPHA, _MAX_UNFAIRNESS = range(3)


class Rules:
    """A policy with its defaults filled in, in the form that the kernels take."""

    __slots__ = ("_exposure", "equal", "min_ndcg", "policy", "trade_off", "transform")

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.transform = policy.score_transform or "none"
        self.equal = policy.fairness == "demographic"
        self.min_ndcg: float | None = None
        if policy.alpha is not None:
            self.trade_off = (_ALPHA, float(policy.alpha))
        elif policy.max_unfairness is not None:
            self.trade_off = (_MAX_UNFAIRNESS, float(policy.max_unfairness))
        else:
            self.min_ndcg = float(DEFAULT_MIN_NDCG if policy.min_ndcg is None else policy.min_ndcg)
            self.trade_off = (_MIN_NDCG, self.min_ndcg)
        self._exposure = np.zeros(0)

    def exposure(self, count: int) -> Vector:
        """The exposure of each of `count` ranks. It is shared: do not write to it."""
        if count > len(self._exposure):
            self._exposure = self.policy.exposure_per_rank(count)
        return self._exposure[:count]

    def weigh(self, items: Columns, stored: Candidates | None) -> tuple[Vector, Vector]:
        """Relevance and merit. `stored` is where the items came from, if they are not fresh."""
        try:
            return relevance_and_merit(items, self.transform)
        except InvalidMessage:
            if stored is None:
                raise
        # These were accepted as a whole, and perhaps under another transform.
        relevance, merit = relevance_and_merit(stored.columns(), stored.accepted_with)
        places = {item_id: place for place, item_id in enumerate(stored.ids)}
        kept = [places[item_id] for item_id in items.ids]
        return relevance[kept], merit[kept]

    def terms(
        self, relevance: Vector, merit: Vector, exposure: Vector, *, with_point: bool = True
    ) -> tuple[Indices, Vector]:
        """The items' order by relevance, and the terms. Without a point, it is the target."""
        rule, value = self.trade_off if with_point else (_MIN_NDCG, 0.0)
        order, terms = np.empty(len(relevance), np.int64), np.zeros((5, len(relevance)))
        _lay_out(relevance, merit, exposure, self.equal, rule, value, order, terms)
        return order, terms


@lru_cache(maxsize=256)
def rules_of(worker: Policy, query: Policy | None, request: Policy | None) -> Rules:
    """Each policy overrides the one before it."""
    return Rules(worker.overridden_by(query).overridden_by(request))


@dataclass(frozen=True, slots=True)
class Goal:
    """Per item, in the order of the ids: relevance, fair exposure, and the exposure chosen.

    `exposure` is per rank. `front` is None for a query with no items.
    """

    relevance: Vector
    target: Vector
    point: Vector
    exposure: Vector
    page_size: int
    front: expohedron.Front | None


def choose_goal(candidates: Candidates, policy: Policy = DEFAULT_POLICY) -> Goal:
    """The Pareto point under `policy` and the query's own overrides."""
    rules, count = rules_of(policy, candidates.policy, None), len(candidates.ids)
    relevance, merit = rules.weigh(candidates.columns(), candidates)
    exposure = rules.exposure(count).copy()
    order, terms = rules.terms(relevance, merit, exposure)
    target, point = np.empty(count), np.empty(count)
    target[order], point[order] = terms[TARGET], terms[POINT]
    front = expohedron.pareto_front(relevance, target, exposure) if count else None
    return Goal(relevance, target, point, exposure, rules.policy.page_size(count), front)


@kernel
def _lay_out(
    relevance: Vector,
    merit: Vector,
    exposure: Vector,
    equal: bool,
    rule: int,
    value: float,
    order: Indices,
    terms: Vector,
) -> None:
    """Fill `order` and `terms`. The terms stay zero if there is no exposure to share."""
    n = len(relevance)
    ranked, merits = np.empty(n), np.empty(n)
    # Every later sort then finds its keys in order.
    for rank, item in enumerate(descending(relevance)):
        order[rank], ranked[rank], merits[rank] = item, relevance[item], merit[item]
    if n == 0 or exposure[0] == 0:
        return
    merited = by_merit(merits, exposure)
    point = target = by_merit(np.zeros(n), exposure) if equal else merited
    gain = gains(ranked, exposure)
    if rule != _MIN_NDCG:
        lined_up, items, scale, _, _ = path.line_up(ranked, target, exposure)
        splits, spreads = path.split_ranks(items)
        curve = path.breakpoints(items, splits, spreads)
        if rule == _ALPHA:
            pull = math.inf if value == 1 else value / (2 * (1 - value)) * scale
        else:
            pull = path.pull_for_unfairness(curve, value)
        point = path.point_at(items, lined_up, splits, min(pull, curve[0, -1]))
    elif value > 0:  # a few projections find the one point sooner than the whole front does
        point = hold_floor(target, gain, exposure, value)
    for rank in range(n):
        terms[TARGET, rank], terms[POINT, rank] = target[rank], point[rank]
        terms[GAIN, rank], terms[EXPOSURE, rank] = gain[rank], exposure[rank]
        terms[MERITED, rank] = merited[rank]
