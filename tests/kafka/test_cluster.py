"""Three brokers, of which one fails while the others go on."""

import signal

import pytest
from confluent_kafka.admin import NewTopic

from tests.kafka.broker import cluster
from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.harness import Stack, wait_for
from tests.kafka.steps import both_protocols, describe_group, wait_metric, wait_shared
from tests.kafka.traffic import Traffic

pytestmark = pytest.mark.kafka


@pytest.fixture(scope="module")
def brokers():
    with cluster() as nodes:
        yield nodes


@pytest.fixture
def stack(brokers, tmp_path):
    bootstrap = ",".join(broker.bootstrap for broker in brokers.values())
    with Stack(bootstrap, tmp_path, partitions=6) as deployment:
        wait_in_sync(deployment)
        yield deployment


def wait_in_sync(stack):
    """Until the cluster has healed from an earlier fault, and can stand another."""

    def in_sync():
        found = stack.admin.list_topics(timeout=30)
        partitions = [each for topic in found.topics.values() for each in topic.partitions.values()]
        return len(found.brokers) == 3 and all(len(p.isrs) == len(p.replicas) for p in partitions)

    wait_for(in_sync, "every replica to be in sync", interval=0.5)


def test_state_is_whole_when_its_leader_dies_just_before_a_restore(brokers, stack):
    """Until the cluster notices, the client gives the dead leader's partitions a false end."""
    stack.create_topics()
    leaver, heir = stack.start(ready=False), stack.start(ready=False)
    wait_shared(stack, leaver, heir)
    traffic = Traffic(stack).load()
    traffic.send(400)
    settle(stack)

    # Not the coordinator, or the rebalance would wait for the new leaders too.
    victim = brokers[2 if describe_group(stack).coordinator.id == 3 else 3]
    victim.kill()
    try:
        leaver.stop()
        wait_shared(stack, heir)
    finally:
        victim.start()
    assert heir.metric("queries") == len(traffic.queries)
    traffic.load().send(400)
    check(stack)


@both_protocols
def test_a_worker_goes_on_without_a_broker_that_falls_silent(brokers, stack, protocol):
    stack.create_topics()
    worker = stack.start(f"--group-protocol={protocol}")
    traffic = Traffic(stack, updates=0).load()
    traffic.send(400)
    settle(stack)

    brokers[2].signal(signal.SIGSTOP)
    try:
        prompt = {"bootstrap.servers": brokers[1].bootstrap, "socket.timeout.ms": 3000}
        traffic.send(400, stack.producer(prompt | {"topic.metadata.refresh.interval.ms": 1000}))
        wait_metric(worker, "impressions_total", traffic.sent)
    finally:
        brokers[2].signal(signal.SIGCONT)
    wait_in_sync(stack)
    check(stack)


def test_a_partition_with_no_leader_is_named_and_waited_for(brokers, stack):
    unreplicated = NewTopic(stack.relevance, 6, replica_assignment=[[3], *[[1]] * 5])
    stack.admin.create_topics([unreplicated])[stack.relevance].result()
    worker = stack.start()
    traffic = Traffic(stack, updates=0).load()
    traffic.send(100)
    settle(stack)

    brokers[3].stop()
    try:
        cause = f"partition 0 of {stack.relevance} has no leader"
        worker.until(lambda: cause in worker.get("/readyz")[1], "/readyz to say why")
        traffic.send(400)
        wait_metric(worker, "consumer_lag", 10, topic=stack.impressions, partition="0")
        assert worker.get("/healthz")[0] == 200
    finally:
        brokers[3].start()
    check(stack)
    worker.wait_ready()
