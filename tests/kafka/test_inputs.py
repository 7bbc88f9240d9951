"""Input from mixed producers: any partitioner, codec or transaction, and in any order."""

import time
from collections import defaultdict

from confluent_kafka import murmur2

from tests.kafka.checker import check
from tests.kafka.evidence import caught_up, settle
from tests.kafka.steps import transaction, wait_metric, wait_shared
from tests.kafka.traffic import Traffic

CRC32 = {"partitioner": "consistent_random"}  # librdkafka's default


def test_every_partitioner_and_no_key_reach_the_query(stack):
    stack.create_topics()
    workers = [stack.start(ready=False) for _ in range(2)]
    wait_shared(stack, *workers)
    traffic = Traffic(stack, updates=0).load()
    traffic.send(300)
    settle(stack)
    assert stack.read(stack.reroute) == []  # Java's partitioner needs no hop.

    crc32 = stack.producer(CRC32)
    traffic.load(crc32).send(300, crc32)
    for partition in range(stack.partitions):
        unkeyed = [(None, {"query_id": query}) for query in traffic.queries]
        stack.produce(stack.impressions, unkeyed, partition=partition)
        settle(stack)
        updates = [(None, traffic.update(query)[1]) for query in traffic.queries]
        stack.produce(stack.relevance, updates, partition=partition)
    check(stack)  # Also proves that a default impression id names the original record.

    hops = len(stack.read(stack.reroute))
    assert hops > 2 * (stack.partitions - 1) * len(traffic.queries)
    workers[0].until(lambda: sum(w.metric("rerouted_total") for w in workers) == hops, "the count")
    assert [worker.log().count("murmur2_random") for worker in workers] == [1, 1]


def test_a_cold_start_merges_its_backlog_by_timestamp(stack):
    stack.create_topics()
    traffic, start = Traffic(stack, queries=12), int(time.time() * 1000) - 60_000
    expected = defaultdict(list)

    def impressions(timestamp, versions):
        batch = map(traffic.impression, traffic.queries)
        stack.produce(stack.impressions, batch, timestamp=timestamp)
        for query in traffic.queries:
            expected[query].append(versions.get(query))

    impressions(start, {})
    for step in range(1, 6):
        updates = list(map(traffic.update, traffic.queries))
        versions = {query: message["version"] for query, message in updates}
        impressions(start + 10 * step, versions)  # Relevance wins the tie, though sent later.
        impressions(start + 10 * step + 9, versions)
        stack.produce(stack.relevance, updates, timestamp=start + 10 * step)

    stack.start()
    served = defaultdict(list)
    for ranking in check(stack, unknown=len(traffic.queries)).rankings:
        served[ranking.query_id].append(ranking.relevance_version)
    assert served == expected


def test_a_cold_start_applies_a_bulk_load_before_the_impressions_that_followed(stack):
    stack.create_topics()
    traffic, crc32 = Traffic(stack, queries=3000, items=4, updates=0), stack.producer(CRC32)
    # Over many small batches, so that forwarded relevance arrives while older relevance waits.
    for start in range(0, 3000, 50):
        stack.produce(stack.relevance, map(traffic.update, traffic.queries[start:][:50]), crc32)
    stack.produce(stack.impressions, map(traffic.impression, reversed(traffic.queries)))
    stack.start("--kafka", "max.partition.fetch.bytes=4096", "--commit-interval-ms", 2)
    check(stack)


def test_a_cold_start_waits_for_forwarded_relevance_behind_older_impressions(stack):
    stack.create_topics()
    traffic, start = Traffic(stack, queries=300, items=4), int(time.time() * 1000) - 60_000
    early = [traffic.impression(f"before any relevance {number}") for number in range(40)]
    stack.produce(stack.impressions, early, timestamp=start)
    crc32 = stack.producer(CRC32 | {"batch.num.messages": 10})
    stack.produce(stack.relevance, map(traffic.update, traffic.queries), crc32, timestamp=start + 1)
    later = map(traffic.impression, reversed(traffic.queries))
    stack.produce(stack.impressions, later, timestamp=start + 2)
    stack.start("--kafka", "max.partition.fetch.bytes=1", "--commit-interval-ms", 2)
    check(stack, unknown=len(early))


def test_an_unknown_query_lets_no_update_overtake_another_querys_impression(stack):
    stack.partitions = 1
    worker = stack.start()
    traffic, now = Traffic(stack), int(time.time() * 1000) - 5000
    stack.produce(stack.relevance, [traffic.update("known")])
    settle(stack)
    worker.freeze()  # so that all of the following is waiting at once
    stack.produce(stack.relevance, [traffic.update("known")], timestamp=now + 10)
    stack.produce(stack.relevance, [traffic.update("slow clock")], timestamp=now + 20)
    queries = ["unknown", "slow clock", "known"]
    stack.produce(stack.impressions, map(traffic.impression, queries), timestamp=now)
    worker.wake()
    versions = {r.query_id: r.relevance_version for r in check(stack, unknown=1).rankings}
    assert versions["slow clock"] == 3 and versions["unknown"] is None
    assert versions["known"] == 1


