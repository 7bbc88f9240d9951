"""Item ids as the kernels take them: *packed* as a MessagePack array, as a ledger stores them.

Hashing and comparing them here costs a fraction of what a set and a dictionary would, and a ledger
holds no Python string for its rows.
"""

from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_ranker.expohedron.arrays import Indices
from stream_ranker.expohedron.jit import leaf, quick

pack = msgspec.msgpack.Encoder(enc_hook=str).encode  # the hook is for subclasses of str
unpack = msgspec.msgpack.Decoder(list[str]).decode
unpack_pages = msgspec.msgpack.Decoder(list[tuple[str, ...]]).decode

# MessagePack's tags. The first of each kind holds a small size itself, and the size follows others.
_SHORT_TEXT, _TEXT_8, _TEXT_32 = 0xA0, 0xD9, 0xDB
_SHORT_ARRAY, _ARRAY_16, _ARRAY_32 = 0x90, 0xDC, 0xDD
_FNV_START, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_MIX = np.uint64(0x9E3779B97F4A7C15)
HEAD_BYTES = 5  # the most that an array has before its entries
_CELL_BYTES = 8  # of a hash table: where an id begins, or 0 for none, and its row


def entries(packed: bytes | msgspec.Raw) -> memoryview:
    """The ids without the array's head."""
    view = memoryview(packed)
    return view[1 if view[0] < _ARRAY_16 else 3 if view[0] == _ARRAY_16 else 5 :]


def head(count: int) -> bytes:
    """What makes an array of so many entries."""
    if count < 16:
        return bytes([_SHORT_ARRAY + count])
    tag, width = (_ARRAY_16, 2) if count < 1 << 16 else (_ARRAY_32, 4)
    return bytes([tag]) + count.to_bytes(width)


class Index:
    """Gives ids their rows, in the order in which they first come."""

    __slots__ = ("_cells", "_text", "count")

    def __init__(self) -> None:
        self.count = 0
        self._text, self._cells = bytearray(1), bytearray()  # so that no id begins at 0

    @property
    def size(self) -> int:
        return len(self._text) + len(self._cells)

    def add(self, packed: bytes | msgspec.Raw, count: int) -> tuple[bytearray, bytearray]:
        """The rows of these ids as 64-bit integers, and the `entries` of those that are new."""
        text, rows, most = self._text, bytearray(8 * count), self.count + count
        start = known = len(text)
        if 4 * _CELL_BYTES * most >= 3 * len(self._cells):
            self._cells, known = bytearray(_CELL_BYTES << (2 * most).bit_length()), 1
        text += packed
        self.count, end = _add(text, self._cells, known, start, self.count, rows)
        del text[end:]
        return rows, text[start:]


@leaf
def scan(text: bytearray, at: int, starts: Indices, hashes: Indices) -> None:
    """Fill in the hash of each id of the array at `at`, where each begins, and where they end."""
    starts[0] = _first(text, at)
    for item in range(len(hashes)):
        hashes[item], _, starts[item + 1] = _read(text, starts[item])


@leaf
def write_head(out: NDArray[np.uint8], at: int, count: int) -> int:
    """Begin an array of so many entries. Returns where they go."""
    out[at] = _ARRAY_32
    for place in range(1, HEAD_BYTES):
        out[at + place] = count >> 8 * (HEAD_BYTES - 1 - place) & 0xFF
    return at + HEAD_BYTES


@leaf
def write_page(
    out: NDArray[np.uint8], at: int, text: bytearray, starts: Indices, page: Indices
) -> int:
    """Pack these items of an array that was scanned. Returns where they end."""
    at = write_head(out, at, len(page))
    for item in page:
        for place in range(starts[item], starts[item + 1]):
            out[at], at = text[place], at + 1
    return at


@leaf
def _first(text: bytearray, at: int) -> int:
    """Where the first id of the array at `at` begins."""
    return at + (1 if text[at] < _ARRAY_16 else 3 if text[at] == _ARRAY_16 else 5)


@leaf
def _read(text: bytearray, at: int) -> tuple[int, int, int]:
    """The hash of the id at `at`, its bytes, and where the next begins. No string has no bytes."""
    tag, start = int(text[at]), at + 1
    size = tag - _SHORT_TEXT
    if not 0 <= size < 32:
        size = 0
        for _ in range(1 << (tag - _TEXT_8) if _TEXT_8 <= tag <= _TEXT_32 else 0):
            size, start = size << 8 | text[start], start + 1
    mixed = _FNV_START
    unsigned: Any = np.uint64  # spares Numba's test for a negative index
    for place in range(unsigned(start), unsigned(start + size)):
        mixed = (mixed ^ np.uint64(text[place])) * _FNV_PRIME
    mixed = (mixed ^ mixed >> np.uint64(29)) * _MIX >> np.uint64(12)  # a float holds it exactly
    return int(np.int64(mixed)), size, start + size


@leaf
def _cell(table: NDArray[np.int32], text: bytearray, key: int, at: int, end: int) -> int:
    """Where the table has the id between `at` and `end`, or else the free cell for it."""
    mask = len(table) - 2
    cell = key >> 20 & mask
    while table[cell]:
        other, place = table[cell] - at, at
        while place < end and text[place] == text[place + other]:
            place += 1
        if place == end:
            break
        cell = cell + 2 & mask
    return cell


@quick
def are_sound(text: Any, count: int, longest: int) -> bool:
    """Whether these packed ids are distinct strings of 1 to `longest` bytes."""
    size = 16
    while size < 8 * count:
        size *= 2
    table, at = np.zeros(size, np.int32), _first(text, 0)
    while at < len(text):
        key, size, end = _read(text, at)
        if not 0 < size <= longest:
            return False
        cell = _cell(table, text, key, at, end)
        if table[cell]:
            return False
        table[cell], at = at, end
    return True


@quick
def _add(
    text: bytearray, cells: bytearray, known: int, start: int, count: int, found: bytearray
) -> tuple[int, int]:
    """Look up the array at `start`, and move its new ids up to there. Returns the count and end.

    The table has the ids before `known`: all of them, or none.
    """
    table, rows = np.frombuffer(cells, np.int32), np.frombuffer(found, np.int64)
    at, row = known, 0
    while at < start:
        key, _, end = _read(text, at)
        cell = _cell(table, text, key, at, end)
        table[cell], table[cell + 1], at, row = at, row, end, row + 1
    at, kept = _first(text, start), start
    for item in range(len(rows)):
        key, _, end = _read(text, at)
        cell = _cell(table, text, key, at, end)
        if not table[cell]:
            table[cell], table[cell + 1], count = kept, count, count + 1
            for place in range(at, end):
                text[kept], kept = text[place], kept + 1
        rows[item], at = table[cell + 1], end
    return count, kept
