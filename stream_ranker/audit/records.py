"""What an audit reads: our records, Metarank's rankings, and feedback."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from hashlib import blake2b
from typing import Any, NamedTuple

import msgspec

from stream_ranker.messages.details import PIN, Details
from stream_ranker.messages.errors import printable
from stream_ranker.messages.feedback import Feedback, read_feedback

_LAST_MS = 253_402_214_400_000  # dates end with the year 9999
_MOST_WEIGHT = 1e100  # sums of weights and merits must stay finite
_BY_PLACE = ("sorted_page", "exposure", "scores", "moved_by", "shares", "owed", "provider_owed")


class Entry(NamedTuple):
    """One message of a file or topic: JSON, plain values, or why it is neither."""

    value: str | bytes | dict[str, Any] | Exception
    where: str
    time_ms: int | None = None


class Record(msgspec.Struct, gc=False):
    impression_id: str
    status: str
    query_id: str = ""
    ranking: list[str] = []
    details: Details | None = None
    time_ms: int | None = None

    @property
    def kind(self) -> str:
        """What kind of page it holds, or why it holds none."""
        if self.status == "foreign":
            return "foreign"
        if self.status not in ("ranked", "holdout"):
            return "unranked"
        if self.details is None:
            return "without_details"
        return "paused" if self.details.paused else self.status


@dataclass(frozen=True)
class Scope:
    """Which impressions are audited, and which action counts as a click."""

    since_ms: int | None = None
    until_ms: int | None = None
    sample: float = 1.0
    action: str = "click"

    def in_period(self, time_ms: int | None) -> bool:
        if time_ms is None:
            return self.since_ms is None and self.until_ms is None
        early = self.since_ms is not None and time_ms < self.since_ms
        late = self.until_ms is not None and time_ms >= self.until_ms
        return not (early or late)

    def in_sample(self, impression_id: str) -> bool:
        if self.sample == 1:
            return True
        # Not a checksum, since callers may well choose their holdout by one.
        digest = blake2b(impression_id.encode(), digest_size=8).digest()
        return int.from_bytes(digest) < self.sample * 2**64


class Unreadable:
    """Counts the messages that were passed over, and keeps the first one's fault."""

    def __init__(self) -> None:
        self.count, self.first = 0, ""

    def add(self, entry: Entry, error: Exception) -> None:
        self.count += 1
        self.first = self.first or printable(f"{entry.where}: {error}"[:400])


def records_in(entries: Iterable[Entry], unreadable: Unreadable) -> Iterator[Record | Feedback]:
    """The records, and the feedback that a Metarank log has among them."""
    for entry in entries:
        try:
            yield from _read_record(entry)
        except (ValueError, RecursionError) as error:
            unreadable.add(entry, error)


def feedback_in(
    entries: Iterable[Entry], unreadable: Unreadable
) -> Iterator[tuple[Feedback, int | None]]:
    """Each event with its time, where that is known."""
    for entry in entries:
        try:
            for event in read_feedback(_document(entry)):
                yield event, entry.time_ms
        except (ValueError, RecursionError) as error:
            unreadable.add(entry, error)


def iso(time_ms: int | None) -> str | None:
    if time_ms is None:
        return None
    return f"{datetime.fromtimestamp(time_ms // 1000, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _document(entry: Entry) -> Any:
    if isinstance(entry.value, Exception):
        raise ValueError(str(entry.value))
    return entry.value if isinstance(entry.value, dict) else msgspec.json.decode(entry.value)


_decode = msgspec.json.Decoder(Record).decode


def _read_record(entry: Entry) -> list[Record] | list[Feedback]:
    try:
        if isinstance(entry.value, str | bytes):
            record = _decode(entry.value)
        else:
            record = msgspec.convert(_document(entry), Record)
    except msgspec.ValidationError as error:
        document = _document(entry)
        if not (isinstance(document, dict) and "event" in document):
            raise ValueError(f"it is not a ranking's record: {error}") from None
        if document["event"] != "ranking":
            return read_feedback(document)
        record = _foreign(msgspec.convert(document, _MetarankRanking))
    if record.details:
        _check(record.details, len(record.ranking))
    times = (record.details.time_ms if record.details else None, record.time_ms, entry.time_ms)
    record.time_ms = next((ms for ms in times if ms is not None and 0 < ms < _LAST_MS), None)
    return [record]


def _check(details: Details, ranked: int) -> None:
    """Compiled code will index with these, and does not check."""
    count, page, sorted_page = len(details.ids), details.page, details.sorted_page
    for name in ("relevance", "merits", "providers", "groups"):
        values = getattr(details, name)
        if values is not None and len(values) != count:
            raise ValueError(f"details.{name} does not have an entry for each of details.ids")
    for name in _BY_PLACE:
        values = getattr(details, name)
        if values is not None and len(values) != len(page):
            raise ValueError(f"details.{name} does not have an entry for each of details.page")
    if len(page) > ranked:
        raise ValueError("details.page is longer than the ranking")
    pins = page.count(PIN)
    if pins != sorted_page.count(PIN) or len(page) - pins > count:
        raise ValueError("details.page does not fit details.sorted_page and details.ids")
    for name, values, low, high in (
        ("page", page + sorted_page, PIN, count - 1),
        ("masked", details.masked, 0, count - 1),
        ("relevance", details.relevance, 0, 1),
        ("merits", details.merits, -1, _MOST_WEIGHT),
        ("exposure", details.exposure, 0, _MOST_WEIGHT),
    ):
        if values and not (low <= min(values) and max(values) <= high):
            raise ValueError(f"details.{name} has a value out of range")
    if page and 0 < details.exposure[0] < 1 / _MOST_WEIGHT:  # the others are divided by it
        raise ValueError("details.exposure has a value out of range")


class _MetarankField(msgspec.Struct):
    name: str
    value: Any = None


class _MetarankItem(msgspec.Struct):
    id: str | int


class _MetarankRanking(msgspec.Struct):
    id: str | int
    items: list[_MetarankItem]
    timestamp: str | int | None = None
    fields: list[_MetarankField] | None = None


def _foreign(ranking: _MetarankRanking) -> Record:
    query = next((str(f.value) for f in ranking.fields or () if f.name == "query"), "")
    time = ranking.timestamp
    if isinstance(time, str) and not time.isdigit():
        moment = datetime.fromisoformat(time)
        time = round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)
    items = [str(item.id) for item in ranking.items]
    return Record(str(ranking.id), "foreign", query, items, time_ms=int(time) if time else None)
