"""Figure 5: the trade-off between nDCG and unfairness that each method reaches."""

import numpy as np

from benchmarks.tables import print_table
from stream_ranker import expohedron

from . import harness, matrices, serving
from .harness import Floats, Rankings

IMPRESSIONS = 1000
ALPHAS = np.linspace(0, 1, 101) ** 2
QP_ALPHAS = ALPHAS[[10, 25, 40, 55, 70, 90]]
GAINS = (0, *np.geomspace(1e-4, 1, 9))
TEMPERATURES = np.geomspace(1e-3, 10, 13)
STYLES = {"stream-ranker": "-", "QP": "o", "controller": "x", "Plackett-Luce": "s--"}


def trade_offs(relevance: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """Per method and setting: unfairness, nDCG, and how far that nDCG is below the front."""
    exposure = expohedron.dcg(len(relevance))
    target = expohedron.meritocratic_target(relevance, exposure)
    front = expohedron.pareto_front(relevance, target, exposure)

    def delivered(rankings: Rankings) -> Floats:
        return serving.exposures(rankings, exposure).mean(axis=0)

    def measure(point: Floats) -> tuple[float, float, float]:
        unfairness = expohedron.unfairness(point, target, exposure)
        best = expohedron.ndcg(front.at_max_unfairness(unfairness), relevance, exposure)
        ndcg = expohedron.ndcg(point, relevance, exposure)
        return unfairness, ndcg, best - ndcg

    points = {
        "stream-ranker": [front.at_alpha(alpha) for alpha in ALPHAS],
        "QP": [
            matrices.quadratic_program(relevance, target, exposure, alpha) @ exposure
            for alpha in QP_ALPHAS
        ],
        "controller": [
            delivered(serving.controller(relevance, target, exposure, gain, IMPRESSIONS))
            for gain in GAINS
        ],
        "Plackett-Luce": [
            delivered(serving.plackett_luce(relevance, temperature, IMPRESSIONS, rng))
            for temperature in TEMPERATURES
        ],
    }
    return {name: np.array([measure(point) for point in found]) for name, found in points.items()}


def main() -> None:
    options = harness.start(__doc__, queries=15, files=True, plot=True)
    rng, rows = np.random.default_rng(0), []
    with harness.panels(options.plot, list(options.data), "mean unfairness", "mean nDCG") as row:
        for axes, (data, queries) in zip(row, options.data.items(), strict=True):
            results = harness.stack(trade_offs(relevance, rng) for relevance in queries)
            means = {name: found.mean(axis=0) for name, found in results.items()}
            for name, mean in means.items():
                axes.plot(mean[:, 0], mean[:, 1], STYLES[name], fillstyle="none", label=name)
            rows.append([data, *(abs(mean[:, 2]).max() for mean in means.values())])
    print_table(["mean nDCG lost to the front, at the worst setting", *STYLES], rows)


if __name__ == "__main__":
    main()
