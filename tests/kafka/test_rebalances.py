"""Workers that join and leave."""

import pytest
from confluent_kafka import ConsumerGroupState

from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.steps import (
    both_protocols,
    describe_group,
    session,
    wait_metric,
    wait_shared,
    wait_sprung,
    wait_working,
)
from tests.kafka.topics import scan
from tests.kafka.traffic import Traffic


@both_protocols
def test_one_to_three_to_one_under_load(stack, protocol):
    flags = session(stack, protocol, seconds=10)
    workers = [stack.start(*flags)]
    with Traffic(stack).load().flowing(rate=1000):
        wait_working(*workers)
        workers += [stack.start(*flags, ready=False) for _ in range(2)]
        while True:
            wait_shared(stack, *workers)
            wait_working(*workers)
            if len(workers) == 1:
                break
            leaver = workers.pop(0)
            assert leaver.stop() == 0
    check(stack)


@both_protocols
def test_a_member_joins_in_the_middle_of_a_batch(stack, traps, protocol):
    flags = [*session(stack, protocol, seconds=50), "--kafka", "transaction.timeout.ms=120000"]
    stack.create_topics()
    traffic = Traffic(stack).load()
    traffic.send(4000)  # Every partition is dirty, and more is buffered behind the batch.
    traps.arm("written", "freeze")
    first = stack.start(*flags, "--commit-interval-ms", 5, ready=False, **traps.launch())
    wait_sprung(traps, "written")
    second = stack.start(*flags, ready=False)
    second.until(lambda: len(describe_group(stack).members) == 2, "the second member to ask")
    with traffic.flowing():
        first.wake()
        wait_shared(stack, first, second)
        wait_working(first, second)
    check(stack)


@both_protocols
def test_rebalances_interrupt_a_restore_and_its_paused_partitions_come_back(stack, traps, protocol):
    flags = session(stack, protocol, seconds=10)
    founder = stack.start(*flags)
    traffic = Traffic(stack).load()
    traffic.send(500)
    settle(stack)
    assert founder.stop() == 0

    traps.arm("restoring", "hold")
    slow = stack.start(*flags, ready=False, **traps.launch())
    with traffic.flowing():
        wait_metric(slow, "restored_records_total")
        late = stack.start(*flags, ready=False)
        wait_working(late)  # It changes state that the slow one has half read.
        assert slow.get("/readyz")[0] == 503
        assert late.stop() == 0
        wait_metric(slow, "restoring_partitions", stack.partitions)
        traps.disarm("restoring")
        wait_working(slow)
    check(stack)


@pytest.mark.parametrize(
    ("protocol", "static"),
    [("classic", False), ("classic", True), ("consumer", False), ("consumer", True)],
)
def test_a_rolling_restart_does_not_reload_partitions_that_stay_put(stack, protocol, static):
    flags = [*session(stack, protocol, seconds=50), *["--static-membership"] * static]
    stack.create_topics()
    workers = {name: stack.start(*flags, name=name, ready=False) for name in "ab"}
    wait_shared(stack, *workers.values())
    traffic = Traffic(stack).load()

    for leaver, stayer in ["ab", "ba"]:
        traffic.send(500)
        settle(stack)
        moving = _partitions_of(stack, leaver)
        to_move = sum(record.partition() in moving for record in stack.read(stack.state))
        before = workers[stayer].metric("restored_records_total")
        assert workers[leaver].stop() == 0
        if not static:
            wait_shared(stack, workers[stayer])
        workers[leaver] = stack.start(*flags, name=leaver, ready=False)
        wait_shared(stack, *workers.values())
        reloaded = workers[stayer].metric("restored_records_total") - before
        assert reloaded == 0 if static else 0 < reloaded <= to_move
    traffic.send(500)
    check(stack)


def test_sigterm_commits_and_leaves_the_group(stack):
    worker = stack.start(*session(stack, seconds=50))
    with Traffic(stack).load().flowing(rate=4000):
        wait_working(worker)
        assert worker.stop() == 0
    assert describe_group(stack).state == ConsumerGroupState.EMPTY
    visible = stack.read(stack.rankings)
    assert len(visible) == len(list(scan(stack.config, stack.rankings, "read_uncommitted")))
    stack.start()
    check(stack)


def _partitions_of(stack, name):
    (member,) = [m for m in describe_group(stack).members if m.client_id.endswith(f"-{name}")]
    return {place.partition for place in member.assignment.topic_partitions}
