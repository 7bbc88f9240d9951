"""Attention and the cost in clicks, from counts of showings and clicks.

The model is that an item at a place is clicked with the chance attention[place] · appeal. A
*stratum* is a set of showings with one appeal. Each has one score bucket and one place under
sorting, so only what the worker itself moved can tell attention from appeal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .findings import Interval

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

Z = 1.96  # intervals are of 95%
_LEAST_CLICKS = 200  # with fewer, the intervals' own approximations fail
LEAST_SHOWINGS = 10  # that give a stratum an appeal of its own
_WIDEST = 0.2  # a place whose interval reaches further above its estimate is not measured
_LEAST_COVERED = 0.9  # of the assumed exposure must lie at measured places
_LEAST_FIRST = 0.1  # a first place that pins leave less than this share of showings is passed over
_MODEL_ERROR = 0.1  # of the cost, added to its interval: appeal is not quite one within a stratum
_MOST_LEVERAGE = 10  # a stratum that sorting shows this much more borrows its bucket's appeal
_RIDGE = 1e-2  # keeps the fit finite at a place that nothing links with the others
_STOPPING = 0.8  # of the later clicks on a page that the model expects


@dataclass(frozen=True)
class Counts:
    """A row for each stratum and a column for each place. Pins are not counted."""

    shown: Floats
    clicks: Floats
    sorted: Floats  # the showings that sorting would have given
    bucket: Integers  # of each stratum


class Unmeasurable(Exception):
    """The log cannot support a figure. The text says why."""


@dataclass(frozen=True)
class Fit:
    attention: Floats
    covariance: Floats  # of its logarithm
    places: list[Interval | None]  # None where the log says too little


def fit_attention(counts: Counts, assumed: Floats, all_clicks: int) -> Fit:
    """Raises Unmeasurable.

    `assumed` only says which places matter. `all_clicks` includes those in no stratum.
    """
    shown, clicks = counts.shown.sum(axis=0), counts.clicks.sum(axis=0)
    if all_clicks < _LEAST_CLICKS:
        raise Unmeasurable(
            f"there are too few clicks: {all_clicks:,}, and at least {_LEAST_CLICKS} are needed"
        )
    if np.count_nonzero(counts.shown, axis=1).max() <= 1:
        raise Unmeasurable("the pages never vary, so places cannot be told from their items")
    too_few = f"there are too few clicks ({all_clicks:,}) for how little the pages vary"
    first = int(np.argmax(shown >= _LEAST_FIRST * shown.max()))
    if clicks.sum() < _LEAST_CLICKS or not clicks[first]:
        raise Unmeasurable(too_few)

    attention, covariance = _maximize(counts, first)
    reach = np.exp(Z * np.sqrt(np.diag(covariance)))
    low, high = attention / reach, attention * reach
    # A place with no click would have had three, with 95% chance, above this attention.
    expected = _ratio(counts.clicks.sum(axis=1), counts.shown @ attention) @ counts.shown
    high[clicks == 0] = 3 / np.maximum(expected[clicks == 0], 1e-9)
    measured = (high - attention <= _WIDEST) & (np.arange(len(shown)) >= first)

    if (shown * assumed) @ measured <= _LEAST_COVERED * (shown @ assumed) or measured.sum() < 2:
        raise Unmeasurable(too_few)
    intervals = map(Interval, attention.tolist(), low.tolist(), high.tolist())
    places = [place if sure else None for place, sure in zip(intervals, measured, strict=True)]
    return Fit(attention, covariance, places)


def _maximize(counts: Counts, first: int) -> tuple[Floats, Floats]:
    """Newton's method on the Poisson likelihood, given each stratum's clicks.

    That removes the appeals, so strata with few showings do not bias the result.
    """
    totals, observed = counts.clicks.sum(axis=1), counts.clicks.sum(axis=0)
    shown, totals = counts.shown[totals > 0], totals[totals > 0]
    attention = (observed > 0).astype(np.float64)
    free = np.flatnonzero((observed > 0) & (np.arange(len(observed)) != first))
    covariance = np.zeros((len(observed), len(observed)))
    for _ in range(100):
        chances = shown * attention
        chances /= chances.sum(axis=1, keepdims=True)
        expected = totals @ chances
        information = np.diag(expected + _RIDGE) - (chances.T * totals) @ chances
        inverse = np.linalg.inv(information[np.ix_(free, free)])
        step = inverse @ ((observed - expected)[free] - _RIDGE * np.log(attention[free]))
        longest = np.abs(step).max(initial=0)
        attention[free] *= np.exp(step / max(longest, 1))
        if longest < 1e-8:
            break
    covariance[np.ix_(free, free)] = inverse
    return attention, covariance


class Comparison(NamedTuple):
    """Clicks as served and under sorting. `variance` is that of their difference."""

    served: float
    sorting: float
    variance: float


def compare_with_sorting(counts: Counts, fit: Fit) -> Comparison:
    """Scales each stratum's clicks by the attention that sorting would have given it."""
    attention, clicks = fit.attention, counts.clicks.sum(axis=1)
    given, by_sorting = counts.shown @ attention, counts.sorted @ attention
    own = (counts.shown.sum(axis=1) >= LEAST_SHOWINGS) & (by_sorting <= _MOST_LEVERAGE * given)

    # What sorting would show of the others is valued as the nearest bucket that was shown.
    seen = np.unique(counts.bucket[given > 0])
    bucket = np.abs(np.arange(counts.bucket.max() + 1)[:, None] - seen).argmin(axis=1)
    bucket = bucket[counts.bucket]
    bucket_given = np.bincount(bucket, given)[bucket]
    bucket_appeal = np.bincount(bucket, clicks)[bucket] / bucket_given
    own_weight = _ratio(by_sorting * own, given)
    lent_weight = np.bincount(bucket, by_sorting * ~own)[bucket] / bucket_given
    weight = own_weight + lent_weight

    own_appeal = _ratio(clicks, given)
    gained = np.where(own, own_appeal, bucket_appeal) @ counts.sorted
    lost = (own_appeal * own_weight + bucket_appeal * lent_weight) @ counts.shown
    slope = (gained - lost) * attention  # of the prediction, by the logarithm of attention
    served, sorting = clicks.sum(), clicks @ weight
    variance = clicks @ (weight - sorting / served) ** 2 + slope @ fit.covariance @ slope
    return Comparison(float(served), float(sorting), float(variance))


