"""RankLib, SVMrank and LETOR judgments: `GRADE qid:QUERY FEATURES # ITEM`."""

import re
from collections.abc import Iterator

from stream_ranker.files.errors import FileError
from stream_ranker.files.text import numbered_lines
from stream_ranker.messages.errors import quoted

from .parts import Row, Table

_SIGN = re.compile(r"^[ \t]*[^\s#]+[ \t]+qid:\S+(?:[ \t]+\d+:\S+)*+[ \t]*(?:#|$)", re.MULTILINE)
# The id is the comment's first word, or all before a tab, or what LETOR calls docid.
_ROW = re.compile(r"\s*(\S+)\s+qid:([^\s#]+)[^#]*#\s*(?:docid\s*=\s*)?([^\t]*\S(?= *\t)|\S+)")


def is_ranklib(head: str) -> bool:
    return _SIGN.search(head) is not None


def read(pieces: Iterator[str], longest: int) -> Iterator[Table]:
    columns = {"score": 0, "query": 1, "item": 2}
    yield Table(columns, _rows(pieces, longest), ["grade", "qid", "comment"])


def _rows(pieces: Iterator[str], longest: int) -> Iterator[Row]:
    for line, text in numbered_lines(pieces, longest):
        if text.lstrip()[:1] in ("", "#"):
            continue
        if not (row := _ROW.match(text)):
            cause = (
                "a line of a RankLib file must name its item in a comment, as in "
                f"'3 qid:1 1:0.5 # item-7', but this is {quoted(text)}"
            )
            raise FileError(cause, line)
        yield line, row.groups()
