"""No record stops the worker: not a malformed one, an oversized one, or one with odd headers."""

import json
import random

from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.steps import configure, wait_metric
from tests.kafka.traffic import Traffic
from tests.kafka.wire import produce_raw

SMALL = {"max.message.bytes": "4000"}


def many_items(count, version=1):
    return {"version": version, "items": {f"item-{n:015}": 1 / (n + 1) for n in range(count)}}


def letters(stack):
    """Return the dead letters as (record, headers)."""
    return [(record, dict(record.headers())) for record in stack.read(stack.dead_letters)]


def test_headers_are_carried_over_at_home_and_through_the_reroute(stack):
    stack.start()
    traffic = Traffic(stack, queries=1).load()
    headers = [
        ("traceparent", b"00-4bf9-01"),
        ("twice", b"1"),
        ("twice", b"2"),
        ("null", None),
        ("empty", b""),
        ("", b"no name"),
        ("名前", b"\xff\x00\xfe"),
        ("stream-ranker-origin", b"forged"),
    ]
    for partition in range(stack.partitions):
        impression = [traffic.impression("query 0")]
        stack.produce(stack.impressions, impression, partition=partition, headers=headers)
    check(stack)
    assert [r.headers() for r in stack.read(stack.rankings)] == [headers] * stack.partitions


def test_header_names_and_timestamps_that_no_ordinary_client_sends(stack):
    stack.start()
    traffic = Traffic(stack, queries=1).load()
    for partition in range(stack.partitions):
        for name in [b"\xff", b"nul\0inside", b"\xed\xa0\x80"]:
            headers = [(b"first", b"x"), (name, b"x"), (b"last", b"x")]
            produce_raw(stack, stack.impressions, partition, b"query 0", b"{}", headers, 1)
    settle(stack)
    for partition in range(stack.partitions):
        produce_raw(stack, stack.impressions, partition, b"query 0", b"{}", timestamp=-1)
    traffic.send(10)
    check(stack, dead_letters=2 * stack.partitions, unknown=None)
    assert all(b"UTF-8" in headers["cause"] for _, headers in letters(stack))


def test_invalid_records_become_dead_letters_and_change_nothing(stack):
    worker = stack.start()
    traffic = Traffic(stack, queries=1, updates=0).load()
    invalid = [
        (stack.impressions, b"query 0", b"not json", "invalid_json"),
        (stack.impressions, b"query 0", None, "invalid_json"),
        (stack.impressions, None, b"{}", "invalid_field"),
        (stack.impressions, b"\xff\xfe", b"{}", "invalid_field"),
        (stack.impressions, b"query 0", b'{"items": {"a": -1}}', "invalid_score"),
        (stack.relevance, b"query 0", b'{"items": {"a": 1, "a": 2}}', "duplicate_id"),
        (stack.relevance, b"query 0", b'{"items": {"a": "NaN"}}', "invalid_score"),
        (stack.relevance, b"query 0", json.dumps(many_items(2001)).encode(), "limit_exceeded"),
        (stack.relevance, None, None, "invalid_field"),
    ]
    for number, (topic, key, value, _) in enumerate(invalid):
        # Spread out, so that some are refused only after their hop.
        where = {"partition": number % stack.partitions, "headers": {"case": str(number)}}
        stack.produce(topic, [(key, value)], **where)
        traffic.send(5)
    check(stack, dead_letters=len(invalid))

    for record, headers in letters(stack):
        topic, key, value, reason = invalid[int(headers["case"])]
        assert (record.key(), record.value()) == (key, value)
        assert (headers["topic"].decode(), headers["reason"].decode()) == (topic, reason)
        assert headers["cause"]
        assert "truncated" not in headers
    wait_metric(worker, "dead_letters_total", len(invalid))


def test_a_ranking_that_would_not_fit(stack):
    stack.create_topics({stack.rankings: SMALL})
    stack.start()
    traffic = Traffic(stack).load()
    stack.produce(stack.relevance, [("wide", many_items(300))])
    stack.produce(stack.impressions, [("wide", {}), ("query 0", many_items(300, version=10**6))])
    for size in range(3400, 4000, 10):  # Across the very limit.
        stack.produce(stack.impressions, [("query 0", {})], headers={"pad": bytes(size)})
    traffic.send(500)
    settle(stack)
    refused = [headers["reason"] for _, headers in letters(stack)]
    assert set(refused) == {b"too_large"}
    assert 2 < len(refused) < 62
    check(stack, dead_letters=len(refused))


def test_state_that_would_not_fit(stack):
    stack.create_topics({stack.state: SMALL})
    stack.start()
    sizes = range(100, 140)  # Across the very limit.
    for version in [1, 2]:  # After a change, the progress record is at its largest.
        updates = [(f"q{n}", many_items(n, version)) for n in sizes]
        for _, update in updates:
            update["items"]["item-000000000000000"] = version / 3
        stack.produce(stack.relevance, updates)
        stack.produce(stack.impressions, [(f"q{n}", {}) for n in sizes] * 3)
        settle(stack)
    refused = [headers["reason"] for _, headers in letters(stack)]
    assert set(refused) == {b"too_large"}
    assert len(refused) < 2 * len(sizes)
    check(stack, dead_letters=len(refused), unknown=3 * len(refused))


def test_a_reroute_or_a_dead_letter_that_would_not_fit(stack):
    stack.create_topics({stack.reroute: SMALL, stack.dead_letters: SMALL})
    stack.start()
    traffic, noise = Traffic(stack, queries=1).load(), random.Random(0).randbytes(20_000)
    for partition in range(stack.partitions):
        padded = [("query 0", {"pad": noise.hex()})]
        stack.produce(stack.impressions, padded, partition=partition)
    stack.produce(stack.impressions, [("query 0", noise), (noise, b"?"), (noise, noise)])
    stack.produce(stack.impressions, [(None, b"?")], headers=[("h", None)] * 5000)
    traffic.send(100)
    check(stack, dead_letters=stack.partitions - 1 + 4)

    for record, headers in letters(stack):
        assert headers["truncated"] == b"true"
        source = b'{"pad": "' + noise.hex().encode() if headers["reason"] == b"too_large" else noise
        assert record.value() == b"?" or source.startswith(record.value())


def test_a_limit_that_is_lowered_under_a_running_worker(stack):
    worker = stack.start()
    traffic = Traffic(stack).load()
    stack.produce(stack.relevance, [("wide", many_items(300))])
    settle(stack)
    configure(stack, "topic", stack.rankings, SMALL)

    def refused():
        stack.produce(stack.impressions, [("wide", {})])
        traffic.send(200)
        settle(stack)
        return len(letters(stack))

    check(stack, dead_letters=worker.until(refused, "the new limit to take effect"))