def click_cost(comparisons: list[Comparison], visitors_stop: bool) -> Interval | None:
    """The share of sorting's clicks that were lost, over these profiles."""
    served, sorting, variance = map(sum, zip(*comparisons, strict=True))
    if not sorting:
        return None
    cost = 1 - served / sorting
    reach = Z * variance**0.5 * served / sorting**2 + _MODEL_ERROR * abs(cost)
    # One who stops at the first good item mostly finds it on either page.
    low = min(cost - reach, 0.0) if visitors_stop else cost - reach
    return Interval(cost, low, min(cost + reach, 1.0))


def holdout_cost(ranked: Floats, holdout: Floats) -> Interval | None:
    """The same by the control group, with no model.

    Rows are days of a profile that have both kinds of page. Columns are the number of pages, and
    the mean and variance of a page's clicks.
    """
    pages = ranked[:, 0]
    if min(pages @ ranked[:, 1], holdout[:, 0] @ holdout[:, 1]) < _LEAST_CLICKS / 2:
        return None
    served, sorting = pages @ ranked[:, 1], pages @ holdout[:, 1]
    spread = pages @ ranked[:, 2] / served**2
    spread += pages**2 @ (holdout[:, 2] / holdout[:, 0]) / sorting**2
    kept, reach = float(served / sorting), float(np.exp(Z * spread**0.5))
    return Interval(1 - kept, 1 - kept * reach, 1 - kept / reach)


def visitors_stop(pages: int, clicks: int, firsts: Floats) -> bool:
    """Whether a place gets far fewer clicks from those who clicked above it than from the others.

    `firsts` counts the pages whose first click is at each place, in order.
    """
    clicked_above = np.cumsum(firsts) - firsts
    odds = _ratio(clicked_above, pages - clicked_above)
    expected, observed = firsts @ odds, clicks - firsts.sum()
    return bool(observed < _STOPPING * expected - 4 * (firsts @ odds**2 + observed) ** 0.5)


def click_rates(counts: Counts, fit: Fit, band: Integers) -> dict[int, Interval]:
    """The click rate at attention 1 in each band of scores. `band` has one for each bucket."""
    bands = band[counts.bucket]
    clicks = np.bincount(bands, counts.clicks.sum(axis=1))
    given = np.bincount(bands, counts.shown @ fit.attention)
    # Attention is itself measured, and most uncertain for the bands that are shown low.
    errors = np.sqrt(np.diag(fit.covariance))
    reach = np.exp(Z * _ratio(np.bincount(bands, counts.shown @ (fit.attention * errors)), given))
    low = np.maximum(np.sqrt(clicks) - Z / 2, 0) ** 2 / reach
    high = (np.sqrt(clicks + 1) + Z / 2) ** 2 * reach
    return {
        index: Interval(*(float(count[index] / given[index]) for count in (clicks, low, high)))
        for index in np.flatnonzero(given).tolist()
    }


def _ratio(above: NDArray[np.number], below: NDArray[np.number]) -> Floats:
    result: Floats = np.divide(above, below, out=np.zeros(len(above)), where=below > 0)
    return result
