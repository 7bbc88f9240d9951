"""Ways to produce `count` rankings, one a row: from a mix, or from a baseline that needs none."""

import numpy as np

from stream_ranker import expohedron
from stream_ranker.expohedron import Mix
from stream_ranker.expohedron.jit import kernel
from stream_ranker.expohedron.sorting import descending

from .harness import Floats, Rankings

# From barely fair to sorting by debt alone.
GAINS = (0.01, 0.1, 1.0, 10.0, 1000.0)


def pareto_point(relevance: Floats, exposure: Floats, min_ndcg: float = 0) -> Floats:
    """The library's point. By default it is the fairness endpoint, which is the target."""
    target = expohedron.meritocratic_target(relevance, exposure)
    return expohedron.pareto_front(relevance, target, exposure).at_min_ndcg(min_ndcg)


def plan(relevance: Floats, exposure: Floats, min_ndcg: float = 0) -> Mix:
    """One whole replan by the library: target, front, point and decomposition."""
    point = pareto_point(relevance, exposure, min_ndcg)
    return expohedron.decompose(point, relevance, exposure, length=np.count_nonzero(exposure))


def balanced(mix: Mix, count: int) -> Rankings:
    return mix.rankings[expohedron.balanced_word(mix.weights, 0, count)]


def sampled(mix: Mix, count: int, rng: np.random.Generator) -> Rankings:
    return mix.rankings[rng.choice(len(mix.weights), count, p=mix.weights)]


def plackett_luce(
    relevance: Floats, temperature: float, count: int, rng: np.random.Generator
) -> Rankings:
    """Draw without replacement with odds exp(relevance / temperature), all at once by Gumbel."""
    return np.argsort(-relevance / temperature - rng.gumbel(size=(count, len(relevance))))


def controller(
    relevance: Floats, point: Floats, exposure: Floats, gain: float, count: int
) -> Rankings:
    """Sort by relevance + gain × the exposure that an item is still owed of `point`."""
    scores, earned, paid = relevance.copy(), gain * point, gain * exposure
    rankings = np.empty((count, len(point)), np.int32)
    for position in range(count):
        scores += earned
        rankings[position] = ranking = (-scores).argsort()
        scores[ranking] -= paid
    return rankings


@kernel
def compiled_controller(
    relevance: Floats, point: Floats, exposure: Floats, gain: float, count: int
) -> Rankings:
    """`controller` under Numba with the library's sort, so that a race is not one of languages."""
    scores, rankings = relevance.copy(), np.empty((count, len(point)), np.int32)
    for position in range(count):
        for item in range(len(point)):
            scores[item] += gain * point[item]
        for rank, item in enumerate(descending(scores)):
            rankings[position, rank] = item
            scores[item] -= gain * exposure[rank]
    return rankings


def best_controller(relevance: Floats, point: Floats, exposure: Floats, count: int) -> Rankings:
    """The controller at whichever gain ends nearest to `point` on this very query."""
    runs = [controller(relevance, point, exposure, gain, count) for gain in GAINS]
    return min(runs, key=lambda rankings: drift(rankings, point, exposure)[-1])


def exposures(rankings: Rankings, exposure: Floats) -> Floats:
    """What each item gets from each ranking."""
    given = np.zeros((len(rankings), len(exposure)))
    np.put_along_axis(given, rankings, exposure[None, : rankings.shape[1]], axis=1)
    return given


def drift(rankings: Rankings, planned: Floats, exposure: Floats) -> Floats:
    """The drift after each ranking. `planned` is one point, or the point in force for each."""
    debt = np.cumsum(planned - exposures(rankings, exposure), axis=0)
    return np.linalg.norm(debt, axis=1) / exposure.sum() / np.arange(1, len(rankings) + 1)


def ndcgs(rankings: Rankings, relevance: Floats, exposure: Floats) -> Floats:
    """The nDCG of each ranking. `relevance` is one vector, or the one in force for each."""
    ideal = np.sort(relevance)[..., ::-1] @ exposure
    return (exposures(rankings, exposure) * relevance).sum(axis=1) / ideal
