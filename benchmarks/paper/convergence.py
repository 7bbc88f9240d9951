"""Figure 6: unfairness against the number of rankings served, at the fairness endpoint."""

import numpy as np

from benchmarks.tables import print_table
from stream_ranker import expohedron

from . import harness, matrices, printed, serving
from .harness import Floats

IMPRESSIONS = 1000
TEMPERATURES = np.geomspace(0.03, 10, 25)


def unfairness_over_time(relevance: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """Each method's curve. The two heuristics get their best setting for this query."""
    exposure = expohedron.dcg(len(relevance))
    target = expohedron.meritocratic_target(relevance, exposure)
    ours, papers = serving.plan(relevance, exposure), printed.decompose(target, exposure)
    birkhoff = matrices.birkhoff(matrices.linear_program(relevance, target, exposure))
    served = {
        "stream-ranker": serving.balanced(ours, IMPRESSIONS),
        "printed algorithms": papers.rankings[printed.balanced_word(papers.weights, IMPRESSIONS)],
        "controller": serving.best_controller(relevance, target, exposure, IMPRESSIONS),
        "our mix, sampled": serving.sampled(ours, IMPRESSIONS, rng),
        "LP + BvN, sampled": serving.sampled(birkhoff, IMPRESSIONS, rng),
        "Plackett-Luce": min(
            (serving.plackett_luce(relevance, heat, IMPRESSIONS, rng) for heat in TEMPERATURES),
            key=lambda rankings: serving.drift(rankings, target, exposure)[-1],
        ),
    }
    return {name: serving.drift(rankings, target, exposure) for name, rankings in served.items()}


def main() -> None:
    options = harness.start(__doc__, queries=50, files=True, plot=True)
    rng, finals = np.random.default_rng(0), []
    impressions = np.arange(1, IMPRESSIONS + 1)
    with harness.panels(options.plot, list(options.data), "rankings", "mean unfairness") as row:
        for axes, queries in zip(row, options.data.values(), strict=True):
            curves = harness.stack(unfairness_over_time(relevance, rng) for relevance in queries)
            for name, curve in curves.items():
                axes.loglog(impressions, curve.mean(axis=0), label=name)
            finals.append({name: f"{curve[:, -1].mean():.1e}" for name, curve in curves.items()})
    print_table(
        [f"unfairness after {IMPRESSIONS:,} rankings", *options.data],
        ([name, *values] for name, values in harness.stack(finals).items()),
    )


if __name__ == "__main__":
    main()
