"""Recognising a table from its first lines: CSV or TSV, a TREC run, or TREC qrels."""

import csv
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from stream_ranker.engine.errors import quoted

from .errors import FileError
from .headers import REQUIRED, header_columns, match_header, positions
from .numbers import is_number

Rows = list[tuple[int, list[str]]]  # each with its line number

_DELIMITERS = ("\t", ";", ",", "|", None)  # None is any run of blanks, as in TREC files
_PLAIN = {"query": 0, "item": 1, "score": 2}
_QRELS = {"query": 0, "item": 2, "score": 3}
_RUN = {"query": 0, "item": 2, "score": 4}


@dataclass(frozen=True, slots=True)
class Layout:
    """`start` is the line of the header or the first row. What stands above it is a title."""

    delimiter: str | None
    columns: dict[str, int]
    width: int
    start: int
    header: list[str] | None = None


def recognise(sample: list[tuple[int, str]], chosen: Mapping[str, str]) -> Layout:
    """The layout that these numbered lines follow. `chosen` maps roles to names or positions."""
    tables = {d: [(line, _cells(text, d)) for line, text in sample] for d in _DELIMITERS}
    return _by_header(tables, chosen) or _by_shape(tables, chosen)


def _by_header(tables: dict[str | None, Rows], chosen: Mapping[str, str]) -> Layout | None:
    named = [
        # A title may hold the same words as a header, but then the header is the later line.
        ((min(len(roles), 3), delimiter is not None, line), delimiter, cells)
        for delimiter, rows in tables.items()
        for line, cells in rows
        if len(roles := match_header(cells, chosen).keys() - {"merit"}) >= (2 if delimiter else 3)
        and not (len(roles) < 3 and any(map(is_number, cells)))
    ]
    if not named:
        return None
    (*_, line), delimiter, cells = max(named, key=lambda candidate: candidate[0])
    line = next(number for number, row in tables[delimiter] if row == cells)
    columns = header_columns(cells, chosen, line)
    # Sorting a file moves its header down among the rows.
    start = next(
        number
        for number, row in tables[delimiter]
        if number == line or (len(row) == len(cells) and is_number(row[columns["score"]]))
    )
    return Layout(delimiter, columns, len(cells), start, cells)


def _by_shape(tables: dict[str | None, Rows], chosen: Mapping[str, str]) -> Layout:
    def data(delimiter: str | None) -> list[list[str]]:
        rows = [_filled(cells) for _, cells in tables[delimiter]]
        return [row for row in rows if len(row) >= 3 and any(map(is_number, row[2:] + row[:1]))]

    # Blanks split nearly anything, so they win only if no other delimiter splits most lines.
    delimiter = max(_DELIMITERS, key=lambda d: len(data(d)) * (2 if d else 1))
    if not (rows := data(delimiter)):
        line, cells = tables["\t"][0]
        cause = (
            "expected JSON messages, a table of query, item and score, a TREC run or TREC qrels, "
            f"but found {quoted(' '.join(cells))}"
        )
        raise FileError(cause, line)
    width = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    line, first = next(
        (line, cells) for line, cells in tables[delimiter] if not _is_title(cells, rows, delimiter)
    )
    numbered = positions(chosen)
    unknown_header = len(first) >= width and not any(map(is_number, first[1:]))
    columns = (_usual_columns(rows, delimiter) or {}) | numbered
    if numbered.keys() != chosen.keys() or (unknown_header and not numbered):
        if not chosen and columns and _is_bad_row(first, rows, columns):
            return Layout(delimiter, columns, width, line)
        return Layout(delimiter, header_columns(first, chosen, line), len(first), line, first)
    if not columns.keys() >= set(REQUIRED) or max(columns.values()) >= width:
        cause = (
            f"cannot tell which of these {width} columns are the query, the item and the score: "
            "add a header, or give their positions with --query-column, --item-column and "
            "--score-column"
        )
        raise FileError(cause, line)
    return Layout(delimiter, columns, width, line, first if unknown_header else None)


def _usual_columns(rows: list[list[str]], delimiter: str | None) -> dict[str, int] | None:
    columns = list(zip(*rows, strict=True))
    numeric = [2 * sum(map(is_number, column)) > len(column) for column in columns]
    if len(columns) == 3:
        return _PLAIN if numeric[2] else None
    iteration = set(columns[1]) <= {"0", "Q0", "q0"}
    if len(columns) >= 5 and numeric[4] and (iteration or (len(columns) == 6 and not delimiter)):
        return _RUN
    if len(columns) > 4:
        return None
    if numeric[3] and (iteration or (numeric[1] and not (delimiter and numeric[2]))):
        return _QRELS
    if not numeric[2] or (delimiter == "," and all(map(str.isdigit, columns[3]))):
        return None  # the 0,9 in "q,a,0,9" may be one number
    return _PLAIN | {"merit": 3} if numeric[3] else _PLAIN


def _is_title(cells: list[str], rows: list[list[str]], delimiter: str | None) -> bool:
    if (filled := _filled(cells)) in rows:
        return False
    if sum(map(bool, cells)) < 2 or cells[0].startswith("#"):
        return True
    return delimiter is None and len(filled) != len(rows[0]) and cells[0] != rows[0][0]


def _is_bad_row(first: list[str], rows: list[list[str]], columns: dict[str, int]) -> bool:
    """A first row with no number is a header, unless its query comes again."""
    return any(row[columns["query"]] == first[columns["query"]] for row in rows)


def _filled(cells: list[str]) -> list[str]:
    """The row without the empty cells at its end."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _cells(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return text.split()
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [text]
    return [cell.strip() for cell in cells]
