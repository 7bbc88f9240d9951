"""Listing dead letters, and sending them again."""

import json

from tests.kafka.commands import invoke
from tests.kafka.evidence import settle

THREE = {"a": 0.9, "b": 0.8, "c": 0.7}


def listed(stack, *flags):
    lines = invoke(stack, "dead-letters", "list", "--json", *flags).stdout.splitlines()
    return [json.loads(line) for line in lines]


def test_resending_brings_back_updates_and_books_no_page_unless_asked(stack):
    worker = stack.start("--max-items", 2)
    stack.produce(stack.relevance, [("q", {"items": THREE})], headers=[("topic", b"their own")])
    stack.produce(stack.relevance, [("\x1b[2J", b"\x1b[2J\xff")])
    asked = {"impression_id": "i", "candidates": THREE}
    stack.produce(stack.impressions, [("r", asked)], headers=[("kafka_replyTopic", b"gone")])
    stack.read(stack.dead_letters, 3)

    assert len(listed(stack, "--since", "1h")) == 3
    assert listed(stack, "--until", "1h") == listed(stack, "--since", "2200-01-01") == []
    refused = listed(stack, "--reason", "limit_exceeded")
    assert {letter["topic"] for letter in refused} == {stack.relevance, stack.impressions}
    table = invoke(stack, "dead-letters", "list").stdout
    assert "2  limit_exceeded" in table and "\x1b" not in table

    assert "Would resend 2" in invoke(stack, "dead-letters", "resend", "--dry-run").stdout
    assert len(stack.read(stack.relevance)) == 2
    assert "Resent 2" in invoke(stack, "dead-letters", "resend").stdout  # too soon
    stack.read(stack.dead_letters, 5)
    assert worker.stop() == 0

    stack.start()
    said = invoke(stack, "dead-letters", "resend", "--reason", "limit_exceeded").stdout
    assert f"Resent 1 to {stack.relevance}" in said and "Left out 1: impressions" in said
    settle(stack)
    assert stack.read(stack.rankings) == []
    assert len(json.loads(invoke(stack, "inspect", "q", "--json").stdout)["items"]) == 3
    (*_, resent) = (record for record in stack.read(stack.relevance) if record.key() == b"q")
    assert resent.headers()[:-1] == [("topic", b"their own")]

    invoke(stack, "dead-letters", "resend", "--impressions")
    assert [ranking["impression_id"] for ranking in stack.read_json(stack.rankings, 1)] == ["i"]
    assert "kafka_replyTopic" not in dict(stack.read(stack.impressions)[-1].headers())
