import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stream_ranker.expohedron import dcg, is_majorized, ndcg, project, unfairness
from stream_ranker.expohedron.sorting import descending
from tests.expohedron import oracle
from tests.expohedron.cases import EXPOSURE, queries, seeded, vectors


@pytest.mark.parametrize(
    ("point", "inside"),
    [
        ([2, 2, 2], True),
        ([1, 3, 2], True),
        ([1, 3 + 1e-10, 2 - 1e-10], True),
        ([1, 3 + 1e-8, 2 - 1e-8], False),
        ([2.6, 2.6, 0.8], False),
        ([2, 2, 1.9], False),
        ([2, 2, 2.1], False),
        ([1e308, -1e308, 1e308], False),
    ],
)
def test_majorization(point, inside):
    assert is_majorized(point, [3, 2, 1]) is inside


def test_the_tolerance_can_be_widened():
    assert is_majorized([2, 2, 2.1], [3, 2, 1], tolerance=0.05)


@pytest.mark.parametrize("model", EXPOSURE)
def test_projection_matches_a_qp(model):
    exposure, vector = EXPOSURE[model](12), np.random.default_rng(1).normal(0, 0.5, 12)
    expected = oracle.solve_qp(np.zeros(12), vector, exposure, alpha=0)
    assert_allclose(project(vector, exposure), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("model", EXPOSURE)
@pytest.mark.parametrize("spread", [1e-3, 0.3, 100])
def test_projection_of_2000_items_matches_scipy(model, spread):
    exposure, vector = EXPOSURE[model](2000), np.random.default_rng(2).normal(0, spread, 2000)
    expected = oracle.project_by_scipy(vector, exposure)
    assert_allclose(project(vector, exposure), expected, rtol=0, atol=1e-10)


@seeded
@given(queries(), st.data())
def test_projection_is_feasible_and_optimal(query, data):
    _, exposure = query
    vector = data.draw(vectors(len(exposure), -3, 3))
    point = project(vector, exposure)
    assert oracle.breach(point, exposure) < 1e-12
    assert oracle.optimality_gap(point, vector, exposure) < 1e-12


def test_huge_vectors_project_exactly():
    assert project([1e308, -1e308, 1e308, 0], [4, 3, 2, 1]).tolist() == [3.5, 1, 3.5, 2]


@pytest.mark.parametrize("n", [0, 1, 31, 32, 33, 64, 65, 1000])
@pytest.mark.parametrize("distinct", [3, 10**6])
def test_the_sort_is_stable(n, distinct):
    values = np.random.default_rng(n).integers(0, distinct, n).astype(float)
    assert descending(values).tolist() == np.argsort(-values, kind="stable").tolist()


@pytest.mark.parametrize("scale", [5e-324, 1, 8e307])
def test_ndcg(scale):
    assert ndcg([3, 1, 2], np.array([1, 2, 0]) * scale, [3, 2, 1]) == pytest.approx(5 / 8)


def test_every_ranking_is_ideal_when_nothing_is_relevant():
    assert ndcg(dcg(3)[::-1], [0, 0, 0], dcg(3)) == 1


def test_unfairness_is_normalized_by_the_exposure_of_a_ranking():
    assert unfairness([3, 2, 1], [2, 2, 2], [3, 2, 1]) == pytest.approx(2**0.5 / 6)
