"""Whether a policy gives away most of what sorting gains over a shuffle, and what would help.

nDCG by the scores cannot tell: where they lie close together, a shuffle has a high one too.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from msgspec.structs import asdict, replace

from stream_ranker import expohedron
from stream_ranker.engine import Candidates, Goal, Policy, choose_goal
from stream_ranker.messages.errors import quoted
from stream_ranker.messages.policy import TRADE_OFFS
from stream_ranker.metrics.gain import WIDESPREAD, is_low

from .query import with_defaults
from .summary import weights_of

_NO_GAIN = 1e-9  # in nDCG: the scores are equal but for rounding
_TRIED = 200  # queries on which each cure is tried
_UNCURED = 0.1  # the share of them that it may leave as they are
_FLOORS = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)


@dataclass(frozen=True, slots=True)
class Finding:
    level: str
    problem: str
    cure: str

    def __str__(self) -> str:
        return f"{self.level}: {self.problem} {self.cure}"


def gain_kept(ndcg: float, shuffle_ndcg: float) -> float | None:
    """(policy − shuffle) / (sorting − shuffle), or None where sorting gains nothing."""
    return (ndcg - shuffle_ndcg) / (1 - shuffle_ndcg) if shuffle_ndcg < 1 - _NO_GAIN else None


def beside_shuffle(goal: Goal) -> tuple[float, float]:
    """The nDCG of a goal's point, and that of a shuffle."""
    if not len(goal.point):
        return 1.0, 1.0
    planned, shuffled = (
        min(expohedron.ndcg(point, goal.relevance, goal.exposure), 1.0)
        for point in (goal.point, np.full_like(goal.point, goal.exposure.mean()))
    )
    return planned, shuffled


class GainCheck:
    """Takes a file's queries one at a time. A cure is named only if it works when it is tried.

    With `tilted`, a provider ledger may spend all that min_ndcg allows, and cures count on that.
    """

    def __init__(self, policy: Policy, tilted: bool = False) -> None:
        self._policy, self._tilted = policy, tilted
        self._queries = self._low = 0
        self._weight = self._low_weight = 0.0
        self._sums = np.zeros(2)
        self._examples: dict[str, tuple[Candidates, float]] = {}

    def add(self, query_id: str, candidates: Candidates, goal: Goal, weight: float) -> None:
        if not (candidates.ids and weight):
            return
        self._queries += 1
        self._weight += weight
        measured = beside_shuffle(goal)
        if is_low(gain_kept(*measured)):
            self._low += 1
            self._low_weight += weight
            self._sums += weight * np.array(measured)
            if len(self._examples) < _TRIED:
                self._examples[query_id] = candidates, weight

    def finding(self) -> Finding | None:
        if not self._low:
            return None
        ndcg, shuffle = (self._sums / self._low_weight).tolist()
        example = quoted(next(iter(self._examples)))
        where = f"query {example}"
        if self._low == self._queries > 1:
            where = f"all {self._low:,} queries"
        elif self._low > 1:
            where = f"{self._low:,} of {self._queries:,} queries, such as {example},"
        problem = (
            f"On {where} this policy keeps less than half of what sorting gains over a shuffle: "
            f"{gain_kept(ndcg, shuffle) or 0:z.0%}. Its nDCG there is {ndcg:.3f}, and a "
            f"shuffle's is {shuffle:.3f}."
        )
        widespread = max(self._low / self._queries, self._low_weight / self._weight) >= WIDESPREAD
        return Finding("Warning" if widespread else "Note", problem, self._cure())

    def _cure(self) -> str:
        cures = dict(self._cures())
        advice = f"To keep more, use {' or '.join(cures.values())}."
        overridden = {
            "min_ndcg" if name in TRADE_OFFS else name
            for candidates, _ in self._examples.values()
            for name, value in asdict(candidates.policy or Policy()).items()
            if value not in (None, getattr(self._policy, name))
        }
        if overridden & cures.keys():
            advice += " A query's own policy overrides the flags, so change it there."
        return advice

    def _cures(self) -> Iterator[tuple[str, str]]:
        """Each setting that helps, with its advice. The last always does."""
        policies = [self._policy.overridden_by(c.policy) for c, _ in self._examples.values()]
        # `reverse` spreads scores already, and `minmax` in its place would turn them round.
        spreadable = all(policy.score_transform != "reverse" for policy in policies)
        if spreadable and (kept := self._kept_with(Policy(score_transform="minmax"))):
            yield "score_transform", f"--score-transform minmax (keeps {kept:.0%})"
        unpaged = all(policy.depth in (None, "all") for policy in policies)
        if unpaged and (kept := self._kept_with(Policy(depth=10))):
            yield "depth", f"your page size as --depth (10 keeps {kept:.0%})"
        for floor in _FLOORS:
            if kept := self._kept_with(Policy(min_ndcg=floor)):
                yield "min_ndcg", f"--min-ndcg {floor:g} (keeps {kept:.0%})"
                return
        yield "min_ndcg", "--min-ndcg 1"

    def _kept_with(self, change: Policy) -> float | None:
        """The gain that the examples keep after a change, if it cures nearly all of them."""
        measured, weights = [], []
        for candidates, weight in self._examples.values():
            policy = self._policy.overridden_by(candidates.policy).overridden_by(change)
            ndcg, shuffle = beside_shuffle(choose_goal(replace(candidates, policy=None), policy))
            floor = with_defaults(policy).min_ndcg if self._tilted else None
            measured.append((ndcg if floor is None else floor, shuffle))
            weights.append(weight)
        if np.average([is_low(gain_kept(*pair)) for pair in measured], weights=weights) > _UNCURED:
            return None
        return gain_kept(*np.average(measured, axis=0, weights=weights).tolist())


def check_gain(
    queries: Mapping[str, Candidates],
    policy: Policy,
    frequencies: Mapping[str, float] | None = None,
) -> Finding | None:
    check, weights = GainCheck(policy), weights_of(queries, frequencies or {})
    for query_id, candidates in queries.items():
        check.add(query_id, candidates, choose_goal(candidates, policy), weights[query_id])
    return check.finding()
