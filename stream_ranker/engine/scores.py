"""From the scores that producers send to relevance in [0, 1] and merit."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import get_args

import numpy as np

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.expohedron.jit import leaf
from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.notices import Concern, Notice
from stream_ranker.messages.policy import ScoreTransform

from .items import Columns, vector

CODES = {name: code for code, name in enumerate(get_args(ScoreTransform))}
_NONE, _SIGMOID, _SOFTMAX, _MINMAX, _CLIP, _REVERSE = range(6)
_EXPONENTIAL_TAIL = -40.0  # below this, sigmoid(x) is exp(x) to the last bit
# Probabilities may span any range, so a score is far off only if it is also large in itself.
_FAR_SCORE, _FAR_RATIO = 1e6, 1e4
_USUAL_HIGH_BYTES = bytes(range(0x41))  # of the floats from 0 to 2^17


def are_usual(items: Columns) -> bool:
    """Whether the scores need no closer look: none is negative, masked or very large."""
    return items.merits is None and not items.scores[7::8].translate(None, _USUAL_HIGH_BYTES)


def relevance_and_merit(items: Columns, transform: ScoreTransform) -> tuple[Vector, Vector]:
    """Both vectors in the order of the ids. Refuses scores that the transform cannot rank."""
    # A copy, since Numba would compile the kernel again for a read-only array.
    scores, relevance = vector(items.scores).copy(), np.empty(len(items.ids))
    scale = to_relevance(scores, CODES[transform], relevance)
    if not scale:
        raise _negative(items)
    if items.merits is None:
        return relevance, relevance
    merits = vector(items.merits)
    merit = np.where(np.isnan(merits), relevance * scale, merits)
    merit[scores == -np.inf] = 0.0
    _check_agreement(items.ids, relevance, merit)
    return relevance, merit


def far_score(scores: Iterable[float]) -> int | None:
    """The position of a score so far above others that they all look alike, if there is one."""
    listed = list(map(float, scores))
    if not listed or max(listed) < _FAR_SCORE:
        return None
    levels = sorted({score for score in listed if score > -math.inf}, reverse=True)
    for high, low in pairwise(levels[:-1]):  # two levels below it, or nothing is flattened
        if high >= max(_FAR_SCORE, _FAR_RATIO * max(abs(low), abs(levels[-1]))):
            return listed.index(levels[0])
    return None


def far_score_notice(items: Columns) -> Notice | None:
    scores = vector(items.scores).tolist()
    at = far_score(scores)
    if at is None:
        return None
    text = (
        f"item {quoted(items.ids[at])} has the score {scores[at]:g}, which flattens all others: "
        "to hold it at a rank, name it in pinned"
    )
    return Notice(Concern.FAR_SCORE, text)


def _negative(items: Columns) -> InvalidMessage:
    scores = vector(items.scores)
    lowest = np.where(np.isfinite(scores), scores, 0.0).argmin()
    # With no positive score, clip would leave nothing to rank by.
    cures = "sigmoid, softmax, minmax or clip" if scores.max() > 0 else "sigmoid, softmax or minmax"
    return InvalidMessage(
        Reason.INVALID_SCORE,
        f"item {quoted(items.ids[lowest])} has the negative score {scores[lowest]:g}: "
        f"set score_transform (--score-transform) to {cures}",
    )


def _check_agreement(ids: list[str], relevance: Vector, merit: Vector) -> None:
    order = np.lexsort((merit, relevance))
    falls = np.flatnonzero(merit[order[1:]] < merit[order[:-1]] * (1 - 1e-12))
    if len(falls):
        worse, better = order[falls[0]], order[falls[0] + 1]
        raise InvalidMessage(
            Reason.INVALID_SCORE,
            f"merit must not decrease with relevance: item {quoted(ids[better])} is more "
            f"relevant than {quoted(ids[worse])}, but has merit {merit[better]:g} "
            f"against {merit[worse]:g}",
        )


@leaf
def to_relevance(scores: Vector, code: int, relevance: Vector) -> float:
    """Fill `relevance`, and return the divisor that brought it to 1, or 0 for a negative score.

    A masked score (-inf) gets 0 and leaves the others' scale alone.
    """
    low, high = math.inf, -math.inf
    for score in scores:
        if score > -math.inf:
            low, high = min(low, score), max(high, score)
    if code == _NONE and low < 0:
        return 0.0
    half = 0.5 if high - low == math.inf else 1.0
    total = top = 0.0
    for item, score in enumerate(scores):
        if score == -math.inf:
            value = 0.0
        elif code == _SIGMOID:
            # Log-likelihoods like -900 would all underflow to a tie; a shift keeps their ratios.
            shifted = (score - high) + _EXPONENTIAL_TAIL if high < _EXPONENTIAL_TAIL else score
            value = 1.0 / (1.0 + math.exp(-shifted))
        elif code == _SOFTMAX:
            value = math.exp(score - high)
        elif code in (_MINMAX, _REVERSE):
            lead = score * half - low * half if code == _MINMAX else high * half - score * half
            value = lead / (high * half - low * half) if high > low else 1.0
        else:
            value = score if score > 0 else 0.0
        relevance[item], total, top = value, total + value, max(top, value)
    divisor = max(total if code == _SOFTMAX else top, 1.0)
    for item in range(len(scores)):
        relevance[item] /= divisor
    return 1.0 if code == _SOFTMAX else divisor
