"""Looking ahead in a stream of bytes, and unpacking it within a limit."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

from .errors import FileError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CHUNK = 1 << 16

_LONGEST_MAGIC = 10
_KEPT_IN_MEMORY = 4 << 20
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),  # pzstd's start is the last
}


def read_some(stream: BinaryIO, most: int = CHUNK) -> bytes:
    """What has arrived, without waiting for a pipe to fill `most`."""
    data: bytes = getattr(stream, "read1", stream.read)(most)
    return data


def peeked(stream: BinaryIO) -> tuple[bytes, BinaryIO]:
    """Enough of the start to tell a format by, and a stream that still begins with it."""
    start = b""
    while len(start) < _LONGEST_MAGIC and (more := read_some(stream, _LONGEST_MAGIC - len(start))):
        start += more
    if _is_seekable(stream):
        stream.seek(-len(start), io.SEEK_CUR)
        return start, stream
    return start, cast(BinaryIO, _Rejoined(start, stream))


@contextmanager
def seekable(stream: BinaryIO, limit: int) -> Iterator[BinaryIO]:
    """The stream if it can be read twice from its start, or else a temporary copy."""
    if _is_seekable(stream) and stream.tell() == 0:
        yield stream
        return
    with tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY) as copy:
        while data := read_some(stream):
            copy.write(data)
            check_size(copy.tell(), limit)
        copy.seek(0)
        yield cast(BinaryIO, copy)


@contextmanager
def unpacked(stream: BinaryIO, limit: int) -> Iterator[BinaryIO]:
    """The stream without its compression, if it has any.

    It is unpacked twice, first only to be measured. That is quick and keeps nothing, so a file
    that is too large or damaged is refused before its rows can fill the memory.
    """
    start, stream = peeked(stream)
    name = next((n for n, (magic, _) in _COMPRESSIONS.items() if re.match(magic, start)), None)
    if name is None:
        yield stream
        return
    _, unpack = _COMPRESSIONS[name]
    with seekable(stream, limit) as packed:
        try:
            with unpack(packed) as trial:
                size = 0
                while data := trial.read(16 * CHUNK):
                    size += len(data)
                    check_size(size, limit)
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
            raise FileError(f"the {name} data is damaged or cut short: {error}") from None
        packed.seek(0)
        with unpack(packed) as plain:
            yield cast(BinaryIO, _Rejoined(b"", plain))  # seeking in it would unpack it again


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise FileError(
            f"it unpacks to more than {limit:,} bytes: raise --max-unpacked-bytes if there is "
            "memory for it, or split the file"
        )


def _is_seekable(stream: BinaryIO) -> bool:
    return hasattr(stream, "seekable") and stream.seekable()


class _Rejoined(io.RawIOBase):
    """Bytes that were taken from a stream, and then the rest of it."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start, self._rest = start, rest

    def read(self, size: int = CHUNK) -> bytes:
        data, self._start = self._start[:size], self._start[size:]
        return data or read_some(self._rest, size)
