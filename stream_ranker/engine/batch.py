"""Gathering checked requests and their ledgers for one compiled call, and reading its result."""

import struct
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_ranker.messages.details import Details
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.notices import Notice
from stream_ranker.messages.types import Ranking

from . import ids, serving
from .details import describe
from .fairness import Fairness
from .goal import owners_of
from .items import integers
from .queries import Query
from .request import Request
from .serving import ABSENT
from .state.records import ROW_BYTES

# The three parts of a request's row, as `serving` names their fields.
_HEAD, _ITEMS, _LABELS = struct.Struct("5q"), struct.Struct("5q"), struct.Struct("6q")
_HOLDOUT = _HEAD.pack(0, ABSENT, ABSENT, ABSENT, False)
_NO_LABELS = _LABELS.pack(ABSENT, ABSENT, ABSENT, 0, ABSENT, ABSENT)
_LEDGER = struct.Struct("3q")  # where it begins, its rows, and how many of those are `others`
_NO_NOTES, _NO_RELEVANCE = np.zeros((0, serving.NOTES)), np.zeros(0)
_MOST_ITEMS = 4_000  # in one call, so that its buffers stay small however long a run is


@dataclass(slots=True)
class Answers:
    """What a batch of impressions got. The notices and details go by position in the batch."""

    rankings: list[Ranking | InvalidMessage] = field(default_factory=list)
    notices: dict[int, list[Notice]] = field(default_factory=dict)
    details: dict[int, Details] = field(default_factory=dict)


class Batch:
    """The answers so far, and the requests that wait for their pages.

    Until `serve`, their queries are behind. Pages are chosen one after the other, so they do not
    depend on where a batch ends.

    A request is copied into flat buffers, and kept only if its page needs more than the kernel.
    Its hundreds of objects are then freed at once, and the next message reuses their memory while
    that is in the processor's cache. Keeping them costs a third more time.
    """

    def __init__(self, fairness: Fairness, with_details: bool) -> None:
        self._fairness, self._with_details = fairness, with_details
        self.paused = False  # for the details
        self.answers = Answers()
        self._queries: list[Query] = []
        self.clear()

    def clear(self) -> None:
        for query in self._queries:
            query.batched_at = None
        self._queries = []
        self._rankings: list[Ranking] = []
        self._kept: list[tuple[Request, Ranking, int]] = []
        self._table, self._data, self._text = bytearray(), bytearray(), bytearray()
        self._places: dict[bytes, int] = {}
        self._stored: dict[Query, bytes] = {}
        self._items, self._page_bytes = 0, ids.HEAD_BYTES

    def add(
        self,
        request: Request,
        ranking: Ranking,
        query: Query | None,
        page: NDArray[np.int32] | None = None,
    ) -> None:
        """`serve` fills in the page of `ranking`, which the caller appends to the `answers` next.

        Without a query nothing is booked. A `page` that a word has given is only booked.
        """
        items, count = request.items, len(request.items.ids)
        if query is None:
            row = _HOLDOUT + self._put_items(request, None, False)
        else:
            progress, rows, given = query.progress, ABSENT, ABSENT
            if request is query.request:
                row = self._stored.get(query) or self._put_items(request, query, True)
                self._stored[query] = row
            else:
                if found := query.ledger.rows_of(items.packed_ids, count):
                    rows = self._put(found)
                row, progress.has_requests = self._put_items(request, None, True), True
            if page is not None:
                given = self._put(page.astype(np.int64).tobytes())
            # Relevance that lasts, and is asked for in no other way, depends on no memory.
            remembers = page is None and (progress.has_requests or not query.lasts)
            if query.batched_at is None:
                query.batched_at = len(self._queries)
                self._queries.append(query)
            row = _HEAD.pack(progress.sequence, query.batched_at, rows, given, remembers) + row
            progress.sequence += 1
        self._table += row
        self._rankings.append(ranking)
        if request.pins or request.places.ranks or self._with_details:
            self._kept.append((request, ranking, len(self.answers.rankings)))
        if request.notices:
            self.answers.notices[len(self.answers.rankings)] = list(request.notices)
        self._page_bytes += len(items.packed_ids) + ids.HEAD_BYTES
        self._items += count
        if self._items >= _MOST_ITEMS:
            self.serve()

    def serve(self) -> None:
        """Choose and book every page, and bring the queries' ledgers up to date."""
        if not self._rankings:
            return
        data, ledgers, starts = self._data, bytearray(), []
        for query in self._queries:
            progress = query.progress
            starts.append(len(data))
            rows = len(progress.rows) // ROW_BYTES
            ledgers += _LEDGER.pack(len(data) // 8, rows, progress.other_count)
            data += progress.totals
            data += progress.rows
            data += progress.last_seen

        notes, relevance = _NO_NOTES, _NO_RELEVANCE
        if self._with_details:
            ranks = sum(request.places.count for request, _, _ in self._kept)
            notes, relevance = np.zeros((ranks, serving.NOTES)), np.empty(self._items)
        pages = np.empty(self._page_bytes, np.uint8)
        context = self._fairness.context(self._items)
        size, exposure = serving.serve_all(
            self._table, ledgers, data, self._text, context, pages, notes, relevance
        )
        self._fairness.exposure += exposure

        for query, start in zip(self._queries, starts, strict=True):
            progress = query.progress
            rows = start + len(progress.totals)
            seen = rows + len(progress.rows)
            progress.totals, progress.rows = data[start:rows], data[rows:seen]
            progress.last_seen = data[seen : seen + len(progress.last_seen)]
        for ranking, page in zip(self._rankings, ids.unpack_pages(pages.data[:size]), strict=True):
            ranking.ranking = page
        for request, ranking, _ in self._kept:
            ranking.ranking = request.page(ranking.ranking)
        if self._with_details:
            described = describe(self._kept, notes, relevance, self._fairness, self.paused)
            self.answers.details.update(described)
        self.clear()

    def _put(self, numbers: bytes | bytearray) -> int:
        start = len(self._data) >> 3
        self._data += numbers
        return start

    def _put_items(self, request: Request, stored: Query | None, booked: bool) -> bytes:
        """The last two parts of a request's row."""
        items, layout = request.items, request.places.packed
        places = self._places.get(layout)
        if places is None:
            places = self._places[layout] = self._put(layout)
        plan = self._put(stored.plan.packed) if stored and stored.plan else ABSENT
        row = _ITEMS.pack(len(items.ids), places, self._put(items.scores), len(self._text), plan)
        self._text += items.packed_ids
        if items.providers or items.groups or items.merits or self._fairness.kind == "items":
            return row + self._put_labels(request, stored, booked)
        return row + _NO_LABELS

    def _put_labels(self, request: Request, stored: Query | None, booked: bool) -> bytes:
        items, fairness, put = request.items, self._fairness, self._put
        merits = ABSENT if items.merits is None else put(items.merits)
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
        return _LABELS.pack(merits, slots, owners, pins, nobody, groups)
