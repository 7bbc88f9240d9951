"""The estimator on counts alone, against a general optimizer and against many simulated logs."""

import numpy as np
import pytest
from scipy.optimize import minimize

from stream_ranker.audit import estimate

TRUE = np.array([1.0, 1.2, 0.5, 0.2])


def simulated(rng, strata=12, showings=600):
    """Better items stand higher, so plain click rates would make the curve too steep."""
    rank = np.arange(strata) % 4
    appeal = 0.25 * 0.6**rank * rng.uniform(0.7, 1.3, strata)
    odds = 0.35 ** np.abs(rank[:, None] - np.arange(4))
    shown = rng.multinomial(showings, odds / odds.sum(axis=1, keepdims=True))
    clicks = rng.binomial(shown, np.outer(appeal, TRUE))
    by_sorting = showings * np.eye(4)[rank]
    cost = 1 - appeal @ shown @ TRUE / (appeal @ by_sorting @ TRUE)
    return estimate.Counts(shown * 1.0, clicks * 1.0, by_sorting, rank), cost


def fit(counts):
    return estimate.fit_attention(counts, np.ones(counts.shown.shape[1]), counts.clicks.sum())


def test_the_fit_is_the_maximum_of_the_whole_poisson_likelihood():
    counts, _ = simulated(np.random.default_rng(0), showings=3_000)

    def loss(logs):
        rates = np.add.outer(logs[3:], np.append(0, logs[:3]))
        return (counts.shown * np.exp(rates) - counts.clicks * rates).sum() / 1_000

    best = minimize(loss, np.append(np.zeros(3), np.full(12, -2)), tol=1e-10).x
    assert fit(counts).attention == pytest.approx(np.exp(np.append(0, best[:3])), abs=1e-3)


def test_intervals_cover_the_truth_and_are_not_idly_wide():
    rng, places, costs, errors = np.random.default_rng(1), [], [], []
    for _ in range(300):
        counts, truth = simulated(rng, showings=3_000)
        found = fit(counts)
        comparison = estimate.compare_with_sorting(counts, found)
        cost = estimate.click_cost([comparison], visitors_stop=False)
        places.append([p.low <= true <= p.high for p, true in zip(found.places, TRUE, strict=True)])
        costs.append(cost.low <= truth <= cost.high)
        deviation = comparison.variance**0.5 * comparison.served / comparison.sorting**2
        errors.append((cost.estimate - truth) / deviation)
    assert np.mean(places, axis=0).min() >= 0.93 and np.mean(costs) >= 0.95
    assert abs(np.mean(errors)) < 0.2 and 0.75 < np.std(errors) < 1.1


def test_the_holdouts_interval_covers_the_truth_whatever_its_share_on_each_day():
    rng, covered = np.random.default_rng(2), []

    def arm(pages, rates):
        days = [rng.binomial(5, rate, count) for count, rate in zip(pages, rates, strict=True)]
        return np.array([(len(day), day.mean(), day.var(ddof=1)) for day in days])

    for _ in range(1_000):
        cost = estimate.holdout_cost(arm((900, 500), (0.09, 0.36)), arm((100, 500), (0.1, 0.4)))
        covered.append(cost.low <= 0.1 <= cost.high)
    assert 0.93 < np.mean(covered) < 0.97
    assert estimate.holdout_cost(arm([900], [0.09]), arm([50], [0.1])) is None


def test_a_place_that_nothing_links_with_the_others_has_no_number():
    shown = np.array([[9_000.0, 9_000, 0], [0, 0, 900]])
    clicks = np.array([[3_000.0, 1_500, 0], [0, 0, 300]])
    first, second, third = fit(estimate.Counts(shown, clicks, shown, np.arange(2))).places
    assert (first.estimate, third) == (1, None) and second.estimate == pytest.approx(0.5, abs=1e-3)


def test_a_place_with_no_click_is_zero_with_an_upper_bound():
    shown, clicks = np.full((1, 3), 9_000.0), np.array([[3_000.0, 1_500, 0]])
    last = fit(estimate.Counts(shown, clicks, shown, np.zeros(1, int))).places[2]
    assert (last.estimate, last.low) == (0, 0) and last.high == pytest.approx(1e-3, rel=0.01)


def test_what_sorting_shows_and_we_never_did_is_valued_as_its_bucket():
    shown = np.array([[5_000.0, 5_000], [0, 0]])
    by_sorting = np.array([[0.0, 0], [10_000, 0]])
    counts = estimate.Counts(shown, shown * [0.4, 0.2], by_sorting, np.zeros(2, int))
    comparison = estimate.compare_with_sorting(counts, fit(counts))
    assert comparison[:2] == pytest.approx((3_000, 4_000), rel=1e-3)
