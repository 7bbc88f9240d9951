import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_ranker.expohedron import balanced_word, letter_counts
from tests.expohedron.cases import seeded

weight = st.floats(1e-12, 1) | st.sampled_from([0.1, 0.25, 0.5, 1.0])
mixes = st.lists(weight, min_size=1, max_size=30).map(lambda w: np.array(w) / sum(w))
positions = st.integers(0, 500) | st.integers(10**12, 10**15)


def test_the_word_is_algorithm_3_with_phases_that_start_at_half_a_stride():
    weights = np.random.default_rng(0).dirichlet(np.ones(25))
    phases, expected = 0.5 / weights, []
    for _ in range(3000):
        expected.append(phases.argmin())
        phases[expected[-1]] += 1 / weights[expected[-1]]
    word = balanced_word(weights, 0, 3000)
    assert word.dtype == np.int32
    assert word.tolist() == expected


def test_equal_weights_take_turns():
    assert balanced_word([1 / 3] * 3, 3 * 10**12 + 1, 5).tolist() == [1, 2, 0, 1, 2]


def test_a_letter_without_weight_never_occurs():
    assert letter_counts([0, 3, -0.0, 5e-324, 1], 4 * 10**12).tolist() == [0, 3e12, 0, 0, 1e12]


@seeded
@given(mixes, positions, st.integers(0, 100), st.integers(0, 100))
def test_chunks_join_up(weights, start, first, second):
    chunks = [*balanced_word(weights, start, first), *balanced_word(weights, start + first, second)]
    assert chunks == balanced_word(weights, start, first + second).tolist()


@seeded
@given(mixes, positions, st.integers(0, 200))
def test_counts_agree_with_the_word(weights, start, count):
    before, after = letter_counts(weights, start), letter_counts(weights, start + count)
    assert before.sum() == start
    spelled = np.bincount(balanced_word(weights, start, count), minlength=len(weights))
    assert (after - before).tolist() == spelled.tolist()


@seeded
@given(mixes, st.integers(0, 10**12))
def test_counts_stay_near_their_share_for_ever(weights, position):
    error = letter_counts(weights, position) - weights * position
    assert (abs(error) <= 0.5 + weights * len(weights) / 2 + 1e-3).all()


@seeded
@given(mixes, st.integers(1, 60))
def test_the_word_is_balanced(weights, window):
    """Section 6: in two windows of one length, a letter's counts differ by at most m − 1."""
    m = len(weights)
    running = np.cumsum(np.eye(m)[balanced_word(weights, 0, 600)], axis=0)
    assert np.ptp(running[window:] - running[:-window], axis=0).max() <= m - 1


def test_the_first_letter_is_the_heaviest():
    assert balanced_word([0.2, 0.5, 0.3], 0, 1).tolist() == [1]


def test_the_word_has_an_end():
    with pytest.raises(ValueError, match="ends at position"):
        balanced_word([1], 2**50, 1)