def test_a_slow_partition_does_not_hold_up_the_others(stack):
    stack.create_topics()
    queries = [f"query {number}" for number in range(40)]
    slow = [query for query in queries if murmur2(query.encode(), stack.partitions) == 0][:2]
    quick = next(query for query in queries if murmur2(query.encode(), stack.partitions) == 1)
    large = {"items": {f"item {number}": 1 - number / 4000 for number in range(2000)}}
    stack.produce(
        stack.relevance, [*((query, large) for query in slow), (quick, {"items": {"a": 1}})]
    )
    # With no room for plans, each of these is planned anew.
    stack.produce(stack.impressions, [(query, {}) for query in slow * 5000])
    worker = stack.start("--plan-cache-bytes", 0)
    wait_metric(worker, "impressions_total")
    stack.produce(stack.impressions, [(quick, {})] * 5000)
    before = worker.metric("transactions_total")
    wait_metric(worker, "impressions_total", 5000)
    assert worker.metric("transactions_total") - before < 50


def test_lost_group_offsets_are_reported(stack):
    worker = stack.start()
    Traffic(stack).load().send(100)
    settle(stack)
    assert worker.metric("expired_offsets_total") == 0
    assert worker.stop() == 0
    stack.admin.delete_consumer_groups([stack.group])[stack.group].result()
    worker = stack.start()
    assert worker.metric("expired_offsets_total") == stack.partitions
    assert "will be answered again" in worker.log()


def test_never_unknown_after_acknowledged_relevance(stack):
    stack.start()
    traffic, producer = Traffic(stack), stack.producer({"linger.ms": 0})
    for number in range(400):
        query = f"new {number}"
        slow_clock = {"timestamp": int(time.time() * 1000) - 5000} if number % 2 else {}
        stack.produce(stack.relevance, [traffic.update(query)], producer)
        stack.produce(stack.impressions, [traffic.impression(query)], producer, **slow_clock)
    check(stack)


def test_transactional_producers_that_commit_abort_and_stay_open(stack):
    worker = stack.start()
    traffic = Traffic(stack, updates=0)
    with transaction(stack) as producer:
        traffic.load(producer).send(100, producer)
    with transaction(stack, commit=False) as producer:
        traffic.load(producer).send(100, producer)
    assert len(check(stack).rankings) == 100

    with transaction(stack) as producer:
        traffic.load(producer)
        traffic.send(100)  # Relevance that cannot be read yet must not hold these up.
        worker.until(lambda: caught_up(stack, stack.impressions), "rankings meanwhile")
        assert worker.stop() == 0
        worker = stack.start()
        traffic.send(100)
        traffic.send(100, producer)
        wait_metric(worker, "impressions_total", 100)
    assert len(check(stack).rankings) == 400
    worker.until(lambda: worker.metric("consumer_lag") == 0, "no lag from a trailing marker")


def test_every_compression_codec(stack):
    stack.start("--kafka", "compression.type=zstd")
    traffic = Traffic(stack, updates=0)
    for codec in ["gzip", "snappy", "lz4", "zstd"]:
        producer = stack.producer({"compression.type": codec, "linger.ms": 50})
        traffic.load(producer).send(200, producer)
    assert len(check(stack).rankings) == 800


def test_versions_tombstones_inline_items_and_unknown_queries(stack):
    worker = stack.start()
    steps = [
        (stack.impressions, {}),
        (stack.relevance, {"version": 5, "items": {"a": 0.9, "b": 0.8}}),
        (stack.impressions, {}),
        (stack.relevance, {"version": 4, "items": {"stale": 1}}),
        (stack.impressions, {}),
        (stack.relevance, None),
        (stack.impressions, {}),
        (stack.impressions, {"version": 6, "items": {"a": 0.5, "c": 0.5}}),
        (stack.impressions, {"version": 7, "items": {"c": 0.5}}),
        (stack.impressions, {"version": 8, "items": {"a": 0.5, "c": 0.5}}),
    ]
    for topic, message in steps:
        stack.produce(topic, [("shoes", message)])
        settle(stack)
    rankings = check(stack, unknown=2).rankings
    assert [ranking.sequence for ranking in rankings] == [None, 0, 1, None, 0, 1, 2]
    assert worker.metric("relevance_updates_total", result="stale") == 1
    assert worker.metric("relevance_updates_total", result="deleted") == 1


def test_lanes_pause_and_resume_through_a_backlog_and_a_rebalance(stack, traps):
    stack.create_topics()
    traffic = Traffic(stack, updates=0).load()
    # Impressions must wait for all this relevance, which arrives a few records at a time.
    small_batches = stack.producer({"batch.num.messages": 5})
    stack.produce(stack.relevance, map(traffic.update, traffic.queries * 100), small_batches)
    traffic.send(30_000)

    flags = ["--kafka=max.partition.fetch.bytes=1", "--commit-interval-ms=20"]
    first = stack.start(*flags, ready=False, **traps.launch("small-lanes"))
    first.until(lambda: traps.armed("paused"), "a lane to pause")
    second = stack.start(*flags, ready=False, **traps.launch("small-lanes"))
    wait_metric(second, "assigned_partitions")
    assert second.stop() == 0
    check(stack)
