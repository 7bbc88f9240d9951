"""Why one page was in its order, from its record alone."""

import re
from collections.abc import Iterable

import msgspec

from stream_ranker.messages.details import PIN, Details

from .records import Entry, Record, Scope, Unreadable, iso, records_in

RULES = {
    "pin": "the request pinned it",
    "cap": "a provider had reached max_per_provider",
    "minimum_share": "a group was short of its minimum share",
    "provider": "a provider was owed exposure",
    "fairness": "items take turns, so that each gets its share",
}


class Place(msgspec.Struct):
    """`share` and the debts are in the policy's units of exposure, from before this page."""

    place: int
    item: str
    provider: str | None
    score: float | None
    sorted_rank: int | None  # None for a pin
    exposure: float
    share: float | None
    owed: float | None
    provider_owed: float | None
    moved_by: str | None


class Explanation(msgspec.Struct):
    impression_id: str
    query_id: str
    status: str
    time: str | None
    summary: str
    profile: str | None = None
    places: list[Place] = []
    left_off: list[str] = []  # items that sorting would have shown


def find(
    impression_id: str, entries: Iterable[Entry], scope: Scope, unreadable: Unreadable
) -> list[Record]:
    """The impression's records. There can be several, since ids need not be unique."""
    if re.fullmatch(r"[A-Za-z0-9_.:-]+", impression_id):  # no format escapes these
        entries = (entry for entry in entries if _may_hold(entry, impression_id))
    found = []
    for record in records_in(entries, unreadable):
        if not isinstance(record, Record) or record.impression_id != impression_id:
            continue
        if record.kind != "foreign" and scope.in_period(record.time_ms) and record not in found:
            found.append(record)
    return found


def _may_hold(entry: Entry, text: str) -> bool:
    if isinstance(entry.value, bytes):
        return text.encode() in entry.value
    return not isinstance(entry.value, str) or text in entry.value


def explain(record: Record) -> Explanation:
    details = record.details
    found = Explanation(
        record.impression_id, record.query_id, record.status, iso(record.time_ms), _summary(record)
    )
    if details:
        ranks = _sorted_ranks(details)
        found.profile = details.profile
        found.places = [_place(record, details, at, ranks) for at in range(len(details.page))]
        shown = set(details.page)
        found.left_off = [details.ids[at] for at in details.sorted_page if at not in shown]
    return found


def _summary(record: Record) -> str:
    if record.status == "expired":
        return "Its deadline had passed, so the worker gave no page."
    if record.kind == "unranked":
        return "It had no candidates and its query no stored relevance, so there was no page."
    if record.details is None:
        return "Its record has no details, which need `run` or `replay` with --record-details."
    if record.kind == "paused":
        return "Ranking was paused, so the page is sorted by score."
    if record.kind == "holdout":
        return "It is a holdout, so the page is sorted by score."
    page = record.details.page
    moved = sum(a != b for a, b in zip(page, record.details.sorted_page, strict=True))
    return f"Of its {len(page)} places, {moved} hold another item than sorting would put there."


def _sorted_ranks(details: Details) -> dict[int, int]:
    """Sorting's own page, and after it the other candidates by relevance."""
    ranks = {at: rank for rank, at in enumerate(details.sorted_page, start=1) if at != PIN}
    masked = set(details.masked or ())
    rest = [at for at in range(len(details.ids)) if at not in ranks]
    rest.sort(key=lambda at: (at in masked, -details.relevance[at]))
    return ranks | {at: rank for rank, at in enumerate(rest, start=len(details.page) + 1)}


def _place(record: Record, details: Details, index: int, ranks: dict[int, int]) -> Place:
    at = details.page[index]

    def entry(values: list[float] | list[float | None] | None) -> float | None:
        return values[index] if values and at != PIN else None

    provider = details.providers[at] if details.providers and at != PIN else None
    return Place(
        place=index + 1,
        item=record.ranking[index],
        provider=provider or None,
        score=entry(details.scores),
        sorted_rank=ranks.get(at),
        exposure=details.exposure[index],
        share=entry(details.shares),
        owed=entry(details.owed),
        provider_owed=entry(details.provider_owed),
        moved_by=details.moved_by[index] or None,
    )
