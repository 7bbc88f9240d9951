"""Wrong set-ups stop with a message that says what to do, on a real broker."""

import json
import sys

import pytest
from confluent_kafka import ConsumerGroupType
from confluent_kafka.admin import ConfigResource, NewPartitions

from tests.kafka.checker import check
from tests.kafka.commands import flags, invoke, last_words, serve_one, statuses
from tests.kafka.harness import wait_for
from tests.kafka.launcher import Traps
from tests.kafka.topics import end_offsets
from tests.kafka.traffic import Traffic

# The real worker, whose loop stands still while the file named first exists.
STALLING = """
import os, sys, time
from stream_ranker.cli import main
from stream_ranker.worker.input.intake import Intake

def fetch(*args, flag=sys.argv.pop(1), real=Intake.fetch, **kwargs):
    while os.path.exists(flag):
        time.sleep(0.05)
    real(*args, **kwargs)

Intake.fetch = fetch
main()
"""


def grow(stack, topics, count):
    for answer in stack.admin.create_partitions([NewPartitions(t, count) for t in topics]).values():
        answer.result()
    for topic in topics:
        wait_for(lambda t=topic: partitions(stack, t) == count, f"{topic} to grow")


def partitions(stack, topic):
    return len(stack.admin.list_topics(topic, timeout=30).topics[topic].partitions)


def setting(stack, topic, name):
    (answer,) = stack.admin.describe_configs([ConfigResource("topic", topic)]).values()
    return answer.result()[name].value


def test_missing_topics_are_created_to_match_an_existing_input(stack):
    stack.create_topic(stack.impressions, 3)
    stack.start("--replication-factor=1")
    assert {partitions(stack, topic) for topic in stack.topics} == {3}
    for topic in stack.topics:
        policy = "compact" if topic == stack.state else "delete"
        assert setting(stack, topic, "cleanup.policy") == policy
    for topic in (stack.state, stack.reroute, stack.dead_letters):
        assert int(setting(stack, topic, "max.message.bytes")) == 4 << 20


def test_too_many_replicas(stack):
    message = last_words(stack.start("--replication-factor=50", ready=False))
    assert "cannot create the topic" in message
    assert "--replication-factor" in message


def test_unequal_partition_counts(stack):
    stack.create_topic(stack.impressions, 3)
    stack.create_topic(stack.relevance, 2)
    message = last_words(stack.start(ready=False))
    assert f"{stack.relevance} has 2, {stack.impressions} has 3: raise them all to 3" in message
    assert stack.state not in stack.admin.list_topics(timeout=30).topics


def test_a_changed_partition_count_stops_workers_until_state_is_moved(stack):
    worker = stack.start()
    assert {partitions(stack, topic) for topic in stack.topics} == {stack.partitions}
    serve_one(stack)
    grow(stack, [stack.impressions], 5)
    assert f"{stack.impressions} changed from 4 to 5" in last_words(worker)

    grow(stack, [stack.relevance, stack.reroute, stack.state], 5)
    message = last_words(stack.start(ready=False))
    assert "changed from 4 to 5" in message
    assert "stream-ranker repartition" in message

    assert invoke(stack, "repartition").exit_code == 0
    stack.start()
    assert serve_one(stack)["sequence"] == 1


@pytest.mark.parametrize(
    ("role", "policy", "advice"),
    [
        ("state", "delete", "set cleanup.policy=compact"),
        ("state", "compact,delete", "set cleanup.policy=compact"),
        ("reroute", "compact", "set cleanup.policy=delete"),
    ],
)
def test_a_cleanup_policy_that_loses_records(stack, role, policy, advice):
    stack.create_topic(topic := getattr(stack, role), config={"cleanup.policy": policy})
    message = last_words(stack.start(ready=False))
    assert f"{topic} has cleanup.policy={policy}" in message
    assert advice in message


