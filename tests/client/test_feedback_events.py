"""Feedback as we, UBI and Metarank write it."""

import json

import pytest

from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.feedback import Feedback, read_feedback

UBI = {
    "action_name": "add_to_cart",
    "query_id": "r-1",
    "client_id": "ann",
    "event_attributes": {"object": {"object_id": 7}, "position": {"ordinal": 2}},
}
METARANK = {"event": "interaction", "id": "e", "ranking": "r-1", "item": "7", "type": "order"}


def test_each_kind_of_event_is_read():
    events = [{"impression_id": "r-1", "item": 7}, UBI, METARANK]
    actions = ["click", "add_to_cart", "order"]
    assert read_feedback(events) == [Feedback("r-1", "7", action) for action in actions]


def test_events_about_no_item_of_a_page_give_nothing():
    others = [
        {"action_name": "login"},
        {"event": "item", "item": "7"},
        METARANK | {"ranking": None},
    ]
    assert read_feedback(others) == []


@pytest.mark.parametrize("simulated", [False, True])
def test_what_is_written_is_read_back(simulated):
    event = Feedback("r-1", "é", "click", simulated)
    written = json.loads(event.encode())
    assert read_feedback(written) == [event]
    assert (written["action"], "simulated" in written) == ("click", simulated)


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ("click", "must be an object"),
        (
            {"impressionId": "r", "item": "a"},
            "needs impression_id and item, and has .*impressionId",
        ),
        ({"impression_id": "", "item": "a"}, "impression_id is missing or empty"),
        ({"impression_id": "r", "item": True}, "item must be a string or an integer"),
        ([UBI, {"impression_id": "r", "item": "a" * 2000}], "event 2: item .* max_id_bytes"),
    ],
)
def test_a_wrong_event_is_refused_by_its_cause(document, cause):
    with pytest.raises(InvalidMessage, match=cause):
        read_feedback(document)


def test_envelopes_come_off_and_the_users_names_are_read():
    event = {"specversion": "1.0", "type": "shop", "data": {"search": "r-1", "sku": 7}}
    fields = {"impression_id": "search", "item": "sku"}
    assert read_feedback(event, fields=fields) == [Feedback("r-1", "7")]
