import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stream_ranker.expohedron import (
    balanced_word,
    dcg,
    decompose,
    measured,
    meritocratic_target,
    pareto_front,
    project,
)
from tests.expohedron.cases import EXPOSURE, RELEVANCE, queries, relevance_of, seeded, vectors


def pareto_point(relevance, exposure, min_ndcg):
    target = meritocratic_target(relevance, exposure)
    return pareto_front(relevance, target, exposure).at_min_ndcg(min_ndcg)


def check(point, relevance, exposure, tolerance=1e-9, **options):
    """Decompose `point` and check everything that `decompose` promises."""
    mix = decompose(point, relevance, exposure, **options)
    n, length = len(point), options.get("length", len(point))
    assert 1 <= len(mix.weights) <= n
    assert (mix.weights > 0).all()
    assert mix.weights.sum() == pytest.approx(1, abs=1e-12)
    assert mix.rankings.shape == (len(mix.weights), length)
    assert mix.rankings.dtype == np.int32
    assert mix.rankings.flags.c_contiguous
    assert mix.rankings.min() >= 0
    assert np.diff(np.sort(mix.rankings)).all(), "an item is listed twice"

    delivered = np.zeros(n)
    for weight, ranking in zip(mix.weights, mix.rankings, strict=True):
        delivered[ranking] += weight * exposure[:length]
    assert_allclose(delivered, point, rtol=0, atol=tolerance)
    assert_allclose(mix.exposure(exposure), delivered, rtol=0, atol=1e-12)
    equal_ranks = np.diff(exposure[:length]) == 0
    assert (np.diff(relevance[mix.rankings])[:, equal_ranks] <= 0).all()
    return mix


@pytest.mark.parametrize("kind", RELEVANCE)
@pytest.mark.parametrize("model", EXPOSURE)
def test_small_pareto_points(kind, model):
    for n in (1, 2, 3, 11, 40, 150):
        relevance, exposure = relevance_of(kind, n), EXPOSURE[model](n)
        for min_ndcg in (0, 0.95, 1):
            for vertex in ("utility", "paper"):
                check(
                    pareto_point(relevance, exposure, min_ndcg), relevance, exposure, vertex=vertex
                )


@pytest.mark.parametrize("kind", ["uniform", "grades", "equal", "near-ties", "every magnitude"])
@pytest.mark.parametrize("model", ["dcg", "dcg at 10", "rbp 0.5", "rbp 0.99"])
@pytest.mark.parametrize(("n", "min_ndcg"), [(1000, 0.95), (2000, 0)])
def test_large_pareto_points(kind, model, n, min_ndcg):
    relevance, exposure = relevance_of(kind, n), EXPOSURE[model](n)
    point = pareto_point(relevance, exposure, min_ndcg)
    check(point, relevance, exposure, length=np.count_nonzero(exposure))


@seeded
@given(queries(), st.sampled_from(["utility", "paper"]), st.data())
def test_any_projected_point_and_page_length(query, vertex, data):
    relevance, exposure = query
    point = project(data.draw(vectors(len(exposure), -1, 2)), exposure)
    length = data.draw(st.integers(np.count_nonzero(exposure), len(exposure)))
    check(point, relevance, exposure, length=length, vertex=vertex)


@pytest.mark.parametrize("model", EXPOSURE)
@pytest.mark.parametrize("noise", [1e-16, 1e-13, 1e-11, 1e-9])
@pytest.mark.parametrize("min_ndcg", [0, 0.99, 1])
def test_a_point_off_by_rounding(model, noise, min_ndcg):
    relevance, exposure = relevance_of("uniform", 60), EXPOSURE[model](60)
    point = pareto_point(relevance, exposure, min_ndcg)
    point += np.random.default_rng(3).uniform(-noise, noise, 60) * exposure[0]
    check(point, relevance, exposure, tolerance=max(1e-9, 60 * noise))


@pytest.mark.parametrize("height", [1e-100, 1e100])
def test_the_unit_of_exposure_does_not_matter(height):
    relevance, exposure = relevance_of("uniform", 30), dcg(30, 10) * height
    point = pareto_point(relevance, exposure, 0.9)
    mix = decompose(point, relevance * 1e308, exposure)
    assert_allclose(mix.exposure(exposure), point, rtol=0, atol=1e-9 * height)


def test_a_vertex_is_one_ranking():
    mix = decompose([1, 3, 2], [0.9, 0.1, 0.5], [3, 2, 1])
    assert (mix.weights.tolist(), mix.rankings.tolist()) == ([1], [[1, 2, 0]])


def test_unseen_ranks_of_the_page_take_the_most_relevant_of_the_rest():
    mix = decompose([1, 0, 0, 0, 0], [0.3, 0.1, 0.2, 0.9, 0.5], measured([1], 5), length=3)
    assert mix.rankings.tolist() == [[0, 3, 4]]


def test_the_papers_rule_sorts_like_the_residual():
    relevance, exposure = relevance_of("uniform", 12), dcg(12)
    residual = pareto_point(relevance, exposure, 0)
    mix = check(residual, relevance, exposure, vertex="paper")
    for weight, ranking in zip(mix.weights, mix.rankings, strict=True):
        assert (np.diff(residual[ranking]) < 1e-12).all()
        residual[ranking] -= weight * exposure


@pytest.mark.parametrize("kind", ["uniform", "grades"])
def test_every_impression_gets_about_the_same_ndcg(kind):
    worst = {"utility": [], "paper": []}
    for seed in range(20):
        relevance, exposure = relevance_of(kind, 50, seed), dcg(50, 10)
        point, ideal = pareto_point(relevance, exposure, 0.95), np.sort(relevance)[::-1] @ exposure
        for vertex, found in worst.items():
            mix = decompose(point, relevance, exposure, vertex=vertex)
            served = mix.rankings[balanced_word(mix.weights, 0, 1000)]
            found.append(np.quantile(relevance[served] @ exposure / ideal, 0.01))
    assert np.mean(worst["utility"]) > 0.92
    assert np.mean(worst["paper"]) < 0.9


@pytest.mark.parametrize("min_ndcg", [0, 0.95])
def test_the_heaviest_ranking_alone_repays_debt(min_ndcg):
    """So a caller may replan before every impression, and always start the word afresh."""
    rng, exposure, debt = np.random.default_rng(4), dcg(30, 10), np.zeros(30)
    base = rng.random(30)
    for _ in range(2000):
        relevance = np.clip(base + rng.normal(0, 0.02, 30), 0, 1)
        point = pareto_point(relevance, exposure, min_ndcg)
        mix = decompose(project(point + debt / 8, exposure), relevance, exposure)
        debt += point
        debt[mix.rankings[balanced_word(mix.weights, 0, 1)[0]]] -= exposure
    assert np.linalg.norm(debt) / exposure.sum() < 1
