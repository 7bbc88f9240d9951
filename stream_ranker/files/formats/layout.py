"""Recognising a table from its first lines: CSV or TSV, a TREC run, or TREC qrels."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from stream_ranker.files.errors import FileError
from stream_ranker.files.numbers import is_number
from stream_ranker.files.options import Options
from stream_ranker.messages.errors import quoted

from .headers import REQUIRED, count_required, header_columns, positions

Rows = list[tuple[int, list[str]]]  # each with its line number

SAMPLE_ROWS = 100

_DELIMITERS = ("\t", ";", ",", "|", None)  # None is any run of blanks, as in TREC files
_ITERATIONS = {"0", "Q0", "q0"}  # the unused second column of a TREC file
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')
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


def recognise(sample: list[tuple[int, str]], options: Options) -> Layout:
    """The layout that these numbered lines follow."""
    if any(text.lstrip().startswith(('{"', '[{"')) for _, text in sample[1:3]):
        cause = f"{quoted(sample[0][1])} stands above JSON: remove it, or start it with '# '"
        raise FileError(cause, sample[0][0])
    tables = {d: [(line, _cells(text, d)) for line, text in sample] for d in _DELIMITERS}
    return _by_header(tables, options) or _by_shape(tables, options)


def recognise_cells(sample: Rows, options: Options) -> Layout:
    """The same for rows that need no splitting, such as a spreadsheet's."""
    tables: dict[str | None, Rows] = {"\t": sample}
    return _by_header(tables, options) or _by_shape(tables, options)


def is_remark(cells: list[str]) -> bool:
    """A comment or a Markdown fence. A hashtag is a query."""
    return cells[0] == "#" or cells[0].startswith(("# ", "```"))


def words(text: str) -> list[str]:
    """The cells of a line that blanks divide. One in double quotes may hold blanks."""
    if '"' not in text:
        return text.split()
    return [bare or inside.replace('""', '"').strip() for inside, bare in _WORD.findall(text)]


def _by_header(tables: dict[str | None, Rows], options: Options) -> Layout | None:
    named = []
    for delimiter, rows in tables.items():
        for line, cells in rows:
            roles = count_required(cells, options)
            wordy = roles >= 2 and not any(map(is_number, cells))
            if roles == 3 or (wordy and delimiter):
                # A title may hold the same words as a header, but then the header comes later.
                named.append(((roles, bool(delimiter), wordy, line), delimiter, cells))
    if not named:
        return None
    _, delimiter, cells = max(named, key=lambda candidate: candidate[0])
    line = next(number for number, row in tables[delimiter] if row == cells)
    columns = header_columns(cells, options, line)
    # Sorting a file moves its header down among the rows.
    start = next(
        number
        for number, row in tables[delimiter]
        if number == line or (len(row) == len(cells) and is_number(row[columns["score"]]))
    )
    return Layout(delimiter, columns, len(cells), start, cells)


def _by_shape(tables: dict[str | None, Rows], options: Options) -> Layout:
    delimiter, rows = _likeliest_rows(tables)
    width, numbered = len(rows[0]), positions(options)
    line, first = next(
        (line, cells) for line, cells in tables[delimiter] if not _is_title(cells, rows, delimiter)
    )
    columns = (_usual_columns(rows, delimiter) or {}) | numbered
    known = columns.keys() >= set(REQUIRED) and max(columns.values()) < width
    if len(first) < width or (len(_filled(first)) > width and is_number(first[-1])):
        is_header = False
    elif known:
        # A row with a bad score must not pass for a header: its query tends to come again.
        query, score = columns["query"], first[columns["score"]]
        comes_again = any(row[query] == first[query] for row in rows if row != _filled(first))
        is_header = bool(score) and not is_number(score) and not comes_again
    else:
        is_header = not any(map(is_number, first))
    if is_header or numbered.keys() != options.columns.keys():
        return Layout(delimiter, header_columns(first, options, line), len(first), line, first)
    if not known:
        cause = (
            f"cannot tell which of these {width} columns are the query, the item and the score: "
            "add a header, or give their positions with --query-column, --item-column and "
            "--score-column"
        )
        raise FileError(cause, line)
    return Layout(delimiter, columns, width, line)


def _likeliest_rows(tables: dict[str | None, Rows]) -> tuple[str | None, list[list[str]]]:
    """The delimiter that makes rows of data of the most lines, and those of the usual width."""
    data = {
        delimiter: [
            row
            for _, cells in rows
            if len(row := _filled(cells)) >= 3 and any(map(is_number, row)) and not is_remark(row)
        ]
        for delimiter, rows in tables.items()
    }
    # Blanks split nearly anything, so they count for less, unless they show a TREC file.
    trec = all(len(row) in (4, 6) and row[1] in _ITERATIONS for row in data.get(None, ()))
    blanks = 1.5 if trec else 0.5
    delimiter = max(data, key=lambda d: len(data[d]) * (1 if d else blanks))
    if not data[delimiter]:
        line, cells = tables["\t"][0]
        cause = (
            "expected JSON messages, a table of query, item and score, a TREC run or TREC qrels, "
            f"but found {quoted(' '.join(cells))}"
        )
        raise FileError(cause, line)
    width = Counter(map(len, data[delimiter])).most_common(1)[0][0]
    return delimiter, [row for row in data[delimiter] if len(row) == width]


def _usual_columns(rows: list[list[str]], delimiter: str | None) -> dict[str, int] | None:
    columns = list(zip(*rows, strict=True))
    numeric = [2 * sum(map(is_number, column)) > len(column) for column in columns]
    if len(columns) == 3:
        return _PLAIN if numeric[2] else None
    iteration = set(columns[1]) <= _ITERATIONS
    if len(columns) >= 5 and numeric[4] and (iteration or (len(columns) == 6 and not delimiter)):
        return _RUN
    if len(columns) > 4:
        return None
    whole = _are_whole(columns[2])
    has_ids = not numeric[2] or (whole and not delimiter)
    if numeric[3] and (iteration or (numeric[1] and has_ids)):
        return _QRELS
    # Whole numbers before the last may be ranks, ids, or the 0 of the one number in "q,a,0,9".
    if not numeric[2] or (numeric[3] and whole):
        return None
    if not delimiter and numeric[1] and numeric[3] and _are_whole(columns[3]):
        return None  # perhaps qrels, with ids such as 0704.0001
    return _PLAIN | {"merit": 3} if numeric[3] else _PLAIN


def _are_whole(cells: tuple[str, ...]) -> bool:
    return all(cell.lstrip("+-").isdigit() for cell in cells if is_number(cell))


def _is_title(cells: list[str], rows: list[list[str]], delimiter: str | None) -> bool:
    if (filled := _filled(cells)) in rows:
        return False
    if sum(map(bool, cells)) < 2 or is_remark(cells):
        return True
    if delimiter:
        return False
    if len(rows[0]) == 3:
        return len(filled) != 3 and not is_number(cells[-1])
    return rows[0][1] in _ITERATIONS and rows[0][1] not in cells


def _filled(cells: list[str]) -> list[str]:
    """The row without the empty cells at its end."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _cells(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return words(text)
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [text]
    return [cell.strip() for cell in cells]
