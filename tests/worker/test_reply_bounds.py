"""Replies that no broker takes cost a bounded amount, and leave room for the others."""

import time

import pytest

from stream_ranker.kafka.clients import Clients
from stream_ranker.metrics import Metrics
from stream_ranker.settings import Config
from stream_ranker.worker.input.envelope import Envelope
from stream_ranker.worker.process import replies
from stream_ranker.worker.process.replies import Replies
from tests.support import free_port

MEGABYTE = bytes(1 << 20)


class Rig:
    def __init__(self, patterns):
        config = Config(bootstrap_servers=f"127.0.0.1:{free_port()}", reply_topics=patterns)
        self.metrics = Metrics([])
        self.replies = Replies(Clients(config), self.metrics)

    def send(self, topic, value=b"{}"):
        headers = [("kafka_replyTopic", topic.encode())]
        request = Envelope("impression", 0, int(time.time() * 1000), None, None, 0.0, headers)
        return self.replies.send(request, b"query", value, [])

    def count(self, result):
        name = "stream_ranker_replies_total"
        return self.metrics.registry.get_sample_value(name, {"result": result})


def test_a_stuck_topic_takes_half_of_the_room_at_most():
    rig = Rig(("*",))
    for _ in range(100):
        rig.send("stuck", MEGABYTE)
    assert rig.count("dropped") == 100 - 32
    rig.send("another", MEGABYTE)
    assert rig.count("dropped") == 100 - 32


def test_ever_new_topics_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(replies, "MAX_TOPICS", 10)
    rig = Rig(("pod-*",))
    for number in range(15):
        rig.send(f"pod-{number}")
    assert rig.count("dropped") == 5
    monkeypatch.setattr(replies, "_RENEWAL_SECONDS", 0)
    rig.send("pod-15")
    assert rig.count("dropped") == 5


@pytest.mark.parametrize("patterns", [(), ("replies",), ("replies-?",), ("rank*",)])
def test_only_listed_topics_are_allowed(patterns):
    rig = Rig(patterns)
    for topic in ("replies-10", "my-replies", "Replies", "rankings", ""):
        rig.send(topic)
    assert rig.count("not_allowed") == 5


def test_the_groups_own_reply_topic_needs_no_setting_and_costs_nothing_until_it_is_used():
    rig = Rig(())
    assert not rig.send("elsewhere") and not rig.replies.in_use
    assert rig.send(Config().replies_topic) and rig.replies.in_use


def test_no_pattern_lets_a_caller_write_to_the_rules_or_the_market():
    rig = Rig(("*",))
    assert not rig.send(Config().control_topic) and not rig.send(Config().market_topic)
