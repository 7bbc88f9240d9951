"""The stored form of a query, described in docs/state-format.md.

Fields are stored by position. Changing one needs a new FORMAT and a migration.
"""

import struct
from itertools import compress
from operator import lt
from typing import TypeVar

import msgspec
import numpy as np

from stream_ranker.engine.ids import pack, unpack
from stream_ranker.engine.items import Columns
from stream_ranker.expohedron.arrays import Flags, Vector
from stream_ranker.expohedron.jit import quick
from stream_ranker.messages.errors import InvalidMessage, Reason
from stream_ranker.messages.policy import Policy, ScoreTransform

FORMAT = 3
# Only a ledger that is stored in pieces needs format 3. All else is written as format 2, so that
# an older worker can take the partition during an upgrade.
_PLAIN_FORMAT = 2
FLOAT = np.dtype("<f8")

TARGET_SUM, PLANNED, OWED = range(3)  # the sums in an item's row
ROW_BYTES = 3 * FLOAT.itemsize
# A query's totals.
NDCG_SUM, EXPOSURE_SUM, MEASURED, GAIN_SUM, HEADROOM = range(5)
WRITTEN_OFF, MISSED_SQUARES, PRICE_SQUARES = range(5, 8)  # these stand in for dropped rows
NDCG_OWED = 8  # the points' nDCG less the pages'
TOTALS_BYTES = 9 * FLOAT.itemsize

_HEADER = struct.Struct("<Bd")  # the format, and when the record was written
_HEAD = struct.Struct("<BdII")  # the same, then the count of pieces and their bytes
_NO_IDS = msgspec.Raw(pack([]))
_FAR = 1e100  # beyond any true sum of exposures, and safe to square


class StoredRelevance(msgspec.Struct, array_like=True, frozen=True):
    """What producers said of a query. Sorted ids make every result independent of their order."""

    ids: list[str]
    scores: bytes
    merits: bytes | None  # NaN where an item has no merit of its own
    version: int | None
    policy: Policy | None
    accepted_with: ScoreTransform
    providers: list[str] | None = None  # "" where an item names none
    groups: list[tuple[str, ...]] | None = None
    policy_only: bool = False  # it holds a policy for a query that brings its own candidates

    def __post_init__(self) -> None:
        size = FLOAT.itemsize * len(self.ids)
        if len(self.scores) != size or (self.merits is not None and len(self.merits) != size):
            raise ValueError("its scores do not match its ids")
        for name, column in (("providers", self.providers), ("groups", self.groups)):
            if column is not None and len(column) != len(self.ids):
                raise ValueError(f"its {name} do not match its ids")

    def score_vector(self) -> Vector:
        """The scores as they were sent, in the order of `ids`."""
        return np.frombuffer(self.scores, FLOAT)

    def merit_vector(self) -> Vector | None:
        """The merits as they were sent, or None if no item has one."""
        return None if self.merits is None else np.frombuffer(self.merits, FLOAT)

    def columns(self) -> Columns:
        """The items as the engine computes with them."""
        return Columns(self.ids, self.scores, self.merits, self.providers, self.groups)

    def _check_stored(self) -> None:
        if not all(map(lt, self.ids, self.ids[1:])):
            raise ValueError("its ids are out of order")
        merits = self.merit_vector()
        if not (self.score_vector() < np.inf).all() or (
            merits is not None and ((merits < 0) | (merits == np.inf)).any()
        ):
            raise ValueError("its scores are out of range")


