"""The rows of a table, from any format, gathered into one message a query."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from uuid import UUID

from stream_ranker.engine import InvalidMessage, Item, Limits, RelevanceUpdate
from stream_ranker.messages.errors import quoted

from .entry import SKIP_ADVICE, Entry
from .errors import FileError
from .formats.parts import Cell, Table
from .numbers import Column, is_missing
from .text import undecoded


@dataclass(slots=True)
class _Count:
    frequency: object = None


@dataclass(slots=True)
class _Query:
    items: list[Item] = field(default_factory=list)
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    counts: dict[str, _Count] = field(default_factory=dict)  # by how each was written


class Gatherer:
    """Queries come in the order of their first rows, which need not stand together."""

    def __init__(self, limits: Limits, skip_unscored: bool) -> None:
        self.skipped = 0
        self._limits = limits
        self._skip_unscored = skip_unscored

    def gather(self, table: Table) -> Iterator[Entry]:
        at, limits = table.columns, self._limits
        query_at, item_at, score_at = at["query"], at["item"], at["score"]
        merit_at, provider_at, count_at = map(at.get, ("merit", "provider", "frequency"))
        scores, merits, counts = (
            Column(n, table.delimiter) for n in ("score", "merit", "frequency")
        )
        queries: dict[str, _Query] = {}
        line = 0
        for line, cells in table.rows:
            if self._skip_unscored and is_missing(cells[score_at]):
                self.skipped += 1
                continue
            query_id = _id(cells[query_at], "query", line)
            item = Item(item_id := _id(cells[item_at], "item", line))
            provider = "" if provider_at is None else _id(cells[provider_at], "provider", line)
            try:
                if (query := queries.get(query_id)) is None:
                    query = queries[limits.checked_id(query_id, "the query id")] = _Query()
                limits.checked_id(item_id, "the item id")
                limits.check_count(len(query.items) + 1)
                if provider:
                    item.provider = limits.checked_id(provider, "the provider")
            except InvalidMessage as error:
                cause = undecoded(query_id) or undecoded(item_id) or undecoded(provider)
                cause = cause or f"query {quoted(query_id)}: {error}"
                advice = f": {SKIP_ADVICE}" if is_missing(cells[score_at]) else ""
                raise FileError(cause + advice, line) from None
            scores.fill(item, cells[score_at], line)
            if merit_at is not None and not is_missing(cells[merit_at]):
                merits.fill(item, cells[merit_at], line)
            count = None if count_at is None else cells[count_at]
            if not (is_missing(count) or str(count) in query.counts or len(query.counts) > 1):
                counts.fill(query.counts.setdefault(str(count), _Count()), count, line)
            query.items.append(item)
            query.lines.append(line)
        scores.settle()
        merits.settle()
        counts.settle(strict=False)
        names, numbered = table.names(), type(line)  # an array forgets that they number rows
        for query_id in list(queries):
            query = queries.pop(query_id)
            lines = list(map(numbered, query.lines))
            frequencies = [count.frequency for count in query.counts.values()]
            yield Entry(RelevanceUpdate(query_id, query.items), lines[0], lines, names, frequencies)


def _id(cell: Cell, role: str, line: int) -> str:
    """A number reads as its tool would write it in a CSV file."""
    if type(cell) is str:
        return cell
    if is_missing(cell):
        return ""
    if type(cell) in (int, float, Decimal, UUID):
        return str(cell)
    cause = (
        f"the {role} id {quoted(str(cell))} is stored as a {type(cell).__name__}, so its "
        "spelling is lost: store the column as text"
    )
    raise FileError(cause, line)
