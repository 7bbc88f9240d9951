"""State and input logs whose ends, starts and middles are not where one would expect."""

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition

from tests.kafka.checker import check, verify
from tests.kafka.evidence import gather, settle
from tests.kafka.process import wait_for
from tests.kafka.steps import configure, scribble_on_state, transaction, wait_metric
from tests.kafka.topics import end_offsets, scan
from tests.kafka.traffic import Traffic


def serve_and_stop(stack, rounds=3):
    worker, traffic = stack.start(), Traffic(stack).load()
    for _ in range(rounds):
        traffic.send(200)
        settle(stack)
    assert worker.stop() == 0
    return traffic


def delete_records(stack, topic, offsets):
    def deleted():
        places = [TopicPartition(topic, *entry) for entry in offsets.items()]
        try:
            return [answer.result() for answer in stack.admin.delete_records(places).values()]
        except KafkaException:  # A new cleanup.policy takes a moment to arrive.
            return None

    wait_for(deleted, f"records of {topic} to be deleted")


def delete_state(stack, offsets):
    configure(stack, "topic", stack.state, {"cleanup.policy": "compact,delete"})
    delete_records(stack, stack.state, offsets)
    configure(stack, "topic", stack.state, {"cleanup.policy": "compact"})


@pytest.mark.parametrize("ending", ["commit marker", "abort marker", "compaction gap"])
def test_the_state_topic_ends_in_no_record(stack, ending):
    eager = {"segment.ms": "1", "min.cleanable.dirty.ratio": "0"}
    stack.create_topics({stack.state: eager if ending == "compaction gap" else {}})
    traffic = serve_and_stop(stack)
    if ending != "commit marker":
        with transaction(stack, commit=False) as producer:
            scribble_on_state(stack, producer)
            stack.read(stack.state)  # Lets the segment age, so that the marker starts a new one.

    def compacted():
        records = scan(stack.config, stack.state, "read_uncommitted")
        return all(record.value() != b"\xff" for record in records)

    if ending == "compaction gap":
        wait_for(compacted, "the cleaner to remove the aborted records")
    stack.start()
    traffic.send(200)
    check(stack)


def test_the_state_topic_is_empty_with_offsets_above_zero(stack):
    worker, traffic = stack.start(), Traffic(stack).load()
    settle(stack)
    stack.produce(stack.relevance, [(query, None) for query in traffic.queries])
    settle(stack)
    assert worker.stop() == 0
    ends = end_offsets(stack.admin, stack.state)
    delete_state(stack, ends)
    assert min(ends.values()) > 0
    assert stack.read(stack.state) == []

    stack.start()
    traffic.load().send(200)
    check(stack)


def test_records_are_deleted_during_a_restore(stack, traps):
    worker, traffic = stack.start(), Traffic(stack).load()
    for _ in range(10):
        traffic.send(100)
        settle(stack)
    superseded = end_offsets(stack.admin, stack.state)
    traffic.load()
    stack.produce(stack.impressions, map(traffic.impression, traffic.queries))
    settle(stack)
    assert worker.stop() == 0
    written = len(stack.read(stack.state))

    traps.arm("restoring", "hold")
    no_prefetch = ["--kafka=queued.min.messages=1", "--kafka=max.partition.fetch.bytes=1"]
    worker = stack.start(*no_prefetch, ready=False, **traps.launch())
    wait_metric(worker, "restored_records_total")
    delete_state(stack, superseded)
    traps.disarm("restoring")
    traffic.send(200)
    check(stack)
    assert worker.metric("restored_records_total") < written


def test_an_expired_input_offset_is_reported_counted_and_passed(stack):
    traffic = serve_and_stop(stack, rounds=1)
    answered = gather(stack).impressions
    traffic.send(200)
    delete_records(stack, stack.impressions, end_offsets(stack.admin, stack.impressions))
    traffic.send(200)

    worker = stack.start()
    settle(stack)
    evidence = gather(stack)
    evidence.impressions += answered
    verify(evidence)
    assert len(evidence.rankings) == 400
    assert worker.metric("expired_offsets_total", topic=stack.impressions) == stack.partitions
    loud = [event for event in worker.events() if event["level"] == "error"]
    assert ["expired" in event["message"] for event in loud] == [True] * stack.partitions


def test_an_input_that_is_shorter_than_its_offset_stops_the_worker(stack):
    serve_and_stop(stack, rounds=1)
    beyond = [TopicPartition(stack.impressions, 0, 10_000)]
    request = [ConsumerGroupTopicPartitions(stack.group, beyond)]
    stack.admin.alter_consumer_group_offsets(request)[stack.group].result()
    worker = stack.start(ready=False)
    assert worker.wait_exit() == 1
    assert "reset the group's offsets" in worker.log()
