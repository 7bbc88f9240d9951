"""Figure 4: the time that each part of each method takes as the number of items grows."""

import numpy as np

from benchmarks.tables import print_table
from stream_ranker import expohedron

from . import harness, matrices, printed
from .harness import Floats

SIZES = (2, 5, 10, 20, 35, 50, 75, 100)


def time_parts(relevance: Floats) -> dict[str, float]:
    """Seconds for each part of a plan at the fairness endpoint, and for the whole front."""
    exposure = expohedron.dcg(len(relevance))
    target = expohedron.meritocratic_target(relevance, exposure)
    matrix = matrices.linear_program(relevance, target, exposure)
    return harness.race(
        {
            "target": lambda: expohedron.meritocratic_target(relevance, exposure),
            "front": lambda: expohedron.pareto_front(relevance, target, exposure),
            "decomposition": lambda: expohedron.decompose(target, relevance, exposure),
            "printed target": lambda: printed.target(relevance, exposure),
            "printed front": lambda: printed.pareto_front(relevance, target, exposure),
            "printed decomposition": lambda: printed.decompose(target, exposure),
            "LP": lambda: matrices.linear_program(relevance, target, exposure),
            "BvN": lambda: matrices.birkhoff(matrix),
            "QP, one point": lambda: matrices.quadratic_program(relevance, target, exposure, 0.5),
        }
    )


def main() -> None:
    options = harness.start(__doc__, queries=20, files=False, plot=True)
    times = harness.stack(
        harness.stack(map(time_parts, harness.synthetic(options.queries, n))) for n in SIZES
    )
    print_table(
        ["mean ms", *(f"n = {n}" for n in SIZES)],
        ([name, *(1e3 * seconds.mean(axis=1))] for name, seconds in times.items()),
    )
    title = "Mean time, with the central 95% of queries"
    with harness.panels(options.plot, [title], "items", "CPU seconds") as (axes,):
        colours = ["C0", "C1", "C2", "C0", "C1", "C2", "C3", "C4", "C5"]
        for (name, seconds), colour in zip(times.items(), colours, strict=True):
            style = "--" if name.startswith("printed") else "-"
            axes.semilogy(SIZES, seconds.mean(axis=1), style, color=colour, label=name)
            band = np.quantile(seconds, [0.025, 0.975], axis=1)
            axes.fill_between(SIZES, *band, color=colour, alpha=0.15, linewidth=0)


if __name__ == "__main__":
    main()
