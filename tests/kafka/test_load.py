"""`load` on a real broker."""

import json

from stream_ranker.cli.load.publisher import Publisher
from stream_ranker.settings import Config
from tests.kafka.topics import end_offsets

# Java's Utils.murmur2 of these keys, as Apache Kafka's own tests list them.
JAVA_HASHES = {
    "21": -973932308,
    "foobar": -790332482,
    "a-little-bit-long-string": -985981536,
    "a-little-bit-longer-string": -1486304829,
    "abc": 479470107,
}


def test_a_missing_topic_is_made_to_match_and_keys_go_where_java_puts_them(stack):
    stack.create_topic(stack.impressions, partitions=7)
    result = stack.run("load", "-", input="".join(f"{key},007,0.5\n" for key in JAVA_HASHES))
    assert result.returncode == 0, result.stderr
    homes = {key: (value & 0x7FFFFFFF) % 7 for key, value in JAVA_HASHES.items()}
    assert f"5 messages for 5 queries to {len(set(homes.values()))} partitions" in result.stdout
    assert len(end_offsets(stack.admin, stack.relevance)) == 7
    assert {r.key().decode(): r.partition() for r in stack.read(stack.relevance, 5)} == homes


def test_a_worker_with_other_settings_ranks_what_was_checked(stack):
    qrels = "301 0 a 2\n301 0 b -1\n301 0 c 2\n"
    result = stack.run("load", "-", "--score-transform", "clip", "--depth", 2, input=qrels)
    assert "They carry depth 2, score_transform clip" in result.stdout
    merge = '{"query_id": "301", "mode": "merge", "items": {"d": 2}, "remove": ["a"]}'
    assert stack.run("load", "-", input=merge).returncode == 0
    stack.start()
    stack.produce(stack.impressions, [("301", {})] * 4)
    rankings = [answer["ranking"] for answer in stack.read_json(stack.rankings, 4)]
    assert sorted(rankings) == [["c", "d"]] * 2 + [["d", "c"]] * 2
    assert stack.read(stack.dead_letters) == []


def test_nothing_is_sent_if_any_part_is_wrong_or_too_large_for_the_topic(stack):
    stack.create_topic(stack.relevance, config={"max.message.bytes": "2000"})
    good = "".join(f"q{number},a,1\n" for number in range(500))
    large = "".join(f"large,{number},1\n" for number in range(100))
    for ending, words in (("last,a,x\n", "line 501"), (large, "max.message.bytes")):
        result = stack.run("load", "-", input=good + ending)
        assert result.returncode == 1
        assert words in result.stderr
    assert sum(end_offsets(stack.admin, stack.relevance).values()) == 0
    # Batches must keep to the topic's limit as well.
    assert stack.run("load", "-", input=good).returncode == 0
    assert len(stack.read(stack.relevance, 500)) == 500


def test_a_message_near_the_size_limit_arrives(stack):
    table = "".join(f"q,{number:0501},1\n" for number in range(2000))
    result = stack.run("load", "-", input=table)
    assert result.returncode == 0, result.stderr
    assert 1_040_000 < len(stack.read(stack.relevance, 1)[0].value()) <= 1 << 20


def test_order_survives_a_full_queue(stack):
    updates = [{"query_id": "q", "version": number, "items": []} for number in range(300)]
    flags = ["--kafka", "queue.buffering.max.messages=10"]
    assert stack.run("load", "-", *flags, input=json.dumps(updates)).returncode == 0
    assert stack.read_json(stack.relevance, 300) == updates


def test_records_that_the_broker_refuses_are_not_counted_as_delivered(stack):
    stack.create_topic(stack.relevance, partitions=1, config={"max.message.bytes": "2000"})
    settings = {"queue.buffering.max.messages": "1"}
    publisher = Publisher(
        Config(bootstrap_servers=stack.bootstrap, relevance_topic=stack.relevance, kafka=settings)
    )
    # Without `connect` the limit is not known, as for a user who may not read it.
    receipt = publisher.send([(b"a", b"{}"), (b"b", b" " * 5000), (b"c", b"{}")], int)
    assert receipt.delivered == len(stack.read(stack.relevance)) == 1
    assert "too large" in receipt.failure
