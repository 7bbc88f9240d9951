"""The rows of a table, from any format, gathered into one message a query."""

import json
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from uuid import UUID

from stream_ranker.engine import InvalidMessage, Item, Limits, RelevanceUpdate
from stream_ranker.messages.envelopes import is_deleted
from stream_ranker.messages.errors import quoted

from .entry import SKIP_ADVICE, Entry
from .errors import FileError
from .formats.headers import DELETED
from .formats.parts import Cell, Table
from .numbers import Column, is_missing
from .text import undecoded


@dataclass(slots=True)
class _Count:
    frequency: object = None


@dataclass(slots=True)
class _Query:
    line: int  # its first
    items: list[Item] = field(default_factory=list)
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    counts: dict[str, _Count] = field(default_factory=dict)  # by how each was written

    def drop(self, item_id: str) -> None:
        for at in reversed(range(len(self.items))):
            if self.items[at].id == item_id:
                del self.items[at], self.lines[at]


class Gatherer:
    """Queries come in the order of their first rows, which need not stand together.

    A row marked as deleted withdraws its item from the rows above. With no item left, the query
    is deleted.
    """

    def __init__(self, limits: Limits, skip_unscored: bool) -> None:
        self.skipped = 0
        self._limits = limits
        self._skip_unscored = skip_unscored

    def gather(self, table: Table) -> Iterator[Entry]:
        at, names = table.columns, table.names()
        query_at, item_at, score_at = at["query"], at["item"], at["score"]
        optional = ("merit", "provider", "groups", "frequency", DELETED)
        merit_at, provider_at, groups_at, count_at, deleted_at = map(at.get, optional)
        scores, merits, counts = (
            Column(n, table.delimiter) for n in ("score", "merit", "frequency")
        )
        queries: dict[str, _Query] = {}
        for line, cells in table.rows:
            mark = None if deleted_at is None else cells[deleted_at]
            deleted = not is_missing(mark) and is_deleted({names[DELETED]: mark})
            if self._skip_unscored and is_missing(cells[score_at]) and not deleted:
                self.skipped += 1
                continue
            query_id = _id(cells[query_at], "query", line)
            item_id = _id(cells[item_at], "item", line)
            if query_id not in queries:
                queries[query_id] = _Query(line)
            query = queries[query_id]
            if deleted:
                query.drop(item_id)
                continue
            item = Item(item_id)
            if provider_at is not None and cells[provider_at] is not None:
                item.provider = _provider(cells[provider_at], line)
            if groups_at is not None and cells[groups_at] is not None:
                item.groups = _groups(cells[groups_at], line)
            if cause := self._fault(query_id, item, len(query.items)):
                advice = f": {SKIP_ADVICE}" if is_missing(cells[score_at]) else ""
                raise FileError(cause + advice, line)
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
        names = table.names()  # again, for the columns that began late
        for query_id in list(queries):
            query = queries.pop(query_id)
            update = RelevanceUpdate(query_id, query.items, None if query.items else "delete")
            lines = list(map(type(query.line), query.lines))  # an array forgets a RowNumber
            frequencies = [count.frequency for count in query.counts.values()]
            yield Entry(update, query.line, lines, names, frequencies)

    def _fault(self, query_id: str, item: Item, count: int) -> str | None:
        """What is wrong with the row of an item that follows `count` others."""
        provider = item.provider if isinstance(item.provider, str) else ""
        try:
            self._limits.checked_id(query_id, "the query id")
            self._limits.checked_id(item.id, "the item id")
            self._limits.check_count(count + 1)
            if provider:
                self._limits.checked_id(provider, "the provider")
        except InvalidMessage as error:
            cause = undecoded(query_id) or undecoded(str(item.id)) or undecoded(provider)
            return cause or f"query {quoted(query_id)}: {error}"
        return None


def _provider(cell: Cell, line: int) -> str | list[str] | None:
    """A list of one is that provider. A longer one is passed on, as in a message."""
    names = [_id(each, "provider", line) for each in _listed(cell)]
    return names if len(names) > 1 else "".join(names) or None


def _groups(cell: Cell, line: int) -> list[str] | None:
    """From a list, or from text such as `new, eco`, `new|eco` or PostgreSQL's `{new,eco}`."""
    names = _listed(cell)
    if names == [cell] and isinstance(cell, str):
        names = [name.strip(' "') for name in re.split("[,;|]", cell.strip("{}"))]
    if cause := undecoded("".join(name for name in names if isinstance(name, str))):
        raise FileError(cause, line)
    return [str(name) for name in names if not is_missing(name)] or None


def _listed(cell: Cell) -> list[Cell]:
    """A cell as a list. In text, a list is written as JSON or as pandas prints it."""
    if isinstance(cell, str) and cell.startswith(("['", '["', "[]")):
        with suppress(ValueError, RecursionError):
            return list(json.loads(cell if cell[1] == '"' else cell.replace("'", '"')))
    return cell if isinstance(cell, list) else [cell]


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
