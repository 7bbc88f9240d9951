import numpy as np
import pytest
from numpy.testing import assert_allclose

from stream_ranker.expohedron import dcg, measured, rbp


def test_dcg_starts_at_one():
    assert_allclose(dcg(7)[[0, 2, 6]], [1, 1 / 2, 1 / 3])


def test_rbp_is_geometric():
    assert_allclose(rbp(3, 0.8), [0.2, 0.16, 0.128])


@pytest.mark.parametrize("persistence", [1e-300, 0.5, 1 - 1e-16])
def test_rbp_never_rises(persistence):
    exposure = rbp(2000, persistence)
    assert exposure[0] > 0
    assert (np.diff(exposure) <= 0).all()


def test_measured_weights_are_padded_or_cut():
    assert measured([1, 0.6], 4).tolist() == [1, 0.6, 0, 0]
    assert measured([1, 0.6, 0.4], 2).tolist() == [1, 0.6]


@pytest.mark.parametrize(
    "model", [dcg, lambda n, depth: rbp(n, 0.5, depth), lambda *size: measured([4, 3, 2, 1], *size)]
)
def test_depth(model):
    assert model(4, 2).tolist() == [*model(4, None)[:2], 0, 0]
    assert model(4, 10**30).tolist() == model(4, None).tolist()
    assert model(0, 3).shape == (0,)