class Progress(msgspec.Struct, array_like=True, gc=False):
    """What a query has served. The first five fields are facts; the rest resume its plan.

    `rows` has a row for each stored item, in their order, and then one for each of `others`.
    """

    sequence: int
    totals: bytearray
    rows: bytearray
    others: msgspec.Raw  # their ids, left packed
    last_seen: bytearray  # for each of `others`, the sequence of its latest request
    goal_checksum: int | None = None
    mix_checksum: int | None = None
    position: int = 0
    has_requests: bool = False  # whether any has had its own items, places or policy

    @classmethod
    def blank(cls, stored: int) -> "Progress":
        return cls(0, bytearray(TOTALS_BYTES), bytearray(ROW_BYTES * stored), _NO_IDS, bytearray())

    @property
    def other_count(self) -> int:
        return len(self.last_seen) // 8

    def other_ids(self) -> list[str]:
        return unpack(self.others)

    def table(self) -> Vector:
        """A view of the rows. They cannot grow while it lives."""
        return np.frombuffer(self.rows, FLOAT).reshape(-1, 3)

    def check_stored_count(self, stored: int) -> None:
        if len(self.rows) != ROW_BYTES * (stored + self.other_count):
            raise corrupt("its ledger does not match its items")

    def _check_stored(self) -> None:
        self.others = self.others.copy()  # or it would keep its whole record alive
        if (
            len(self.totals) != TOTALS_BYTES
            or len(self.rows) % ROW_BYTES
            or len(self.last_seen) != FLOAT.itemsize * len(self.other_ids())
        ):
            raise ValueError("its ledger is cut short")
        if not (0 <= self.sequence < 2**62 and 0 <= self.position < 2**49):
            raise ValueError("its counters are out of range")
        if not _in_range(self.totals, self.rows, self.last_seen):
            raise ValueError("its sums are out of range")


class Change(msgspec.Struct, array_like=True):
    """What one transaction did to a long ledger. The masks are bits, highest first."""

    sequence: int
    totals: bytearray
    rows: bytes  # those of the stored items, and then those that `asked` marks
    kept: bytes | None  # marks the earlier `others` that stay; None if all do
    added: list[str]
    asked: bytes  # marks the `others`, as they now are, that were in a request
    ages: list[int]  # of those: the sequence less their `last_seen`
    goal_checksum: int | None
    mix_checksum: int | None
    position: int
    has_requests: bool

    def applied_to(self, before: Progress) -> Progress:
        """Raises ValueError if it does not follow on `before`."""
        table, others = before.table(), before.other_ids()
        stored, last_seen = len(table) - len(others), np.frombuffer(before.last_seen, FLOAT)
        rows = table[stored:]
        if self.kept is not None:
            kept = _flags(self.kept, len(others))
            rows, last_seen = rows[kept], last_seen[kept]
            others = list(compress(others, kept.tolist()))
        others = others + self.added
        rows = np.concatenate([rows, np.zeros((len(self.added), 3))])
        last_seen = np.concatenate([last_seen, np.zeros(len(self.added))])
        asked, written = _flags(self.asked, len(others)), np.frombuffer(self.rows, FLOAT)
        rows[asked] = written[3 * stored :].reshape(-1, 3)
        last_seen[asked] = self.sequence - np.array(self.ages, FLOAT)
        return Progress(
            self.sequence,
            self.totals,
            bytearray(self.rows[: ROW_BYTES * stored] + rows.tobytes()),
            msgspec.Raw(pack(others)),
            bytearray(last_seen.tobytes()),
            self.goal_checksum,
            self.mix_checksum,
            self.position,
            self.has_requests,
        )


def _flags(mask: bytes, count: int) -> Flags:
    if len(mask) != (count + 7) // 8:
        raise ValueError("a change does not match its ledger")
    return np.unpackbits(np.frombuffer(mask, np.uint8), count=count).astype(bool)


