"""A provider ledger as stored: numbered segments, of which a later one overrides an earlier.

A commit appends the rows that it touched. Once the segments hold twice as many rows as there are
providers, they are written anew. So writes follow the traffic, not the number of providers.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np

from stream_ranker.engine.debts import DEBT, DELIVERED, DESERVED, STORED
from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.errors import InvalidMessage, Reason

from . import records
from .records import FLOAT
from .store import Store, Table

# How the keys begin. Groups stand among the counts, which older workers keep and pass over.
PROVIDERS, GROUPS = b"providers/", b"counts/groups/"

# The providers that were dropped from a full ledger or erased, as one. No id can have this name,
# since it is not valid Unicode; it is stored as nil.
RETIRED = "\ud800"

_ROW_BYTES = STORED * FLOAT.itemsize + 5
_FRAME = 100


class Segment(msgspec.Struct, array_like=True):
    fading: float
    ids: list[str | None]
    rows: bytes
    has_own_debts: bool = False


@dataclass(frozen=True, slots=True)
class ProviderAccount:
    """Exposure summed over all queries.

    The id is "" for the items that name no provider, and None for all the providers that were
    erased or that a full ledger has dropped.
    """

    id: str | None
    target: float
    delivered: float


def read_providers(*stores: Store) -> list[ProviderAccount]:
    """The providers of these stores together, as of their last commit; the shortest comes first."""
    totals: dict[str, tuple[float, float]] = {}
    for store in stores:
        latest: dict[str, list[float]] = {}
        for _, ids, rows in read_segments(store.providers, ""):
            latest.update(zip(ids, rows[:, [DESERVED, DELIVERED]].tolist(), strict=True))
        for name, (target, delivered) in latest.items():
            before = totals.get(name, (0.0, 0.0))
            totals[name] = (before[0] + target, before[1] + delivered)
    shortest = sorted(totals, key=lambda name: (totals[name][1] - totals[name][0], name))
    return [ProviderAccount(_public_id(name), *totals[name]) for name in shortest]


def misallocation(providers: list[ProviderAccount]) -> float:
    """The share of all exposure that went to the wrong provider."""
    total = sum(provider.target for provider in providers)
    missed = sum(abs(provider.target - provider.delivered) for provider in providers)
    return missed / 2 / total if total else 0.0


def count_segments(table: Table, prefix: str) -> int:
    return sum(name.startswith(prefix) for name in table.records) if prefix else len(table.records)


def read_segments(table: Table, prefix: str) -> Iterator[tuple[float, list[str], Vector]]:
    """Each segment's fading, ids and rows, in order. Raises `InvalidMessage`."""
    for number in range(count_segments(table, prefix)):
        try:
            yield decode_segment(table.records[f"{prefix}{number}"])
        except (KeyError, ValueError) as error:
            kind = table.key(prefix).decode()
            cause = (
                f"the record {kind}{number} is missing or damaged ({error}): delete the "
                f"partition's {kind} records, which starts that ledger afresh"
            )
            raise InvalidMessage(Reason.CORRUPT_STATE, cause) from None


def decode_segment(data: bytes) -> tuple[float, list[str], Vector]:
    """Raises ValueError."""
    if not (data and 2 <= data[0] <= records.FORMAT):
        raise ValueError("it is in no format that this release reads")
    try:
        segment = msgspec.msgpack.decode(records.body(data), type=Segment)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    rows = np.frombuffer(segment.rows, FLOAT).reshape(len(segment.ids), STORED)
    if not (np.abs(rows).max(initial=0.0) < 1e100 and 0 <= segment.fading < 1e100):
        raise ValueError("its sums are out of range")
    if not segment.has_own_debts:
        # Each partition used to store its whole worker's debt. It keeps what its own sums bear out.
        rows, most = rows.copy(), np.abs(rows[:, DEBT])
        rows[:, DEBT] = np.clip(rows[:, DESERVED] - rows[:, DELIVERED], -most, most)
    return segment.fading, [RETIRED if name is None else name for name in segment.ids], rows


def encode_segments(fading: float, ids: list[str], rows: Vector, room: int) -> Iterator[bytes]:
    """These rows as records of at most `room` bytes."""
    names: list[str | None] = list(map(_public_id, ids)) if RETIRED in ids else [*ids]
    count = max((room - _FRAME) // (_ROW_BYTES + 4 * max(map(len, ids))), 1)
    for start in range(0, len(ids), count):
        part = slice(start, start + count)
        yield records.encode(Segment(fading, names[part], rows[part].tobytes(), True), 0.0)


def _public_id(name: str) -> str | None:
    return None if name == RETIRED else name
