"""Gathering checked requests and their ledgers for one compiled call, and reading its result."""

import math
import struct
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.details import PIN, Details
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.notices import Notice
from stream_ranker.messages.types import Ranking

from . import serving
from .fairness import Fairness
from .goal import owners_of
from .items import integers, vector
from .queries import Query
from .request import Request
from .serving import ABSENT
from .state.records import ROW_BYTES

_REQUEST = struct.Struct(f"{serving.FIELDS}q")
_LEDGER = struct.Struct("3q")  # where it begins, its rows, and how many of those are `others`
_NO_NOTES, _NO_RELEVANCE = np.zeros((0, serving.NOTES)), np.zeros(0)
_NOTED_DIGITS = 5
_MOST_ITEMS = 4_000  # in one call: a larger batch outgrows the processor's cache, and is slower


@dataclass(slots=True)
class Answers:
    """What a batch of impressions got. The notices and details go by position in the batch."""

    rankings: list[Ranking | InvalidMessage] = field(default_factory=list)
    notices: dict[int, list[Notice]] = field(default_factory=dict)
    details: dict[int, Details] = field(default_factory=dict)


class Batch:
    """The requests that wait for their pages. Until `serve`, their `queries` are behind.

    Pages are chosen one after the other, so they do not depend on where a batch ends.
    """

    def __init__(self, fairness: Fairness, with_details: bool, paused: bool) -> None:
        self._fairness, self._with_details, self._paused = fairness, with_details, paused
        self.queries: dict[Query, int] = {}
        self.clear()

    @property
    def is_full(self) -> bool:
        return self._items >= _MOST_ITEMS

    def clear(self) -> None:
        self.queries.clear()
        self._waiting: list[tuple[Request, Ranking, int]] = []
        self._table, self._data, self._ids = bytearray(), bytearray(), bytearray()
        self._places: dict[bytes, int] = {}
        self._stored: dict[Query, tuple[int, ...]] = {}
        self._items = self._answered = 0

    def add(
        self,
        request: Request,
        ranking: Ranking,
        position: int,
        query: Query | None,
        page: NDArray[np.int32] | None = None,
    ) -> None:
        """`serve` fills in the ranking's page. Without a query nothing is booked.

        A `page` that a word has given is only booked.
        """
        if query is None:
            head, items = (0, ABSENT, ABSENT, ABSENT, 0), self._put_items(request, None, False)
        else:
            progress, rows, given = query.progress, None, ABSENT
            if query not in self.queries:
                self.queries[query] = self._put(bytes(_LEDGER.size))
            if request is query.request:
                items = self._stored.get(query) or self._put_items(request, query, True)
                self._stored[query] = items
            else:
                items = self._put_items(request, None, True)
                rows, progress.has_requests = query.ledger.rows_of(request.items.packed_ids, items[0]), True
            # Relevance that lasts, and is asked for in no other way, depends on no memory.
            remembers = page is None and (progress.has_requests or not query.lasts)
            if page is not None:
                given = self._put(page.astype(np.int64).tobytes())
            own = self._put(rows) if rows else ABSENT
            head = (progress.sequence, self.queries[query], own, given, remembers)
            progress.sequence += 1
        self._table += _REQUEST.pack(*head, *items)
        self._waiting.append((request, ranking, position))
        self._items += items[0]
        self._answered += request.places.count

    def serve(self, answers: Answers) -> None:
        """Choose and book every page, and bring the queries' ledgers up to date."""
        if not self._waiting:
            return
        data, starts = self._data, []
        for query, ledger in self.queries.items():
            progress = query.progress
            starts.append(len(data))
            sizes = len(progress.rows) // ROW_BYTES, progress.other_count
            _LEDGER.pack_into(data, 8 * ledger, len(data) // 8, *sizes)
            data += progress.totals
            data += progress.rows
            data += progress.last_seen

        chosen, notes, relevance = np.empty(self._answered, np.int64), _NO_NOTES, _NO_RELEVANCE
        if self._with_details:
            notes, relevance = np.zeros((self._answered, serving.NOTES)), np.empty(self._items)
        context = self._fairness.context(self._items)
        self._fairness.exposure += serving.serve_all(
            self._table, data, self._ids, context, chosen, notes, relevance
        )

        for query, start in zip(self.queries, starts, strict=True):
            progress = query.progress
            rows = start + len(progress.totals)
            seen = rows + len(progress.rows)
            progress.totals, progress.rows = data[start:rows], data[rows:seen]
            progress.last_seen = data[seen : seen + len(progress.last_seen)]
        items, start = chosen.tolist(), 0
        for request, ranking, _ in self._waiting:
            end, ids = start + request.places.count, request.items.ids
            if end - start > 1:
                ranking.ranking = request.page(itemgetter(*items[start:end])(ids))
            else:
                ranking.ranking = request.page(tuple(ids[item] for item in items[start:end]))
            start = end
        if self._with_details:
            self._describe(answers, items, notes, relevance.tolist())
        self.clear()

    def _put(self, numbers: bytes | bytearray) -> int:
        start = len(self._data) >> 3
        self._data += numbers
        return start

    def _put_items(self, request: Request, stored: Query | None, booked: bool) -> tuple[int, ...]:
        """The fields of a request from COUNT on."""
        items, fairness, put = request.items, self._fairness, self._put
        places = self._places.get(request.places.packed)
        if places is None:
            places = self._places[request.places.packed] = put(request.places.packed)
        merits = ABSENT if items.merits is None else put(items.merits)
        ids, planned = len(self._ids), stored.plan if stored else None
        plan = put(planned.packed) if planned else ABSENT
        self._ids += items.packed_ids

        slots = owners = nobody = groups = ABSENT
        pins = 0
        if booked and fairness.counts(request):
            slots = put(fairness.slots_of(request, stored))
        if items.providers and request.terms.cap:
            numbers, nobody = owners_of(request)
            owners, pins = put(numbers), len(request.pinned_providers or ())
        elif fairness.by_provider:
            owners = slots
        if items.groups and fairness.has_minimums:
            groups = put(integers(len(items.ids)).pack(*fairness.memberships(items.groups)))
        count, scores = len(items.ids), put(items.scores)
        return count, places, scores, merits, plan, ids, slots, owners, pins, nobody, groups

    def _describe(
        self, answers: Answers, items: list[int], notes: Vector, relevance: list[float]
    ) -> None:
        debts = notes[:, serving.SHARE : serving.REASON].round(_NOTED_DIGITS)
        scores = notes[:, serving.SCORE].tolist()
        if not math.isfinite(sum(scores)):
            scores = [score if math.isfinite(score) else None for score in scores]
        reasons = np.array(serving.REASONS, object)[notes[:, serving.REASON].astype(np.int64)]
        plain = notes[:, serving.SORTED_ITEM].astype(np.int64).tolist()
        columns: list[list[Any]] = [items, plain, scores, reasons.tolist(), *debts.T.tolist()]
        of_a_pin = (PIN, PIN, None, "pin", 0.0, 0.0, 0.0)

        start = listed = 0
        for request, ranking, position in self._waiting:
            offered, places = request.items, request.places
            page = [column[start : start + places.size] for column in columns]
            if request.pins or places.ranks:
                pins = [place for place, _ in request.pins or () if place <= len(places.by_place)]
                page = [
                    places.arrange(column, [(place, entry) for place in pins])
                    for column, entry in zip(page, of_a_pin, strict=True)
                ]
            own = relevance[listed : listed + len(offered.ids)]
            shown, by_score, scored, moved, *owing = page
            details = Details(offered.ids, own, places.by_place, shown, by_score, scored, moved)
            if ranking.sequence is not None:
                details.shares, details.owed = owing[:2]
                details.provider_owed = owing[2] if self._fairness.counts(request) else None
            if offered.merits is not None:
                details.merits = vector(offered.merits).tolist()
            if 0.0 in own:
                details.masked = np.flatnonzero(vector(offered.scores) == -np.inf).tolist() or None
            details.providers = offered.providers
            details.groups = list(map(list, offered.groups)) if offered.groups else None
            details.provider_fairness, details.paused = self._fairness.kind, self._paused
            details.max_per_provider = request.terms.cap or None
            details.profile = request.terms.profile
            answers.details[position] = details
            start, listed = start + places.count, listed + len(offered.ids)
