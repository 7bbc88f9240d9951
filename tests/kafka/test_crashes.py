"""Workers that die, freeze and fail their transactions."""

import random
import signal
import time

import pytest

from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.steps import (
    both_protocols,
    session,
    wait_metric,
    wait_shared,
    wait_sprung,
    wait_working,
)
from tests.kafka.traffic import Traffic


@both_protocols
def test_kills_at_random_moments(stack, protocol):
    chance, flags = random.Random(protocol), session(stack, protocol, seconds=2)
    stack.create_topics()
    workers = {name: stack.start(*flags, name=name, ready=False) for name in "ab"}
    with Traffic(stack, seed=1).load().flowing():
        for _ in range(3):
            name = chance.choice("ab")
            wait_working(workers[name])
            time.sleep(chance.random() / 2)
            workers[name].kill()
            workers[name] = stack.start(*flags, name=name, ready=False)
        wait_working(*workers.values())
    check(stack)


def test_kills_at_each_step_of_a_commit_and_in_a_restore(stack, traps):
    def start():  # A static member takes its partitions straight back.
        return stack.start("--static-membership", name="a", ready=False, **traps.launch())

    worker = start().wait_ready()
    with Traffic(stack).load().flowing():
        for moment in ["written", "offsets", "committing", "committed"]:
            wait_working(worker)
            traps.arm(moment, "kill")
            assert worker.wait_exit() == -signal.SIGKILL
            if moment == "offsets":
                traps.arm("restoring", "kill")
                assert start().wait_exit() == -signal.SIGKILL
            worker = start()
        wait_working(worker)
    check(stack)


@pytest.mark.parametrize(
    ("protocol", "moment"),
    [("classic", "written"), ("consumer", "written"), ("classic", "offsets")],
)
def test_frozen_past_its_session_then_woken(stack, traps, protocol, moment):
    flags = [*session(stack, protocol, seconds=2), "--kafka", "transaction.timeout.ms=4000"]
    stack.create_topics()
    sleeper = stack.start(*flags, ready=False, **traps.launch())
    other = stack.start(*flags, ready=False)
    wait_shared(stack, sleeper, other)
    with Traffic(stack).load().flowing():
        wait_working(sleeper)
        traps.arm(moment, "freeze")
        wait_sprung(traps, moment)
        wait_shared(stack, other)
        wait_working(other)
        sleeper.wake()
        wait_metric(sleeper, "transactions_total", result="aborted")
        wait_shared(stack, sleeper, other)
        wait_working(sleeper, other)
    check(stack)


@both_protocols
def test_a_dropped_worker_is_fenced_though_its_transaction_is_still_open(stack, traps, protocol):
    flags = [*session(stack, protocol, seconds=2), "--kafka", "transaction.timeout.ms=120000"]
    stack.create_topics()
    sleeper = stack.start(*flags, ready=False, **traps.launch())
    other = stack.start(*flags, ready=False)
    wait_shared(stack, sleeper, other)
    traffic = Traffic(stack).load()
    settle(stack)
    traps.arm("begun", "freeze")  # It has written nothing, so nothing holds its successor up.
    traffic.send(500)
    wait_sprung(traps, "begun")
    wait_shared(stack, other)
    settle(stack)
    assert other.stop() == 0  # An empty group is the most lenient.
    sleeper.wake()
    wait_metric(sleeper, "transactions_total", result="aborted")
    traffic.send(500)
    check(stack)


def test_two_handovers_within_one_open_transaction(stack, traps):
    flags = [*session(stack, seconds=2), "--kafka", "transaction.timeout.ms=120000"]
    first = stack.start(*flags, name="first", **traps.launch())
    with Traffic(stack).load().flowing():
        wait_working(first)
        traps.arm("written", "kill")
        first.wait_exit()
        second = stack.start(*flags, ready=False)
        wait_metric(second, "restored_records_total")
        assert second.stop() == 0
        third = stack.start(*flags, ready=False)
        wait_metric(third, "restored_records_total")
        assert third.metric("restoring_partitions") > 0
        # The same instance id ends the transaction at once, long before its timeout.
        wait_shared(stack, third, stack.start(*flags, name="first", ready=False))
    check(stack)


def test_repeated_aborts_skip_nothing(stack, traps):
    worker = stack.start(**traps.launch())
    traffic = Traffic(stack).load()
    traps.arm("offsets", "abort")
    traffic.send(5000)
    with traffic.flowing(rate=2000):
        wait_metric(worker, "transactions_total", 10, result="aborted")
    check(stack)
    wait_metric(worker, "impressions_total", traffic.sent)
    assert worker.metric("impressions_total") == traffic.sent  # Aborted work is not counted.


def test_a_client_call_that_never_returns_is_abandoned(stack, traps):
    """librdkafka does this now and then, when the group's coordinator restarts."""
    worker = stack.start(**traps.launch())
    traps.arm("written", "hang")
    Traffic(stack).load().send(500)
    check(stack)
    assert worker.metric("transactions_total", result="aborted") >= 1
    assert worker.stop() == 0


def test_a_full_producer_queue_only_slows_the_worker(stack):
    stack.create_topics()
    Traffic(stack).load().send(2000)
    worker = stack.start("--kafka", "queue.buffering.max.messages=10")
    check(stack)
    assert worker.alive


def test_a_twin_with_the_same_instance_id_fences_the_first(stack):
    first = stack.start(name="twin")
    with Traffic(stack).load().flowing():
        wait_working(first)
        second = stack.start(name="twin", ready=False)
        assert first.wait_exit() == 1
        wait_working(second)
    assert "--instance-id" in first.log()
    check(stack)
