"""What rankings and replies carry beside the page, and that refusing cannot fail."""

import json
import logging
from functools import partial

import pytest

from stream_ranker.engine import Engine
from tests.worker.support import CONFIG, IMPRESSIONS, RELEVANCE, Cluster, Stages

REPLY = [("kafka_replyTopic", b"replies")]
SEARCH = {"candidates": {"a": 0.9, "b": 0.5}}


def answered(stages, message, headers=REPLY):
    """The record's value and headers."""
    stages.cluster.send(IMPRESSIONS, message, headers=headers)
    stages.run()
    last = stages.cluster.logs[CONFIG.rankings_topic, -1][-1]
    return json.loads(last.value()), dict(last.headers())


def test_a_warning_is_on_the_record_and_the_reply_and_is_counted():
    stages = Stages(Cluster())
    stages.cluster.send(IMPRESSIONS, SEARCH | {"exlude": ["a"]}, headers=REPLY)
    stages.fetch()
    while not stages.draft.records:
        stages.work()
    assert stages.draft.tally.warnings == {"near_miss": 1}
    headers = dict(stages.draft.records[0][4])
    assert b"exlude" in headers["stream_ranker_warning"] and stages.replies[0][1] == headers
    assert "stream_ranker_warning" not in answered(stages, SEARCH)[1]


def test_a_refusal_in_a_batch_leaves_the_others_their_own_warnings_and_details():
    stages = Stages(Cluster(), partial(Engine, details=True))
    stages.cluster.send(IMPRESSIONS, SEARCH)
    stages.run()
    stages.assignment.active[0].page_seconds = 1e-7  # so that they are one batch
    stages.cluster.send(IMPRESSIONS, {"candidates": {"a": -1}})
    stages.cluster.send(IMPRESSIONS, {"candidates": {"c": 1}, "exlude": ["a"]})
    stages.cluster.send(IMPRESSIONS, {"candidates": {"d": 1}})
    assert [r["details"]["ids"] for r in stages.run()[1:]] == [["c"], ["d"]]
    headers = [dict(r.headers()) for r in stages.cluster.logs[CONFIG.rankings_topic, -1][1:]]
    assert ["stream_ranker_warning" in each for each in headers] == [True, False]
    assert len(stages.cluster.dead_letters()) == 1


def test_strict_fields_refuse_what_would_be_warned_of():
    stages = Stages(Cluster(), strict=True)
    stages.cluster.send(IMPRESSIONS, SEARCH | {"exlude": ["a"]}, headers=REPLY)
    assert stages.run() == [] and stages.replies[0][0]["status"] == "invalid"


def test_an_answer_has_our_headers_and_none_that_describe_the_request():
    stages = Stages(Cluster())
    stages.labels = [("stream_ranker_rules", b"7")]
    names = ["__TypeId__", "__value_schema_id", "stream_ranker_rules", "stream_ranker_warning"]
    _, headers = answered(stages, SEARCH, [*REPLY, *((name, b"theirs") for name in names)])
    assert headers == dict(REPLY + stages.labels) == stages.replies[0][1]


def test_an_invalid_reply_does_not_pass_a_callers_headers_off_as_ours():
    stages = Stages(Cluster())
    theirs = [("stream_ranker_rules", b"9"), ("stream_ranker_warning", b"theirs")]
    stages.cluster.send(IMPRESSIONS, b"{", headers=REPLY + theirs)
    stages.run()
    [(reply, headers)] = stages.replies
    assert reply["status"] == "invalid" and headers == dict(REPLY)


def test_details_are_in_the_record_alone_and_only_where_they_fit():
    stages = Stages(Cluster(), partial(Engine, details=True))
    ranking, _ = answered(stages, SEARCH)
    asked_at = stages.cluster.logs[IMPRESSIONS, 0][0].timestamp()[1]
    assert ranking.pop("details")["time_ms"] == asked_at and stages.replies[0][0] == ranking
    stages.cluster.room[CONFIG.rankings_topic] = 1000
    many = {"candidates": {f"item {n}": 1 / n for n in range(1, 99)}, "policy": {"depth": 2}}
    ranking, _ = answered(stages, many)
    assert ranking["sequence"] == 1 and "details" not in ranking


@pytest.mark.parametrize(("part", "step"), [("reader", "ids"), ("writer", "encode")])
def test_a_dead_letter_is_written_though_its_reply_fails(part, step):
    stages = Stages(Cluster())
    setattr(getattr(stages, part), step, lambda *_: 1 / 0)
    stages.cluster.send(IMPRESSIONS, b"{", headers=REPLY)
    stages.run()
    assert [letter["reason"] for letter in stages.cluster.dead_letters()] == [b"invalid_json"]


def test_the_debug_log_tells_each_records_story(caplog):
    caplog.set_level(logging.DEBUG, "stream_ranker")
    stages = Stages(Cluster())
    stages.cluster.send(RELEVANCE, {"items": {"a": 1}})
    stages.cluster.send(IMPRESSIONS, {})
    stages.cluster.send(IMPRESSIONS, b"{")
    stages.run()
    told = {(r.fields["record"], r.message) for r in caplog.records if "record" in r.fields}
    assert told == {
        ("relevance-0-0", "update applied"),
        ("impressions-0-0", "answered"),
        ("impressions-0-1", "refused"),
    }
