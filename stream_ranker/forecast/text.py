"""The tables of a forecast as text, so that the terminal and the report say the same."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from stream_ranker.engine import Policy
from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.errors import counted, printable
from stream_ranker.messages.policy import TRADE_OFFS
from stream_ranker.metrics.gain import is_low

from .gain import gain_kept
from .judgments import Judged
from .query import CHOSEN, PAGE_RULES, SHUFFLE, SORTING, TIES, Forecast, Outcome
from .summary import Summary

Cells = tuple[str, ...]

UNSEEN = 5e-5  # a difference that no table shows
WORTH_SAYING = 0.05  # the share of sorting's unfairness that ties must remove to make a headline

ITEM_HEADINGS = ("relevance", "target", "planned", "sorting", "item")
OUTCOME_HEADINGS = (
    "policy",
    "nDCG",
    "worst 1%",
    "gain kept",
    "unfairness",
    "vs sorting",
    "items shown",
)
JUDGED_HEADINGS = ("policy", "nDCG by labels", "vs sorting", "unjudged")


def item_rows(forecast: Forecast, most: int | None) -> list[Cells]:
    """For a query that has items: at most `most` of them, then the sums over the rest."""
    if most is not None and len(forecast.ids) == most + 1:
        most += 1
    as_score = score_formatter(forecast.scores)
    as_exposure = _formatter(float(forecast.goal.exposure[0]), 4)
    exposures = forecast.exposures()
    rows = [
        (
            as_score(forecast.scores[item]),
            *map(as_exposure, exposures[:, item]),
            printable(forecast.ids[item]),
        )
        for item in forecast.order[:most].tolist()
    ]
    if len(rest := forecast.order[len(rows) :]):
        sums = exposures[:, rest].sum(axis=1)
        rows.append(("", *map(as_exposure, sums), f"({len(rest):,} more items, summed)"))
    return rows


def distinct(outcomes: Mapping[str, Outcome]) -> list[str]:
    """The names, less the alternatives that come to the same as this policy or as sorting."""
    figures = {name: (outcome.ndcg, outcome.unfairness) for name, outcome in outcomes.items()}
    return [
        name
        for name in outcomes
        if name in (CHOSEN, SORTING, SHUFFLE)
        or min(math.dist(figures[name], figures[other]) for other in (CHOSEN, SORTING)) > UNSEEN
    ]


def outcome_rows(outcomes: Mapping[str, Outcome]) -> list[Cells]:
    return [(name, *outcome_cells(outcomes, name)) for name in distinct(outcomes)]


def outcome_cells(outcomes: Mapping[str, Outcome], name: str = CHOSEN) -> Cells:
    outcome = outcomes[name]
    removed = None if name == SORTING else outcome.unfairness_removed(outcomes[SORTING])
    return (
        f"{outcome.ndcg:.3f}",
        "-" if name == SHUFFLE else f"{outcome.worst_ndcg:.3f}",
        percent(gain_kept(outcome.ndcg, outcomes[SHUFFLE].ndcg)),
        f"{outcome.unfairness:.4f}",
        "-" if removed is None else f"{-removed:+z.0%}",
        f"{outcome.shown:,.1f}".removesuffix(".0"),
    )


def verdict(outcomes: Mapping[str, Outcome]) -> str:
    """The nDCG that a policy costs is credited only with what sharing ties does not give free."""
    chosen, sorting = outcomes[CHOSEN], outcomes[SORTING]
    removed, free = chosen.unfairness_removed(sorting), outcomes[TIES].unfairness_removed(sorting)
    if removed is None or free is None:
        return "Plain sorting already gives every item its target."
    cost = f"costs {1 - chosen.ndcg:z.1%} of its nDCG"
    if is_low(kept := gain_kept(chosen.ndcg, outcomes[SHUFFLE].ndcg)):
        cost += f", but keeps only {kept:z.0%} of its gain over a shuffle"
    if free < WORTH_SAYING:
        return f"This policy removes {removed:z.0%} of plain sorting's unfairness and {cost}."
    ties = f"Sharing ties removes {free:.0%} of plain sorting's unfairness for free"
    if chosen.ndcg > 1 - 1e-9:
        return f"{ties}, and that is all this policy does."
    return f"{ties}. This policy takes that to {removed:.0%} and {cost}."


def judged_rows(judged: Mapping[str, Judged], outcomes: Mapping[str, Outcome]) -> list[Cells]:
    """The policies of `outcome_rows`, and the transforms that make a difference."""
    shown, sorting = distinct(outcomes), judged[SORTING].ndcg
    return [
        (
            name,
            f"{row.ndcg:.3f}",
            f"{row.ndcg / sorting - 1:+z.1%}" if sorting and name != SORTING else "-",
            f"{row.unjudged:z.1%}",
        )
        for name, row in judged.items()
        if name in shown or (name not in outcomes and row != judged[CHOSEN])
    ]


def judged_scope(summary: Summary) -> str:
    missing = summary.outcomes.count - summary.judged.count
    left_out = f", leaving out {missing:,} with no labels" if missing else ""
    return counted(summary.judged.count, "query") + left_out


def judged_verdict(judged: Mapping[str, Judged]) -> str:
    chosen, sorting, shuffle = (judged[name].ndcg for name in (CHOSEN, SORTING, SHUFFLE))
    sentence = (
        f"By the labels, nDCG is {chosen:.3f}, against {sorting:.3f} for plain sorting "
        f"and {shuffle:.3f} for a shuffle."
    )
    if judged[TIES].ndcg < shuffle - 0.005:
        sentence += (
            " Sorting does worse than a shuffle, so check the direction of the scores: "
            "--score-transform reverse is for those where lower is better."
        )
    return sentence


def describe(policy: Policy) -> str:
    """The settings that a policy gives, such as "min_ndcg 0.9, depth 10"."""
    words = []
    keys = (*TRADE_OFFS, "depth", "exposure", "fairness", "score_transform", *PAGE_RULES, "profile")
    for name in keys:
        if (value := getattr(policy, name)) is not None:
            text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
            words.append(f"{name} {text if len(text) <= 60 else text[:57] + '...'}")
    return ", ".join(words)


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:z.0%}"


def score_formatter(scores: Vector) -> Callable[[float], str]:
    finite = scores[np.isfinite(scores)]
    whole = bool((finite == finite.round()).all())
    return _formatter(float(abs(finite).max(initial=0)), 0 if whole else 4)


def _formatter(largest: float, decimals: int) -> Callable[[float], str]:
    """One format for a column, so that its digits line up."""
    form = f"z.{decimals}f" if largest == 0 or 0.01 <= largest < 1e7 else ".3e"
    return lambda value: format(value, form)
