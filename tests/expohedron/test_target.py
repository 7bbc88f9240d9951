import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from stream_ranker.expohedron import dcg, demographic_target, meritocratic_target
from tests.expohedron.cases import queries, seeded
from tests.expohedron.oracle import breach


def test_a_reachable_target_is_proportional_to_merit():
    merit = np.array([0.55, 0.65, 0.6])
    assert_allclose(meritocratic_target(merit, dcg(3)), merit / merit.sum() * dcg(3).sum())


def test_an_unreachable_target_moves_to_the_boundary():
    assert_allclose(meritocratic_target([0, 1, 0], [3, 2, 1]), [1.5, 3, 1.5])


def test_no_merit_means_equal_shares():
    assert meritocratic_target([0, 0, 0], [2, 1, 0]).tolist() == [1, 1, 1]
    assert demographic_target([2, 1, 0]).tolist() == [1, 1, 1]


@pytest.mark.parametrize("scale", [5e-324, 1e-300, 4e307])
def test_the_scale_of_merit_does_not_matter(scale):
    merit = np.array([4.0, 3, 4, 2])
    assert_allclose(meritocratic_target(merit * scale, dcg(4)), meritocratic_target(merit, dcg(4)))


@seeded
@given(queries())
def test_the_shift_is_the_least_that_bisection_finds(query):
    merit, exposure = query
    uniform = np.full(len(merit), exposure.mean())
    wanted = merit / merit.sum() * exposure.sum() if merit.any() else uniform
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        if breach(wanted + middle * (uniform - wanted), exposure) < 1e-14:
            high = middle
        else:
            low = middle
    target = meritocratic_target(merit, exposure)
    assert_allclose(target, wanted + high * (uniform - wanted), rtol=0, atol=1e-9)
