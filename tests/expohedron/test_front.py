import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stream_ranker.expohedron import (
    dcg,
    demographic_target,
    meritocratic_target,
    ndcg,
    pareto_front,
    unfairness,
)
from tests.expohedron import oracle
from tests.expohedron.cases import EXPOSURE, RELEVANCE, queries, relevance_of, seeded


def close(actual, expected, tolerance=1e-9):
    assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("kind", ["uniform", "grades", "zeros", "equal", "near-ties", "skewed"])
@pytest.mark.parametrize("model", ["dcg", "dcg at 10", "rbp 0.5", "steps"])
@pytest.mark.parametrize(("n", "alpha"), [(1, 0.5), (2, 0.3), (5, 0.8), (13, 0.2), (20, 0.6)])
def test_points_match_a_qp_over_bistochastic_matrices(kind, model, n, alpha):
    relevance, exposure = relevance_of(kind, n), EXPOSURE[model](n)
    target = meritocratic_target(relevance, exposure)
    point = pareto_front(relevance, target, exposure).at_alpha(alpha)
    close(point, oracle.solve_qp(relevance, target, exposure, alpha), 1e-7)


@pytest.mark.parametrize("kind", RELEVANCE)
@pytest.mark.parametrize("model", EXPOSURE)
@pytest.mark.parametrize("n", [3, 100, 1000, 2000])
def test_large_fronts_solve_the_qp(kind, model, n):
    """Too large for a solver, so: SciPy's isotonic regression, and the optimality condition."""
    relevance, exposure = relevance_of(kind, n), EXPOSURE[model](n)
    target = meritocratic_target(relevance, exposure)
    front = pareto_front(relevance, target, exposure)
    for alpha in (0, 0.05, 0.6, 0.99):
        point, vector = front.at_alpha(alpha), target + alpha / (2 - 2 * alpha) * relevance
        close(point, oracle.project_by_scipy(vector, exposure))
        assert oracle.breach(point, exposure) < 1e-9
        assert oracle.optimality_gap(point, vector, exposure) < 1e-8
    for least in (0.95, 0.999, 1):
        point = front.at_min_ndcg(least)
        assert oracle.breach(point, exposure) < 1e-9
        close(ndcg(point, relevance, exposure), max(least, front.ndcg[0]))


@pytest.mark.parametrize("kind", ["near-ties", "near-tied clusters", "last bit"])
@pytest.mark.parametrize("model", ["dcg", "dcg at 10", "rbp 0.5"])
@pytest.mark.parametrize("alpha", [1 - 1e-4, 1 - 1e-7, 1 - 1e-10, 1 - 1e-15])
def test_1000_near_ties_match_exact_arithmetic(kind, model, alpha):
    relevance, exposure = relevance_of(kind, 1000), EXPOSURE[model](1000)
    target = meritocratic_target(relevance, exposure)
    point = pareto_front(relevance, target, exposure).at_alpha(alpha)
    close(point, oracle.project_exactly(target, alpha / (2 - 2 * alpha), relevance, exposure))


def test_a_gap_of_1e_9_still_decides_the_ideal_order():
    relevance = [0.5, 0.5 + 1e-9, 0.5 - 1e-9]
    front = pareto_front(relevance, demographic_target(dcg(3)), dcg(3))
    close(front.at_min_ndcg(1), dcg(3)[[1, 0, 2]])


def test_tied_items_share_exposure_at_ndcg_1():
    front = pareto_front([0.5, 1, 0.5], [2, 2, 2], [3, 2, 1])
    for point in (front.at_min_ndcg(1), front.at_alpha(1), front.at_max_unfairness(np.inf)):
        close(point, [1.5, 3, 1.5])


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.95])
def test_tied_items_may_differ_in_merit(alpha):
    relevance, exposure = np.array([0.5, 1, 0.5, 0.5, 0, 1]), dcg(6, 4)
    target = meritocratic_target([2, 9, 5, 3, 1, 6], exposure)
    point = pareto_front(relevance, target, exposure).at_alpha(alpha)
    close(point, oracle.solve_qp(relevance, target, exposure, alpha), 1e-7)


@pytest.mark.parametrize("scale", [1e-300, 1e308])
@pytest.mark.parametrize("height", [1e-100, 1e100])
def test_units_do_not_matter(scale, height):
    relevance, exposure = relevance_of("uniform", 30), dcg(30, 10)
    target = demographic_target(exposure)
    plain = pareto_front(relevance, target, exposure)
    scaled = pareto_front(relevance * scale, target * height, exposure * height)
    close(scaled.at_min_ndcg(0.9) / height, plain.at_min_ndcg(0.9))
    close(scaled.at_max_unfairness(0.1) / height, plain.at_max_unfairness(0.1))


@seeded
@given(queries(), st.booleans())
def test_breakpoints_are_the_measures_of_their_points(query, demographic):
    relevance, exposure = query
    target = meritocratic_target(relevance * (not demographic), exposure)
    front = pareto_front(relevance, target, exposure)
    assert 1 <= len(front.ndcg) == len(front.unfairness) <= len(relevance)
    assert (front.unfairness[0], front.ndcg[-1]) == (0, 1)
    assert (np.diff(front.ndcg) >= 0).all()
    assert (np.diff(front.unfairness) >= 0).all()
    for quality, distance in zip(front.ndcg, front.unfairness, strict=True):
        point = front.at_max_unfairness(distance)
        close(ndcg(point, relevance, exposure), quality)
        close(unfairness(point, target, exposure), distance)


@seeded
@given(queries(), st.floats(0, 1))
def test_each_rule_meets_its_bound_exactly(query, level):
    relevance, exposure = query
    target = meritocratic_target(relevance, exposure)
    front = pareto_front(relevance, target, exposure)
    useful, fair = front.at_min_ndcg(level), front.at_max_unfairness(level / 4)
    close(ndcg(useful, relevance, exposure), max(level, front.ndcg[0]))
    close(unfairness(fair, target, exposure), min(level / 4, front.unfairness[-1]))
    assert max(oracle.breach(useful, exposure), oracle.breach(fair, exposure)) < 1e-12


@pytest.mark.parametrize("alpha", [0.05, 0.4, 0.9])
def test_the_three_rules_walk_the_same_front(alpha):
    relevance, exposure = relevance_of("uniform", 40), dcg(40, 10)
    target = meritocratic_target(relevance, exposure)
    front = pareto_front(relevance, target, exposure)
    point = front.at_alpha(alpha)
    close(front.at_min_ndcg(ndcg(point, relevance, exposure)), point)
    close(front.at_max_unfairness(unfairness(point, target, exposure)), point)
