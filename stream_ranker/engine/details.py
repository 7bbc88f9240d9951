"""From what the kernel noted of a batch's pages to the `Details` that an audit reads."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.details import PIN, Details
from stream_ranker.messages.types import Ranking

from .fairness import Fairness
from .items import vector
from .request import Request
from .serving import REASON, REASONS, SCORE, SHARE, SHOWN

_DIGITS = 5
_OF_A_PIN = (PIN, PIN, None, "pin", 0.0, 0.0, 0.0)  # in the order of `_columns`


def describe(
    served: list[tuple[Request, Ranking, int]],
    notes: Vector,
    relevance: Vector,
    fairness: Fairness,
    paused: bool,
) -> Iterator[tuple[int, Details]]:
    """The position and the details of each answer of a batch."""
    columns, first_rank, first_item = _columns(notes), 0, 0
    for request, ranking, position in served:
        items, places = request.items, request.places
        page = [column[first_rank : first_rank + places.size] for column in columns]
        if request.pins or places.ranks:
            pins = [place for place, _ in request.pins or () if place <= len(places.by_place)]
            page = [
                places.arrange(column, [(place, entry) for place in pins])
                for column, entry in zip(page, _OF_A_PIN, strict=True)
            ]
        own = relevance[first_item : first_item + len(items.ids)].tolist()
        shown, by_score, scores, moved_by, shares, owed, provider_owed = page
        details = Details(items.ids, own, places.by_place, shown, by_score, scores, moved_by)
        if ranking.sequence is not None:
            details.shares, details.owed = shares, owed
            details.provider_owed = provider_owed if fairness.counts(request) else None
        if items.merits is not None:
            details.merits = vector(items.merits).tolist()
        if 0.0 in own:
            details.masked = np.flatnonzero(vector(items.scores) == -np.inf).tolist() or None
        details.providers = items.providers
        details.pinned_providers = request.pinned_providers or None
        details.groups = list(map(list, items.groups)) if items.groups else None
        details.provider_fairness, details.paused = fairness.kind, paused
        details.max_per_provider = request.terms.cap or None
        details.profile = request.terms.profile
        yield position, details
        first_rank, first_item = first_rank + places.count, first_item + len(items.ids)


def _columns(notes: Vector) -> list[list[Any]]:
    items = notes[:, SHOWN:SCORE].astype(np.int64).T.tolist()
    scores = notes[:, SCORE].tolist()
    if not math.isfinite(sum(scores)):
        scores = [score if math.isfinite(score) else None for score in scores]
    reasons = np.array(REASONS, object)[notes[:, REASON].astype(np.int64)].tolist()
    return [*items, scores, reasons, *notes[:, SHARE:REASON].round(_DIGITS).T.tolist()]
