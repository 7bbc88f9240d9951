"""Telling a file's format by its content. Each format ends here, as tables and messages."""

from collections.abc import Generator, Iterator
from itertools import chain
from typing import BinaryIO

from stream_ranker.engine import Limits
from stream_ranker.files.options import Options
from stream_ranker.files.streams import peeked, seekable, unpacked
from stream_ranker.files.text import decoded

from . import delimited, documents, parquet, ranklib, workbook
from .parts import Part

_ENOUGH_TO_TELL = 1 << 16


def read_parts(stream: BinaryIO, options: Options, limits: Limits) -> Generator[Part]:
    with unpacked(stream, options.max_unpacked_bytes) as plain:
        start, plain = peeked(plain)
        for binary in (parquet, workbook):
            if start.startswith(binary.MAGIC):
                with seekable(plain, options.max_unpacked_bytes) as whole:
                    yield from binary.read(whole, options)
                return
        yield from _read_text(decoded(plain, options.encoding), options, limits)


def _read_text(pieces: Iterator[str], options: Options, limits: Limits) -> Iterator[Part]:
    head = ""
    for piece in pieces:
        head += piece
        if len(head) >= _ENOUGH_TO_TELL:
            break
    pieces = chain([head], pieces)
    if documents.is_json(head):
        return documents.read(pieces, options, limits.max_message_bytes)
    if ranklib.is_ranklib(head):
        return ranklib.read(pieces, limits.max_message_bytes)
    return delimited.read(pieces, options, limits.max_message_bytes)
