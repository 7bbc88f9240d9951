"""Table 1: the time to plan the fairness endpoint and produce T rankings, by each method."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.tables import print_table
from stream_ranker import expohedron

from . import harness, matrices, printed, serving
from .harness import Floats, Rankings

HORIZONS = (1000, 10_000)
GAIN = 10.0

Method = Callable[[Floats, Floats, int], Rankings]


def ours(relevance: Floats, exposure: Floats, count: int) -> Rankings:
    return serving.balanced(serving.plan(relevance, exposure), count)


def as_printed(relevance: Floats, exposure: Floats, count: int) -> Rankings:
    mix = printed.decompose(printed.target(relevance, exposure), exposure)
    return mix.rankings[printed.balanced_word(mix.weights, count)]


def by_lp(relevance: Floats, exposure: Floats, count: int) -> Rankings:
    matrix = matrices.linear_program(relevance, printed.target(relevance, exposure), exposure)
    return serving.sampled(matrices.birkhoff(matrix), count, np.random.default_rng(0))


def by_controller(relevance: Floats, exposure: Floats, count: int) -> Rankings:
    return serving.controller(relevance, printed.target(relevance, exposure), exposure, GAIN, count)


def by_compiled_controller(relevance: Floats, exposure: Floats, count: int) -> Rankings:
    target = expohedron.meritocratic_target(relevance, exposure)
    return serving.compiled_controller(relevance, target, exposure, GAIN, count)


def by_plackett_luce(relevance: Floats, exposure: Floats, count: int) -> Rankings:
    return serving.plackett_luce(relevance, 1.0, count, np.random.default_rng(0))


METHODS: dict[str, Method] = {
    "stream-ranker": ours,
    "printed algorithms": as_printed,
    "LP + BvN + sampling": by_lp,
    "controller": by_controller,
    "controller, compiled": by_compiled_controller,
    "Plackett-Luce": by_plackett_luce,
}


def time_methods(relevance: Floats, count: int) -> dict[str, float]:
    exposure = expohedron.dcg(len(relevance))
    target = expohedron.meritocratic_target(relevance, exposure)
    peers = {name: partial(method, relevance, exposure, count) for name, method in METHODS.items()}
    solve = partial(matrices.quadratic_program, relevance, target, exposure, 0.5)
    return harness.race(peers | {"QP, one point and no rankings": solve})


def main() -> None:
    options = harness.start(__doc__, queries=15, files=True, plot=False)
    by_compiled_controller(np.ones(2), expohedron.dcg(2), 1)
    columns = {}
    for data, queries in options.data.items():
        for count in HORIZONS:
            times = harness.stack(time_methods(relevance, count) for relevance in queries)
            columns[f"{data}, T = {count:,}"] = {name: 1e3 * t.mean() for name, t in times.items()}
    rows = harness.stack(columns.values())
    print_table(["mean ms", *columns], ([name, *row] for name, row in rows.items()))


if __name__ == "__main__":
    main()
