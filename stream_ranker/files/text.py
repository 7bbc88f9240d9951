"""Bytes to text and lines, in bounded memory, for every file that the commands read.

A byte that does not decode becomes a lone surrogate. So it is refused only where it matters,
in an id or a value, and a title or a comment in some code page does no harm.
"""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from stream_ranker.messages.errors import quoted

from .errors import FileError
from .streams import CHUNK, read_some

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark starts this one
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Without a mark, wide text shows by the zero bytes of its ASCII characters.
_WIDE = {
    rb"(?:[^\0]\0\0\0)+": "utf-32-le",
    rb"(?:\0\0\0[^\0])+": "utf-32-be",
    rb"(?:[^\0]\0){2,}": "utf-16-le",
    rb"(?:\0[^\0]){2,}": "utf-16-be",
}
_NOT_TEXT = {
    b"PK\3\4": "an Excel workbook or a ZIP archive",
    b"PAR1\x15": "a Parquet file",
    b"Obj\1": "an Avro file: export it as JSON Lines",
    b"ARROW1\0": "an Arrow or Feather file: export it as Parquet or CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
}
_UNDECODED = re.compile("[\udc00-\udcff]")
_KEEP_BYTES = "stream_ranker.keep_bytes"


def decoded(stream: BinaryIO, encoding: str | None = None, most: int = CHUNK) -> Iterator[str]:
    """The text in pieces, with "\\n" for every line ending. A pipe's text comes as it arrives.

    A byte-order mark beats `encoding`, and the default is UTF-8.
    """
    data = b""
    while len(data) < 4 and (more := read_some(stream)):
        data += more
    codec = _codec(data, encoding)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(codec)(_KEEP_BYTES), True)
    try:
        yield decoder.decode(data).lstrip("\ufeff")
        while data := read_some(stream, most):
            yield decoder.decode(data)
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise FileError(f"cannot be read as {codec} (--encoding): {error}") from None


def lines(pieces: Iterable[str], longest: int) -> Iterator[str]:
    """The lines, without their ends. One over `longest` characters may come cut, but still over."""
    start: str | None = ""  # None while the rest of a long line goes by
    for piece in pieces:
        *whole, rest = piece.split("\n")
        for line in whole:
            if start is not None:
                yield _trimmed(start + line, longest)
            start = ""
        if start is not None and len(start := start + rest) > longest:
            yield start
            start = None
    if start:
        yield _trimmed(start, longest)


def numbered_lines(pieces: Iterable[str], longest: int) -> Iterator[tuple[int, str]]:
    """The lines of a table, counted from 1. Refuses one that is too long or is not text."""
    for number, text in enumerate(lines(pieces, longest), start=1):
        if len(text) > longest:
            raise FileError(f"the line exceeds max_message_bytes ({longest})", number)
        if "\0" in text:
            cause = "a zero byte: this is binary data, or text that needs --encoding utf-16-le"
            raise FileError(cause, number)
        yield number, text


def undecoded(text: str) -> str | None:
    """If `text` holds bytes that did not decode, a cause that shows them and gives the fix."""
    if text.isascii() or not (found := _UNDECODED.search(text)):
        return None
    near = text[max(found.start() - 20, 0) : found.end() + 20]
    guess = _UNDECODED.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), near)
    return (
        f"the byte 0x{ord(found[0]) & 0xFF:02X} is not valid in the file's encoding (UTF-8 unless "
        "marked or given): save the file as UTF-8, or name its code page, such as "
        f"--encoding cp1252 if this should read {quoted(guess)} (Cyrillic is often cp1251, "
        "Japanese cp932, Chinese gbk)"
    )


def _trimmed(line: str, longest: int) -> str:
    # Joined files leave a mark at the start of a line, and DOS tools end with Ctrl-Z.
    return line if len(line) > longest else line.strip("\ufeff\x1a")


def _codec(start: bytes, encoding: str | None) -> str:
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    for magic, finding in _NOT_TEXT.items():
        if start.startswith(magic):
            raise FileError(f"this is not text but {finding}")
    # The plain names of the wide encodings leave the byte order open.
    if encoding and codecs.lookup(encoding).name not in ("utf-16", "utf-32"):
        return encoding
    for pattern, codec in _WIDE.items():
        if re.match(pattern, start):
            return codec
    return encoding or "utf-8"


def _keep_bytes(error: UnicodeError) -> tuple[str, int]:
    """Like "surrogateescape", but for any byte, as broken UTF-16 needs."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "".join(chr(0xDC00 + b) for b in error.object[error.start : error.end]), error.end


codecs.register_error(_KEEP_BYTES, _keep_bytes)
