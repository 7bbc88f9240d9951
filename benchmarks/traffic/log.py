"""Requests in the order asked, with what each candidate deserves, and the measures of a method.

Targets and points come from `expohedron`. Nothing here reads the engine's ledger.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stream_ranker import expohedron

Floats = NDArray[np.float64]
Codes = NDArray[np.int64]

DEPTH, MIN_NDCG = 10, 0.95


@dataclass(frozen=True)
class Request:
    """The items that one impression may rank. Pinned ids are not among them."""

    query: str
    ids: Sequence[str]
    relevance: Floats
    providers: Sequence[str] | None = None
    depth: int = DEPTH
    pinned: Mapping[str, int] = field(default_factory=dict)
    groups: Mapping[str, str] = field(default_factory=dict)  # by id

    @cached_property
    def exposure(self) -> Floats:
        """Of the ranks that no pin takes."""
        ranks = expohedron.dcg(len(self.ids) + len(self.pinned), self.depth)
        return np.delete(ranks, [rank - 1 for rank in self.pinned.values()])

    @cached_property
    def target(self) -> Floats:
        return expohedron.meritocratic_target(self.relevance, self.exposure)

    @cached_property
    def due(self) -> Floats:
        return self.due_with(np.count_nonzero(self.exposure), self.exposure)

    def best_of_each(self, most: int) -> list[int]:
        """Each provider's best items, up to so many, from the most relevant down."""
        seen, best = Counter[str](), []
        for item in np.argsort(-self.relevance, kind="stable").tolist():
            seen[self.providers[item]] += 1
            if seen[self.providers[item]] <= most:
                best.append(item)
        return best

    def due_with(self, most: int, exposure: Floats) -> Floats:
        """What each item earns for its provider, of whose items only the best count."""
        due, counted = np.zeros(len(self.ids)), self.best_of_each(most)
        ranks = exposure[: len(counted)]
        due[counted] = expohedron.meritocratic_target(self.relevance[counted], ranks)
        return due

    @cached_property
    def point(self) -> Floats:
        front = expohedron.pareto_front(self.relevance, self.target, self.exposure)
        return front.at_min_ndcg(MIN_NDCG)

    def given_by(self, ranking: Sequence[str]) -> Floats:
        """The exposure that each item gets from an answer, which must be a whole, valid page."""
        unplaced = dict(zip(self.ids, range(len(self.ids)), strict=True))
        page = [unplaced.pop(item) for item in ranking if item not in self.pinned]
        if len(page) != np.count_nonzero(self.exposure) or any(
            ranking[rank - 1] != item for item, rank in self.pinned.items()
        ):
            raise ValueError(f"{ranking} does not answer {self}")
        given = np.zeros(len(self.ids))
        given[page] = self.exposure[: len(page)]
        return given


class Log:
    """Its arrays have an entry for each candidate of each request, and `starts` divides them.

    So has the result of a method, `given`: the exposure that its rankings delivered.
    """

    def __init__(self, requests: Iterable[Request]) -> None:
        self.requests = requests = list(requests)
        self.sizes = np.array([len(request.ids) for request in requests])
        self.starts = np.append(0, np.cumsum(self.sizes))
        self.relevance = np.concatenate([request.relevance for request in requests])
        self.exposure = np.concatenate([request.exposure for request in requests])
        self.target = np.concatenate([request.target for request in requests])
        self.point = np.concatenate([request.point for request in requests])
        self.query = np.repeat(codes(request.query for request in requests), self.sizes)
        self.item = codes(item for request in requests for item in request.ids)
        self.row = pairs(self.query, self.item)
        self._ideal = np.array([np.sort(r.relevance)[::-1] @ r.exposure for r in requests])

    @cached_property
    def provider(self) -> Codes:
        return codes(name for request in self.requests for name in request.providers or ())

    @cached_property
    def due(self) -> Floats:
        return np.concatenate([request.due for request in self.requests])

    def among_providers(self, given: Floats, due: Floats | None = None) -> float:
        """The share of all exposure that went to the wrong provider."""
        due = self.due if due is None else due
        return float(np.abs(np.bincount(self.provider, due - given)).sum() / 2 / due.sum())

    def given_by(self, rankings: Iterable[Sequence[str]]) -> Floats:
        answers = zip(self.requests, rankings, strict=True)
        return np.concatenate([request.given_by(ranking) for request, ranking in answers])

    def ndcgs(self, given: Floats) -> Floats:
        """Of each page."""
        utility = np.add.reduceat(given * self.relevance, self.starts[:-1])
        return np.divide(utility, self._ideal, out=np.ones(len(utility)), where=self._ideal > 0)

    def quality(self, given: Floats) -> tuple[str, str]:
        """The mean nDCG, and its first percentile over all pages."""
        ndcgs = self.ndcgs(given)
        return f"{ndcgs.mean():.3f}", f"{np.quantile(ndcgs, 0.01):.3f}"

    def misallocation(self, given: Floats, among: Codes) -> float:
        """The share of all exposure that went to the wrong item or row."""
        return float(np.abs(np.bincount(among, self.target - given)).sum() / 2 / self.target.sum())

    def unfairness(self, given: Floats) -> float:
        """The distance from the items' targets, over all queries, as a share of all exposure."""
        missed = np.bincount(self.item, self.target - given)
        return float(np.linalg.norm(missed) / self.target.sum())

    def debts(self, given: Floats) -> Floats:
        """Of each query: the distance from its summed points, in its mean pages."""
        owed = np.bincount(self.row, self.point - given)
        query_of_row = np.empty(len(owed), np.int64)
        query_of_row[self.row] = self.query
        pages = np.bincount(self.query, self.exposure) / np.bincount(self.query[self.starts[:-1]])
        return np.sqrt(np.bincount(query_of_row, owed**2)) / pages


def codes(names: Iterable[Hashable]) -> Codes:
    """A number from 0 for each distinct name."""
    known: dict[Hashable, int] = {}
    return np.fromiter((known.setdefault(name, len(known)) for name in names), np.int64)


def pairs(first: Codes, second: Codes) -> Codes:
    """A number from 0 for each distinct pair."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
