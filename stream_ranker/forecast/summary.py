"""Means across the queries of a file."""

from collections.abc import Callable, Mapping
from dataclasses import astuple
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from stream_ranker.engine import Candidates
from stream_ranker.expohedron.arrays import Vector

from .judgments import Judged
from .query import Forecast, Outcome

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Row = TypeVar("Row", bound="DataclassInstance")


def weights_of(
    queries: Mapping[str, Candidates], frequencies: Mapping[str, float]
) -> dict[str, float]:
    """Frequencies over the highest, or all 1 where no query with items has one above 0."""
    top = max((frequencies.get(q, 0.0) for q, found in queries.items() if found.ids), default=0.0)
    return {q: min(frequencies[q] / top, 1.0) if top else 1.0 for q in queries}


class Means(Generic[Row]):
    """Weighted means of named rows of figures. A name that any query lacks has no mean."""

    def __init__(self, row: Callable[..., Row]) -> None:
        self.count, self.weight = 0, 0.0
        self._row = row
        self._sums: dict[str, Vector] = {}

    def add(self, rows: Mapping[str, Row], weight: float) -> None:
        self._sums = {
            name: self._sums.get(name, 0.0) + weight * np.array(astuple(row))
            for name, row in rows.items()
            if name in self._sums or not self.count
        }
        self.count += 1
        self.weight += weight

    def rows(self) -> dict[str, Row]:
        if not self.weight:
            return {}
        return {k: self._row(*(sums / self.weight).tolist()) for k, sums in self._sums.items()}


class Summary:
    """A query with no items is counted, but is in no mean."""

    def __init__(self, weighted: bool = False) -> None:
        self.weighted = weighted  # by frequency; otherwise every query counts once
        self.queries = self.items = 0
        self.outcomes = Means(Outcome)
        self.judged = Means(Judged)

    def add(self, forecast: Forecast) -> None:
        self.queries += 1
        self.items += len(forecast.ids)
        if forecast.ids:
            self.outcomes.add(forecast.outcomes, forecast.weight)
        if forecast.judged:
            self.judged.add(forecast.judged, forecast.weight)
