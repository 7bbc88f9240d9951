"""Excel workbooks. A sheet is laid out like any other table, title and all."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, BinaryIO

from stream_ranker.files.errors import FileError, RowNumber, needs_extra
from stream_ranker.files.options import Options
from stream_ranker.files.streams import CHUNK, check_size
from stream_ranker.messages.errors import quoted

from .headers import near_misses
from .layout import SAMPLE_ROWS, Layout, recognise_cells
from .parts import Cell, Notice, Part, Row, Table

_XLSX, _XLS = b"PK\3\4", b"\xd0\xcf\x11\xe0"
MAGIC = (_XLSX, _XLS)

_CELL_NAME = re.compile(rb"""\sr=["']([A-Z]{1,7})(\d{1,10})["']""")
_CELL_BYTES = 32
_EXACT = 1e15  # Excel keeps 15 digits of a number


def read(stream: BinaryIO, options: Options) -> Iterator[Part]:
    if stream.read(len(_XLSX)) == _XLSX:
        _check_archive(stream, options.max_unpacked_bytes)
    stream.seek(0)
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise needs_extra("an Excel workbook") from None

    try:
        book = CalamineWorkbook.from_filelike(stream)
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            listed = ", ".join(map(quoted, names[:20]))
            raise FileError(f"--sheet: there is no sheet {quoted(options.sheet)} among {listed}")
        faults = []
        for name in names if options.sheet is None else [options.sheet]:
            try:
                table = _table(book.get_sheet_by_name(name), options)
            except FileError as error:  # such as a sheet of notes
                faults.append(FileError(f"in the sheet {quoted(name)}, {error.cause}", error.line))
                continue
            if table:
                if options.sheet is None and len(names) > 1:
                    only = f"only the sheet {quoted(name)} was read, of {len(names)}"
                    yield Notice(f"{only}: choose another with --sheet")
                yield from near_misses(table.header, table.columns)
                yield table
                return
        if faults:
            raise faults[0]
    except CalamineError as error:
        raise FileError(f"cannot be read as an Excel workbook: {error}") from None


def _table(sheet: Any, options: Options) -> Table | None:
    if sheet.start is None:
        return None
    rows = (
        (RowNumber(number), list(map(_plain, row)))
        for number, row in enumerate(sheet.iter_rows(), start=1)
        if any(cell != "" for cell in row)
    )
    head = list(islice(rows, SAMPLE_ROWS))
    if not head:
        return None
    layout = recognise_cells([(row, list(map(str, cells))) for row, cells in head], options)
    return Table(layout.columns, _body(chain(head, rows), layout), layout.header)


def _body(rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    for number, cells in rows:
        if number < layout.start or cells == layout.header or all(cell == "" for cell in cells):
            continue
        for role in ("query", "item"):
            if isinstance(cell := cells[layout.columns[role]], float) and abs(cell) >= _EXACT:
                cause = (
                    f"the {role} id {cell:.0f} is a number, of which Excel keeps only 15 digits: "
                    "format the column as text, and fill it again"
                )
                raise FileError(cause, number)
        yield number, cells


def _plain(cell: Cell) -> Cell:
    """A sheet holds 17 as 17.0, and shows it as 17."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < _EXACT:
        return int(cell)
    return cell.strip() if isinstance(cell, str) else cell


def _check_archive(stream: BinaryIO, limit: int) -> None:
    """The library holds a sheet as a full grid, so one stray cell far away can take gigabytes."""
    try:
        with zipfile.ZipFile(stream) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise FileError(
                    "this is a ZIP archive, but no Excel workbook (.xlsx): unpack it, or save "
                    "it as .xlsx or CSV"
                )
            check_size(sum(member.file_size for member in archive.infolist()), limit)
            for member in archive.infolist():
                with archive.open(member) as part:
                    column, row = _far_corner(part)
                width = sum(26**place * (c - 64) for place, c in enumerate(reversed(column)))
                if width * row * _CELL_BYTES > limit:
                    raise FileError(
                        f"a sheet reaches to the cell {column.decode()}{row}, which unpacks to "
                        f"more than {limit:,} bytes: delete stray cells, or raise "
                        "--max-unpacked-bytes"
                    )
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise FileError(f"cannot be read as an Excel workbook: {error}") from None


def _far_corner(part: Any) -> tuple[bytes, int]:
    columns, last_row, text = {b""}, 0, b""
    while data := part.read(16 * CHUNK):
        text = text[-32:] + data  # a name may lie across two pieces
        if names := _CELL_NAME.findall(text):
            letters, digits = zip(*names, strict=True)
            columns.update(letters)
            last_row = max(last_row, *map(int, digits))
    return max(columns, key=lambda column: (len(column), column)), last_row