class _Progress1(msgspec.Struct, array_like=True):
    """The facts of a format 1 progress record. Its plan is made afresh."""

    sequence: int
    ledger: bytes
    ndcg_sum: float = 0.0
    page_exposure: float = 0.0

    def migrated(self) -> Progress:
        totals = np.zeros(TOTALS_BYTES // FLOAT.itemsize, FLOAT)
        totals[NDCG_SUM] = self.ndcg_sum
        totals[EXPOSURE_SUM] = self.page_exposure * float(self.sequence)
        rows = np.frombuffer(self.ledger, FLOAT).reshape(3, -1).T.tobytes()
        return Progress(self.sequence, bytearray(totals), bytearray(rows), _NO_IDS, bytearray())


R = TypeVar("R", StoredRelevance, Progress)

_ENCODER = msgspec.msgpack.Encoder()
_DECODERS = {kind: msgspec.msgpack.Decoder(kind) for kind in (StoredRelevance, Progress)}
_decode_change = msgspec.msgpack.Decoder(Change).decode


def encode(record: object, now: float) -> bytes:
    return _HEADER.pack(_PLAIN_FORMAT, now) + _ENCODER.encode(record)


def encode_head(pieces: int, size: int, now: float) -> bytes:
    """What stands in the place of a ledger that is stored in pieces."""
    return _HEAD.pack(FORMAT, now, pieces, size)


def read_head(data: bytes | None) -> tuple[int, int]:
    """The count of the ledger's pieces and their bytes, which are 0 for any other record."""
    if data and data[0] == FORMAT and len(data) == _HEAD.size:
        _, _, pieces, size = _HEAD.unpack(data)
        return pieces, size
    return 0, 0


def decode_pieces(pieces: list[bytes]) -> Progress:
    """A whole ledger, and then its changes."""
    progress = decode(pieces[0], Progress)
    try:
        for piece in pieces[1:]:
            progress = _decode_change(body(piece)).applied_to(progress)
        progress._check_stored()
    except (ValueError, OverflowError, RecursionError) as error:
        raise corrupt(str(error)) from None
    return progress


def is_policy_only(data: bytes) -> bool:
    """Without decoding: that is the last field, and no older record ends in MessagePack's true."""
    return data.endswith(b"\xc0\xc0\xc3")


def decode(data: bytes, kind: type[R]) -> R:
    """Read a record of any format. The store has already checked its format byte."""
    try:
        record: R
        if data[0] == 1 and kind is Progress:
            record = msgspec.msgpack.decode(body(data), type=_Progress1).migrated()  # type: ignore[assignment]
        else:
            record = _DECODERS[kind].decode(body(data))  # type: ignore[assignment]
        record._check_stored()
    except (ValueError, RecursionError) as error:
        raise corrupt(str(error)) from None
    return record


def decode_count(data: bytes) -> int:
    """A damaged count starts again: nothing but the choice among fair pages depends on it."""
    try:
        return msgspec.msgpack.decode(body(data), type=int) % 2**62
    except ValueError:
        return 0


def body(data: bytes) -> memoryview:
    return memoryview(data)[1 if data[0] == 1 else _HEADER.size :]


def restamped(data: bytes, now: float) -> bytes:
    return _HEADER.pack(max(data[0], _PLAIN_FORMAT), now) + body(data)


def written_at(data: bytes) -> float:
    """In seconds since the epoch, or 0 if the record does not say."""
    moment: float = (
        _HEADER.unpack_from(data)[1] if data[0] > 1 and len(data) > _HEADER.size else 0.0
    )
    return moment if 0 < moment < _FAR else 0.0


def corrupt(detail: str) -> InvalidMessage:
    cause = f"the query's stored state is damaged ({detail}): delete the query and send it again"
    return InvalidMessage(Reason.CORRUPT_STATE, cause)


@quick
def _in_range(totals: bytearray, rows: bytearray, last_seen: bytearray) -> bool:
    sound = True
    for value in np.frombuffer(totals, np.float64):
        sound &= -_FAR < value < _FAR
    for part in (rows, last_seen):
        for value in np.frombuffer(part, np.float64):
            sound &= -_FAR < value < _FAR
    exposure = np.frombuffer(totals, np.float64)[EXPOSURE_SUM]
    return sound and (exposure == 0 or exposure > 1 / _FAR)
