"""The audit's attention and cost beside the truth, with visitors who fit its model or stop."""

import argparse
from collections import defaultdict

import numpy as np

from benchmarks.tables import print_table
from stream_ranker.audit.visitors import CURVES, Visitors

from . import shop


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=40_000)
    parser.add_argument("--runs", type=int, default=2, help="each has its own shop and visitors")
    parser.add_argument("--curves", nargs="+", choices=CURVES, default=list(CURVES))
    parser.add_argument(
        "--stop", type=float, nargs="+", default=[0], help="chances of leaving after a click"
    )
    options = parser.parse_args()

    results = defaultdict(list)
    for workload in shop.WORKLOADS:
        for run in range(options.runs):
            pages = shop.serve(workload, options.impressions, seed=run)
            for curve in options.curves:
                for stop in options.stop:
                    key = (workload, curve, f"{stop:g}")
                    visitors = Visitors(
                        CURVES[curve], stop=stop, seed=sum(map(len, results.values()))
                    )
                    results[key].append(_measure(pages, visitors))
    header = (
        *("workload", "curve", "stop", "worst error of attention", "true cost", "mean error"),
        *("worst error", "interval's width", "covers", "stopping noticed"),
    )
    print_table(header, ((*key, *_summary(np.array(runs))) for key, runs in results.items()))


def _measure(pages: list[shop.Page], visitors: Visitors) -> tuple[float, ...]:
    found, truth = shop.audited(pages, visitors), shop.true_cost(pages, visitors)
    profile, cost = found.profiles[0], found.click_cost
    if cost is None:
        raise SystemExit(f"The audit gives no figure: {profile.unmeasured}")
    attention = np.abs(np.array(profile.attention, float) - visitors.attention).max()
    covers = cost.low <= truth <= cost.high
    return (
        attention,
        truth,
        cost.estimate - truth,
        cost.high - cost.low,
        covers,
        profile.visitors_stop,
    )


def _summary(runs: np.ndarray) -> tuple[str, ...]:
    attention, truth, error, width, covers, noticed = runs.T
    figures = (attention.max(), truth.mean(), error.mean(), np.abs(error).max(), width.mean())
    counts = (f"{column.sum():.0f} of {len(runs)}" for column in (covers, noticed))
    return (*(f"{figure:.3f}" for figure in figures), *counts)


if __name__ == "__main__":
    main()
