"""Three brokers, of which one fails while the others go on."""

import pytest
from confluent_kafka.admin import NewTopic

from tests.kafka.broker import PROMPT, cluster
from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.harness import Stack
from tests.kafka.steps import both_protocols, describe_group, wait_in_sync, wait_metric, wait_shared
from tests.kafka.traffic import Traffic

pytestmark = pytest.mark.kafka


@pytest.fixture(scope="module")
def brokers():
    with cluster() as nodes:
        yield nodes


@pytest.fixture
def stack(brokers, tmp_path):
    bootstrap = ",".join(broker.bootstrap for broker in brokers.values())
    with Stack(bootstrap, tmp_path, partitions=6, client=PROMPT) as deployment:
        wait_in_sync(deployment)
        yield deployment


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
    with victim.killed():
        leaver.stop()
        wait_shared(stack, heir)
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

    with brokers[2].frozen():
        traffic.send(400)
        wait_metric(worker, "impressions_total", traffic.sent)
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
        worker.kill()
        worker = stack.start(name="w0", ready=False)  # Its restore has to wait too.
        wait_metric(worker, "consumer_lag", 10, topic=stack.impressions, partition="0")
    finally:
        brokers[3].start()
    check(stack)
    worker.wait_ready()
