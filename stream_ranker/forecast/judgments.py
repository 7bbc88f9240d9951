"""Scoring a plan against labels, as trec_eval would score the pages that it serves."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_ranker.engine import (
    Candidates,
    InvalidMessage,
    Limits,
    Policy,
    choose_goal,
    relevance_and_merit,
)
from stream_ranker.expohedron.arrays import Vector
from stream_ranker.files import Options, read_file
from stream_ranker.files.relevance import Source
from stream_ranker.messages.errors import quoted
from stream_ranker.messages.policy import ScoreTransform

Labels = Mapping[str, float]

_TRANSFORMS: tuple[ScoreTransform, ...] = ("none", "minmax", "sigmoid", "softmax", "clip")


@dataclass(frozen=True, slots=True)
class Judged:
    """The expected nDCG by the labels, and the share of exposure for items that have none."""

    ndcg: float
    unjudged: float


def read_judgments(source: Source, limits: Limits, options: Options) -> dict[str, Labels]:
    """Each query's labels, from a relevance file of any format. A negative label counts as 0."""
    # Labels are never planned, and a pool of them is often larger than any list of candidates.
    limits = dataclasses.replace(limits, max_items=sys.maxsize)
    # An unrated row is simply unjudged, and the columns and sheet named are those of the scores.
    options = dataclasses.replace(
        options,
        skip_unscored=True,
        columns={},
        sheet=None,
        strict_fields=False,
        provider_fairness="off",
    )
    queries = read_file(source, Policy(score_transform="clip"), limits, options).queries
    return {
        query_id: dict(zip(found.ids, found.score_vector().clip(min=0).tolist(), strict=True))
        for query_id, found in queries.items()
        if found.ids
    }


def mismatch(judgments: Mapping[str, Labels], queries: Mapping[str, Candidates]) -> str | None:
    """Why these labels say nothing about these queries, if they do not."""
    shared = [query_id for query_id in queries if query_id in judgments and queries[query_id].ids]
    if not shared:
        theirs, ours = (quoted(next(iter(found), "")) for found in (judgments, queries))
        return f"no query in common: its first is {theirs}, and FILE's is {ours}"
    if all(judgments[query_id].keys().isdisjoint(queries[query_id].ids) for query_id in shared):
        theirs, ours = quoted(min(judgments[shared[0]])), quoted(queries[shared[0]].ids[0])
        return (
            f"no item in common: query {quoted(shared[0])} has {theirs} in it, and {ours} in FILE"
        )
    return None


def judge(
    points: Mapping[str, Vector], ids: Sequence[str], labels: Labels, policy: Policy
) -> dict[str, Judged]:
    """nDCG is linear in exposure, so that of a point is the exact mean over its pages.

    The gain is the label. The ideal page is made of all labelled items, candidates or not.
    """
    best = np.sort(np.fromiter(labels.values(), float))[::-1]
    scale = best[0] or 1.0
    # In a grid, the best places may lie beyond the count of the labels.
    weights = np.sort(policy.exposure_per_rank(max(len(best), len(ids))))[::-1]
    ideal = float(best / scale @ weights[: len(best)])
    gains = np.array([labels.get(item, 0.0) for item in ids]) / scale
    unjudged = np.array([item not in labels for item in ids])
    return {
        name: Judged(
            float(gains @ point) / ideal if ideal else 0.0,
            float(point[unjudged].sum() / point.sum()),
        )
        for name, point in points.items()
    }


def fitting_transforms(candidates: Candidates, policy: Policy) -> dict[str, Vector]:
    """The point of the query's whole `policy` under each transform that can rank its scores."""
    if policy.score_transform == "reverse":
        return {}  # all the others take higher for better
    points, bare = {}, replace(candidates, policy=None)
    for transform in _TRANSFORMS:
        try:
            relevance, _ = relevance_and_merit(bare.columns(), transform)
        except InvalidMessage:
            continue
        if relevance.any() or not candidates.score_vector().any():
            other = policy.overridden_by(Policy(score_transform=transform))
            points[f"with {transform}"] = choose_goal(bare, other).point
    return points
