"""Refusing work whose output could not be written, before it changes anything."""

import msgspec

from stream_ranker.messages.errors import InvalidMessage, Reason
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.types import Ranking

from .items import Columns
from .request import Request
from .state.records import FLOAT, ROW_BYTES

_LONGEST_NUMBER = -(2**63)
_BLANK = Ranking("", "", "unknown_query", (), _LONGEST_NUMBER, _LONGEST_NUMBER)
_ENCODE = msgspec.json.Encoder().encode
_RANKING_FRAME = len(_ENCODE(_BLANK))
_PROGRESS_FRAME = 140 + len("changes/00/")
_ROUGH_PAGE = 64 << 10  # beyond this, a rough bound might not fit where the ranking does

AMPLE = 1 << 62  # the room where nothing limits it
OTHER_BYTES = ROW_BYTES + FLOAT.itemsize  # of one of a ledger's `others`, beside its packed id
WORST_ESCAPE = len(r"\u0000")  # the most bytes of JSON that a character can cost


def ledger_room(query_id: str, stored: int, limits: Limits) -> int:
    """The bytes that a query's record has for its `others`, beside the rows of stored items."""
    if limits.max_state_bytes is None:
        return AMPLE
    return limits.max_state_bytes - _PROGRESS_FRAME - len(query_id.encode()) - ROW_BYTES * stored


def of_rows(items: Columns) -> int:
    """The bytes that these items take among a ledger's `others`."""
    return len(items.packed_ids) + OTHER_BYTES * len(items.ids)


def check_storable(query_id: str, record: bytes, stored: int, limits: Limits) -> None:
    """Refuse an items record, or a ledger for so many stored items, that does not fit."""
    limit = limits.max_state_bytes
    if limit is not None:
        size = len(f"items/{query_id}".encode()) + len(record)
        excess = max(size - limit, -ledger_room(query_id, stored, limits))
        if excess > 0:
            raise too_large(excess, limits)


def too_large(excess: int, limits: Limits) -> InvalidMessage:
    limit = limits.max_state_bytes or 0
    return InvalidMessage(
        Reason.TOO_LARGE,
        f"the query's state would take {limit + excess} bytes, and the state topic's "
        f"max.message.bytes leaves room for {limit}",
    )


def widest(query_id: str, request: Request | None) -> int:
    """A bound on the bytes of a ranking and its key, without the impression id."""
    page = 0
    if request:
        page = WORST_ESCAPE * len(request.items.packed_ids)
        if request.pins or page > _ROUGH_PAGE:
            page = len(_ENCODE(request.possible_ids()))
    return _RANKING_FRAME + (WORST_ESCAPE + 4) * len(query_id) + page


def check_ranking_fits(
    query_id: str, impression_id: str, request: Request | None, room: int
) -> None:
    if widest(query_id, request) + WORST_ESCAPE * len(impression_id) <= room:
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
