"""Refusing work whose output could not be written, before it changes anything."""

import math

import msgspec

from stream_ranker.messages.errors import InvalidMessage, Reason
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.types import Ranking

from .request import Request
from .state.records import FLOAT, ROW_BYTES

_LONGEST_NUMBER = -(2**63)
_BLANK = Ranking("", "", "unknown_query", (), _LONGEST_NUMBER, _LONGEST_NUMBER)
_ENCODE = msgspec.json.Encoder().encode
_RANKING_FRAME = len(_ENCODE(_BLANK))
_PROGRESS_FRAME = 140 + len("changes/00/")
_OTHER_BYTES = ROW_BYTES + FLOAT.itemsize + 5  # its row, when it was seen, and its id's length

WORST_ESCAPE = len(r"\u0000")  # the most bytes of JSON that a character can cost


def rows_that_fit(limits: Limits) -> float:
    """So many rows can be written, whatever their ids."""
    if limits.max_state_bytes is None:
        return math.inf
    return (limits.max_state_bytes - _PROGRESS_FRAME) // (limits.max_id_bytes + _OTHER_BYTES) - 1


def ledger_fits(query_id: str, stored: int, others: list[str], limits: Limits) -> bool:
    """Whether a progress record with these rows can be written."""
    if stored + len(others) <= rows_that_fit(limits):
        return True
    return _ledger_size(query_id, stored, others) <= (limits.max_state_bytes or 0)


def check_storable(
    query_id: str, record: bytes, stored: int, others: list[str], limits: Limits
) -> None:
    """Refuse an items record, or the rows that a query cannot do without, if they do not fit."""
    limit = limits.max_state_bytes
    if limit is None:
        return
    size = len(f"items/{query_id}".encode()) + len(record) if record else 0
    if size > limit or not ledger_fits(query_id, stored, others, limits):
        size = max(size, _ledger_size(query_id, stored, others))
        raise InvalidMessage(
            Reason.TOO_LARGE,
            f"the query's state would take {size} bytes, and the state topic's "
            f"max.message.bytes leaves room for {limit}",
        )


def roughly_widest(query_id: str, request: Request | None, limits: Limits) -> int:
    """A cheap bound on the bytes of a ranking and its key, without the impression id."""
    ids = request.places.count + len(request.pins or ()) if request else 0
    longest = WORST_ESCAPE * limits.max_id_bytes + 3
    page = ids * longest if request is None or ids < 50 else len(_ENCODE(request.possible_ids()))
    return _RANKING_FRAME + (WORST_ESCAPE + 4) * len(query_id) + page


def check_ranking_fits(
    query_id: str, impression_id: str, request: Request | None, limits: Limits, room: int
) -> None:
    if roughly_widest(query_id, request, limits) + WORST_ESCAPE * len(impression_id) <= room:
        return
    size = _RANKING_FRAME + len(_ENCODE((query_id, impression_id))) + len(query_id.encode())
    if request is not None:
        count = request.places.count + len(request.pins or ())
        size += count + sum(sorted(map(len, map(_ENCODE, request.possible_ids())))[::-1][:count])
    if size > room:
        raise InvalidMessage(
            Reason.TOO_LARGE,
            f"the ranking could take {size} bytes, and beside the impression's headers the "
            f"rankings topic's max.message.bytes leaves room for {max(room, 0)}",
        )


def _ledger_size(query_id: str, stored: int, others: list[str]) -> int:
    text = len("".join([query_id, *others]).encode())
    return _PROGRESS_FRAME + text + ROW_BYTES * stored + _OTHER_BYTES * len(others)
