"""Steps that scenarios share."""

import contextlib

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, ResourceType

from tests.kafka.process import PATIENCE, wait_for

both_protocols = pytest.mark.parametrize("protocol", ["classic", "consumer"])


def configure(stack, kind, name, values):
    entries = [
        ConfigEntry(key, str(value), incremental_operation=AlterConfigOpType.SET)
        for key, value in values.items()
    ]
    resource = ConfigResource(ResourceType[kind.upper()], name, incremental_configs=entries)
    stack.admin.incremental_alter_configs([resource])[resource].result()


def session(stack, protocol="classic", seconds=3):
    """Return the flags for a group that drops a silent member after this long."""
    if protocol == "consumer":  # Here the broker holds the setting.
        configure(stack, "group", stack.group, {"consumer.session.timeout.ms": seconds * 1000})
        return ["--group-protocol", protocol]
    return ["--kafka", f"session.timeout.ms={seconds * 1000}", "--kafka=heartbeat.interval.ms=300"]


def describe_group(stack):
    return stack.admin.describe_consumer_groups([stack.group])[stack.group].result()


def wait_shared(stack, *workers):
    """Wait until these workers are ready, and each has a share of all the partitions."""

    def shared():
        assert all(worker.alive for worker in workers), "a worker exited"
        counts = [worker.metric("assigned_partitions") for worker in workers]
        ready = all(worker.get("/readyz")[0] == 200 for worker in workers)
        return ready and all(counts) and sum(counts) == stack.partitions

    wait_for(shared, "the workers to share the partitions")


def wait_in_sync(stack):
    """Until the cluster has healed from an earlier fault, and can stand another."""

    def in_sync():
        found = stack.admin.list_topics(timeout=30)
        partitions = [each for topic in found.topics.values() for each in topic.partitions.values()]
        return len(found.brokers) == 3 and all(len(p.isrs) == len(p.replicas) for p in partitions)

    wait_for(in_sync, "every replica to be in sync", interval=0.5)


def wait_working(*workers):
    """Wait until each worker commits more rankings."""
    for worker, before in [(worker, worker.metric("impressions_total")) for worker in workers]:
        wait_metric(worker, "impressions_total", before + 1)


def wait_metric(worker, name, least=1, **labels):
    worker.until(lambda: worker.metric(name, **labels) >= least, f"{name} to reach {least}")


def wait_sprung(traps, moment):
    wait_for(lambda: not traps.armed(moment), f"the trap at {moment!r} to spring")


@contextlib.contextmanager
def transaction(stack, commit=True):
    """Yield an outside producer with a transaction open for the length of the block."""
    name = f"{stack.group}-outsider"
    producer = stack.producer({"transactional.id": name, "transaction.timeout.ms": 300_000})
    producer.init_transactions(PATIENCE)
    producer.begin_transaction()
    try:
        yield producer
    except BaseException:
        producer.abort_transaction(PATIENCE)
        raise
    (producer.commit_transaction if commit else producer.abort_transaction)(PATIENCE)


def scribble_on_state(stack, producer):
    """Write a record to each state partition that would stop any worker that loaded it."""
    for partition in range(stack.partitions):
        stack.produce(stack.state, [("progress/query 0", b"\xff")], producer, partition=partition)
