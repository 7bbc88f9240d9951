"""Tables as text: CSV and its kin, TREC runs and TREC qrels."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile

from stream_ranker.files.errors import FileError
from stream_ranker.files.options import Options
from stream_ranker.files.text import numbered_lines
from stream_ranker.messages.errors import quoted

from .headers import REQUIRED, near_misses
from .layout import SAMPLE_ROWS, Layout, is_remark, recognise, words
from .parts import Part, Table

Line = tuple[int, str]

_SAMPLE_CHARACTERS = 1 << 18
_PADDED_END = re.compile(r'" +$')


def read(pieces: Iterator[str], options: Options, longest: int) -> Iterator[Part]:
    # The csv module's own limit on a cell is global, and lower than ours on a line.
    csv.field_size_limit(max(csv.field_size_limit(), min(longest, 2**31 - 1)))
    numbered = numbered_lines(pieces, longest)
    head, sample = _head(numbered)
    if sample:
        layout = recognise(sample, options)
        body = dropwhile(lambda line: line[0] < layout.start, chain(head, numbered))
        yield from near_misses(layout.header, layout.columns)
        yield Table(layout.columns, _rows(body, layout), layout.header, layout.delimiter)


def _head(numbered: Iterator[Line]) -> tuple[list[Line], list[Line]]:
    """The first lines from the first that is not blank, and those of them that are not."""
    head, sample, size = [], [], 0
    for line in dropwhile(lambda line: not line[1].strip(), numbered):
        head.append(line)
        if line[1].strip():
            sample.append(line)
        size += len(line[1]) + 1
        if len(sample) == SAMPLE_ROWS or size > _SAMPLE_CHARACTERS:
            break
    return head, sample


def _rows(numbered: Iterable[Line], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """The rows of data, each with at least the layout's width."""
    width, delimiter = layout.width, layout.delimiter
    needed = 1 + max(layout.columns[role] for role in REQUIRED)
    for line, cells in _split(numbered, layout):
        if not any(cells) or cells == layout.header:
            continue
        if len(cells) != width:
            if is_remark(cells) and (len(cells) < needed or not delimiter):
                continue
            if len(cells) < (needed if delimiter else width) or any(cells[width:]):
                found = quoted((delimiter or " ").join(cells))
                cause = f"expected {width} columns, but {found} has {len(cells)}"
                if delimiter and len(cells) > width:
                    cause += f": put a value that holds {delimiter!r} in double quotes"
                raise FileError(cause, line)
            cells += [""] * (width - len(cells))
        yield line, cells


def _split(numbered: Iterable[Line], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    if layout.delimiter is None:
        yield from ((line, words(text)) for line, text in numbered)
        return
    texts = (_PADDED_END.sub('"', text) + "\n" for _, text in numbered)
    reader = csv.reader(texts, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    line = layout.start
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = layout.start + reader.line_num
    except csv.Error as error:
        cause = (
            f"a quoted value does not end where it should ({error}): put the whole value in "
            "double quotes, and double each quote inside it"
        )
        raise FileError(cause, line) from None