def test_a_newer_state_format(stack):
    stack.create_topics()
    for partition in range(stack.partitions):
        stack.produce(stack.state, [("items/q", b"\x63\x90")], partition=partition)
    before = end_offsets(stack.admin, stack.state)
    inspected = invoke(stack, "inspect", "q")
    assert inspected.exit_code == 1
    for message in (last_words(stack.start(ready=False)), inspected.stderr):
        assert "format 99" in message
        assert "run the newer release" in message
    assert end_offsets(stack.admin, stack.state) == before


@pytest.mark.parametrize("membership", [[], ["--static-membership"]], ids=["dynamic", "static"])
def test_of_two_workers_with_one_id_the_older_stops(stack, membership):
    older = stack.start(*membership, name="twin")
    newer = stack.start(*membership, name="twin")
    with Traffic(stack).load().flowing():  # a single fence could be the worker's own doing
        assert "another worker has this --instance-id" in last_words(older)
    check(stack)
    assert newer.alive


@pytest.mark.parametrize(
    ("given", "protocol"),
    [
        ([], "CLASSIC"),
        (["--group-protocol=consumer"], "CONSUMER"),
        (["--kafka=group.protocol=Consumer"], "CONSUMER"),
        (["--group-protocol=consumer", "--kafka=group.protocol=classic"], "CLASSIC"),
    ],
)
def test_the_group_protocol_is_the_one_asked_for(stack, given, protocol):
    stack.start(*given)
    serve_one(stack)
    group = stack.admin.describe_consumer_groups([stack.group])[stack.group].result()
    assert (group.type, group.partition_assignor) == (ConsumerGroupType[protocol], "range")


def test_logs_are_json_lines_with_nothing_per_event(stack):
    harmless = {"acks": -1, "enable.idempotence": "True", "linger.ms": 0.5, "fetch.min.bytes": 1}
    worker = stack.start(*flags(harmless | {"compression.type": "lz4"}))

    def lines_after(rounds):
        for _ in range(rounds):
            goal = worker.metric("dead_letters_total") + 50
            stack.produce(stack.relevance, [(f"q{n}", {"items": {"a": n}}) for n in range(50)])
            stack.produce(stack.impressions, [(None, {"query_id": n}) for n in range(50)])
            stack.produce(stack.impressions, [(None, "junk")] * 50)
            worker.until(lambda goal=goal: worker.metric("dead_letters_total") == goal, "letters")
        return len(worker.log().splitlines())

    first = lines_after(1)
    assert lines_after(10) - first < 5  # a slow machine may have something to say
    assert worker.stop() == 0
    events = [json.loads(line) for line in worker.log().splitlines()]
    assert all({"time", "level", "message"} <= event.keys() for event in events)
    assert (events[0]["message"], events[-1]["message"]) == ("starting", "stopped")


def test_a_stuck_loop_fails_the_liveness_probe(stack, tmp_path):
    flag = tmp_path / "stall"
    worker = stack.start("--stuck-seconds=1", command=[sys.executable, "-c", STALLING, flag])
    flag.touch()
    worker.until(lambda: worker.get("/healthz")[0] == 503, "/healthz to fail")
    assert "stuck" in worker.get("/healthz")[1]
    assert worker.get("/readyz")[0] == 503
    flag.unlink()
    worker.until(lambda: worker.get("/healthz")[0] == 200, "/healthz to pass")


def test_a_long_restore_does_not(stack, tmp_path):
    first = stack.start()
    stack.produce(stack.impressions, [(f"q{n}", {"items": {"a": 1}}) for n in range(20)])
    stack.read(stack.rankings, 20)
    assert first.stop() == 0

    traps = Traps(tmp_path / "traps")
    traps.arm("restoring", "hold")
    worker = stack.start("--stuck-seconds=3", ready=False, **traps.launch())
    worker.until(lambda: "restoring" in worker.get("/readyz")[1], "the restore")
    assert statuses(worker, "/healthz", seconds=5) == {200}
    assert "restoring" in worker.get("/readyz")[1]
    traps.disarm("restoring")
    worker.wait_ready()
