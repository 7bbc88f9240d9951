"""The four charts of a query, or of the mean across queries."""

import numpy as np

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.forecast.query import CHOSEN, SHUFFLE, SORTING, Outcome
from stream_ranker.forecast.text import distinct
from stream_ranker.report.markup import figure
from stream_ranker.report.svg import Axis, Plot, counting, decades, linear

from .curves import BINS, IMPRESSIONS, Curves

_ROUNDING = 1e-12


def charts(
    curves: Curves, drift: Vector, outcomes: dict[str, Outcome], drift_note: str = ""
) -> str:
    figures = (
        _front(curves.front, outcomes),
        shares_chart(
            "Exposure per item",
            curves.exposure,
            ("items, most relevant first", "exposure per impression"),
            "The target is each item's fair share.",
        ),
        _drift(drift, drift_note),
        _spread(curves.spread, outcomes[CHOSEN]),
    )
    return f'<div class="charts">{"".join(figures)}</div>'


def _front(front: Vector, outcomes: dict[str, Outcome]) -> str:
    points = {name: (outcomes[name].ndcg, outcomes[name].unfairness) for name in distinct(outcomes)}
    del points[SHUFFLE]
    note = "The least unfairness at each nDCG. Lower and further right is better."
    # Where many scores tie, sorting lies so far above the front that it would flatten it.
    highest, by_sorting = max(front[1].max(), 0.004), points[SORTING][1]
    off_scale = by_sorting > 1.5 * highest
    y = linear("unfairness", 0, 1.15 * highest if off_scale else max(highest, by_sorting))
    plot = Plot(linear("nDCG", min(front[0].min(), 0.995), 1), y)
    plot.line(front[0], front[1], "front")
    if by_sorting > y.high:
        plot.beyond(points.pop(SORTING)[0], "sorting", f"{SORTING}: {by_sorting:.4f}")
        note += " Plain sorting is off the scale."
    return trade_off("Pareto front", plot, points, note, {})


def trade_off(
    title: str, plot: Plot, points: dict[str, tuple[float, float]], note: str, keys: dict[str, str]
) -> str:
    """Marks named policies on a plot of some unfairness against nDCG. `keys` joins the legend."""
    labelled: list[tuple[float, float]] = []
    for name, kind in ((SORTING, "sorting"), (CHOSEN, "plan")):
        if name in points:
            plot.dot(*points[name], kind, name)
    for name, point in reversed(points.items()):
        if name not in (SORTING, CHOSEN):
            clear = all(plot.apart(point, other) for other in labelled)
            plot.dot(*point, "other", name, name.removeprefix("min_ndcg ") if clear else "")
            if clear:
                labelled.append(point)
    keys = {"dot plan": CHOSEN, "dot other": "other min_ndcg", "dot sorting": SORTING} | keys
    return figure(title, plot, keys, note)


def shares_chart(
    name: str, exposure: Vector, axes: tuple[str, str], note: str, style: str = "f"
) -> str:
    """`exposure` has three rows: the target, this policy, and plain sorting."""
    count, title = exposure.shape[1], axes[0]
    if count > 100:
        ticks = {10.0**k: f"{10**k:,}" for k in range(len(str(count)))}
        x = Axis(f"{title} (log scale)", 0.5, count + 0.5, ticks, logarithmic=True)
    else:
        x = counting(title, count)
    plot = Plot(x, linear(axes[1], 0, exposure.max(), style))
    edges = (np.arange(count + 1) + 0.5).tolist()
    target, planned, by_sorting = exposure.tolist()
    plot.steps(edges, planned, "plan", filled=True)
    plot.steps(edges, by_sorting, "sorting")
    plot.steps(edges, target, "target")
    keys = {"area plan": CHOSEN, "target": "target", "sorting": SORTING}
    return figure(name, plot, keys, note)


def _drift(drift: Vector, scope: str) -> str:
    balanced, sampled = drift
    if sampled[0] < _ROUNDING:
        plot = Plot(decades("impressions", 1, IMPRESSIONS[-1]), linear("drift", 0, 1))
        note = "Every impression gives the planned exposure, so nothing drifts."
    else:
        # A word can be exactly on plan, which a logarithmic axis shows at its foot.
        lowest = max(min(balanced.min(), sampled[-1]), sampled[-1] / 300)
        plot = Plot(
            decades("impressions", 1, IMPRESSIONS[-1]), decades("drift", lowest, drift.max())
        )
        at = int(np.searchsorted(IMPRESSIONS, 1000))
        reached = f"{balanced[at]:.2g}" if balanced[at] > _ROUNDING else "0"
        note = (
            f"Distance from the plan after {IMPRESSIONS[at]:,} impressions: {reached}, "
            f"against {sampled[at]:.2g} if rankings were drawn at random."
        )
    plot.line(IMPRESSIONS, sampled, "sampling")
    plot.line(IMPRESSIONS, balanced, "plan")
    keys = {"plan": "as served", "sampling": "sampling"}
    return figure("Drift over time", plot, keys, note + scope)


def _spread(spread: Vector, outcome: Outcome) -> str:
    x = linear("nDCG of the page", min(int(np.flatnonzero(spread)[0]) / BINS, 0.95), 1)
    width = next(w for w in (1, 2, 4, 10) if (1 - x.low) * BINS / w <= 30)
    shares = spread.reshape(-1, width).sum(axis=1)
    plot = Plot(x, linear("share of impressions", 0, shares.max(), "%"))
    for index in np.flatnonzero(shares).tolist():
        start, stop = index * width / BINS, (index + 1) * width / BINS
        plot.bar(start, stop, shares[index], f"{start:g} to {stop:g}: {shares[index]:.2%}")
    note = f"What single users get. Mean: {outcome.ndcg:.3f}. Worst 1%: {outcome.worst_ndcg:.3f}."
    return figure("nDCG per impression", plot, {"area plan": CHOSEN}, note)
