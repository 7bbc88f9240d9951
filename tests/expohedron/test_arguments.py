import numpy as np
import pytest

import stream_ranker.expohedron as ex

EXPOSURE, POINT, RELEVANCE = [3, 2, 1], [2, 2, 2], [0.9, 0.5, 0.1]


def front():
    return ex.pareto_front(RELEVANCE, POINT, EXPOSURE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ex.dcg(-1), "n must be at least 0"),
        (lambda: ex.dcg(2.5), "n must be a whole number"),
        (lambda: ex.dcg(3, 0), "depth must be at least 1"),
        (lambda: ex.rbp(3, 1), "persistence"),
        (lambda: ex.rbp(3, np.nan), "persistence"),
        (lambda: ex.measured([], 3), "at least one"),
        (lambda: ex.measured([1, 2], 3), "weights must not increase"),
        (lambda: ex.measured([1, -1], 3), "not negative, but holds -1"),
        (lambda: ex.measured([0, 0], 3), "must start between"),
        (lambda: ex.measured([1e308, 1e308], 3), "must start between"),
        (lambda: ex.demographic_target([1, np.nan]), "exposure must be finite"),
        (lambda: ex.meritocratic_target([1, np.inf, 0], EXPOSURE), "merit must be finite"),
        (lambda: ex.meritocratic_target([1, 2], EXPOSURE), "merit has 2 entries"),
        (lambda: ex.project([[1, 2, 3]], EXPOSURE), "one-dimensional"),
        (lambda: ex.project(["a", 2, 3], EXPOSURE), "vector must be a list of numbers"),
        (lambda: ex.project([np.nan, 2, 3], EXPOSURE), "vector must be finite"),
        (lambda: ex.is_majorized(POINT, EXPOSURE, -1), "tolerance"),
        (lambda: ex.ndcg(POINT, [1, -1, 0], EXPOSURE), "relevance must be finite and not neg"),
        (lambda: ex.unfairness(POINT, [1], EXPOSURE), "target has 1 entries"),
        (lambda: ex.pareto_front(RELEVANCE, [1, 2, 3], EXPOSURE), "more relevant item less"),
        (lambda: ex.pareto_front(RELEVANCE, [4, 1, 1], EXPOSURE), "reaches target"),
        (lambda: front().at_min_ndcg(1.1), "min_ndcg"),
        (lambda: front().at_alpha(np.nan), "alpha"),
        (lambda: front().at_max_unfairness(-1), "max_unfairness"),
        (lambda: ex.decompose([4, 1, 1], RELEVANCE, EXPOSURE), "reaches point"),
        (lambda: ex.decompose(POINT, RELEVANCE, EXPOSURE, length=2), "3 ranks have exposure"),
        (lambda: ex.decompose(POINT, RELEVANCE, EXPOSURE, length=4), "only 3 items"),
        (lambda: ex.decompose(POINT, RELEVANCE, EXPOSURE, vertex="best"), "vertex"),
        (lambda: ex.decompose(POINT, RELEVANCE, EXPOSURE).exposure([1, 1]), "more items"),
        (lambda: ex.balanced_word([], 0, 1), "positive number"),
        (lambda: ex.balanced_word([0, 0], 0, 1), "positive number"),
        (lambda: ex.balanced_word([1], -1, 1), "start"),
        (lambda: ex.letter_counts([1], 0.5), "position"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_no_items():
    exposure = ex.dcg(0)
    target = ex.meritocratic_target([], exposure)
    empty = ex.pareto_front([], target, exposure)
    point = ex.project(empty.at_min_ndcg(0.95), exposure)
    mix = ex.decompose(point, [], exposure)
    assert (empty.ndcg.tolist(), empty.unfairness.tolist()) == ([1], [0])
    assert (ex.ndcg(point, [], exposure), ex.unfairness(point, target, exposure)) == (1, 0)
    assert (mix.weights.tolist(), mix.rankings.tolist()) == ([1], [[]])
    assert mix.exposure(exposure).shape == (0,)


def test_arguments_are_left_alone_and_not_kept():
    relevance, target, exposure = (np.array(v, float) for v in (RELEVANCE, POINT, EXPOSURE))
    kept = ex.pareto_front(relevance, target, exposure)
    ex.decompose(target, relevance, exposure)
    assert [v.tolist() for v in (relevance, target, exposure)] == [RELEVANCE, POINT, EXPOSURE]
    relevance[:] = target[:] = exposure[:] = 0
    assert kept.at_alpha(1).tolist() == pytest.approx(EXPOSURE)
