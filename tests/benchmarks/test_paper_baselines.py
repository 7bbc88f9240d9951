"""A comparison means something only if the baselines are right."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.paper import matrices, printed, serving
from stream_ranker import expohedron as ex


@pytest.fixture(params=[(2, None, 8), (12, None, 8), (40, None, 8), (25, 10, 8), (25, None, 1)])
def query(request):
    """Relevance, target and exposure. Rounding to one digit makes ties."""
    n, depth, digits = request.param
    relevance, exposure = np.random.default_rng(n).random(n).round(digits), ex.dcg(n, depth)
    return relevance, ex.meritocratic_target(relevance, exposure), exposure


def close(actual, expected, tolerance):
    assert_allclose(actual, expected, rtol=0, atol=tolerance)


def test_printed_target(query):
    relevance, target, exposure = query
    close(printed.target(relevance, exposure), target, 1e-12)


def test_printed_decomposition(query):
    _, target, exposure = query
    mix = printed.decompose(target, exposure)
    assert len(mix.weights) <= len(target)
    assert (mix.weights >= 0).all()
    close(mix.exposure(exposure), target, 1e-8)


def test_printed_front(query):
    relevance, target, exposure = query
    front = ex.pareto_front(relevance, target, exposure)
    points = printed.pareto_front(relevance, target, exposure)
    for point in points:
        close(point, front.at_max_unfairness(ex.unfairness(point, target, exposure)), 1e-7)
    assert ex.ndcg(points[-1], relevance, exposure) > 1 - 1e-6


def test_printed_word_starts_with_every_letter_unless_warmed():
    weights = np.array([0.9, 0.07, 0.03])
    assert printed.balanced_word(weights, 3, warm_up=0).tolist() == [0, 1, 2]
    close(np.bincount(printed.balanced_word(weights, 1000)), 1000 * weights, 2)


def test_lp_and_birkhoff_deliver_the_target(query):
    relevance, target, exposure = query
    mix = matrices.birkhoff(matrices.linear_program(relevance, target, exposure))
    close(mix.exposure(exposure), target, 1e-6)
    sampled = serving.sampled(mix, 20_000, np.random.default_rng(0))
    close(serving.exposures(sampled, exposure).mean(axis=0), target, 0.01)


def test_qp_finds_the_front(query):
    relevance, target, exposure = query
    point = matrices.quadratic_program(relevance, target, exposure, 0.4) @ exposure
    close(point, ex.pareto_front(relevance, target, exposure).at_alpha(0.4), 1e-4)


@pytest.mark.parametrize("controller", [serving.controller, serving.compiled_controller])
def test_a_controller_sorts_without_gain_and_converges_with_it(controller, query):
    relevance, target, exposure = query
    close(
        serving.ndcgs(controller(relevance, target, exposure, 0.0, 3), relevance, exposure),
        1,
        1e-12,
    )
    rankings = controller(relevance, target, exposure, 10.0, 1000)
    assert serving.drift(rankings, target, exposure)[-1] < 1e-3


def test_plackett_luce_draws_with_its_odds():
    odds = np.array([0.5, 0.3, 0.2])
    rankings = serving.plackett_luce(2 * np.log(odds), 2, 50_000, np.random.default_rng(0))
    close(np.bincount(rankings[:, 0]) / 50_000, odds, 0.01)
    close((rankings == [1, 0, 2]).all(axis=1).mean(), 0.3 * 0.5 / 0.7, 0.01)


def test_the_measures():
    rankings, exposure = np.array([[0, 1], [1, 0]]), np.array([3.0, 1.0])
    close(serving.drift(rankings, np.array([2.0, 2.0]), exposure), [2**0.5 / 4, 0], 1e-12)
    close(serving.ndcgs(rankings, np.array([1.0, 0.0]), exposure), [1, 1 / 3], 1e-12)
