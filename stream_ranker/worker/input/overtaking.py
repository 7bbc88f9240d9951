"""What an impression with a deadline takes along when it overtakes the updates that wait."""

from collections.abc import Iterator

from .inbox import Inbox
from .lane import Record

FEW_UPDATES = 100  # so many are soon applied


def own_updates(inbox: Inbox, query_id: str, asked_ms: int) -> Iterator[Record]:
    """The fetched updates with the query's key that precede the impression, oldest first."""
    relevance = inbox.lanes[0]
    for record in relevance.keyed(query_id):
        if record.offset() not in relevance.applied_early:
            if relevance.time_of(record) > asked_ms:
                return
            yield record


def apply_again(inbox: Inbox, query_id: str) -> None:
    """The query has been updated in turn, so the updates that overtook that one count again."""
    relevance = inbox.lanes[0]
    if relevance.applied_early:
        relevance.applied_early.difference_update(r.offset() for r in relevance.keyed(query_id))


def turn_is_far(inbox: Inbox) -> bool:
    return sum(len(lane.records) for lane in inbox.update_lanes) > FEW_UPDATES
