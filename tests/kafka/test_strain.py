"""A worker under strain: bugs of its own, more requests than it can rank, a quota, a restart."""

import signal
import subprocess
import sys
import time

import pytest
from confluent_kafka import TopicPartition

from tests.kafka import bugs
from tests.kafka.broker import Broker
from tests.kafka.checker import Setup, check
from tests.kafka.evidence import settle
from tests.kafka.harness import Stack
from tests.kafka.quotas import limit_writes, transaction_timeout
from tests.kafka.releases import IMPATIENT
from tests.kafka.steps import wait_metric, wait_shared
from tests.kafka.traffic import Traffic
from tests.support import ROOT


def own_reply_topic(stack):
    stack.topics.append(topic := f"{stack.group}-replies")
    stack.create_topic(topic)
    return {"kafka_replyTopic": topic}


def test_a_bug_at_any_step_costs_one_dead_letter_and_leaves_no_half_effect(stack):
    setup = Setup(depth=5, providers="meritocratic")
    worker = stack.start(*setup.flags, "--record-details", command=bugs.COMMAND)
    headers = own_reply_topic(stack)
    traffic = Traffic(stack, queries=3, updates=0, headers=headers).load()
    settle(stack)

    worker.freeze()  # so that each guilty record lies among others
    for step in bugs.IMPRESSION_STEPS:
        traffic.send(20)
        guilty = {"impression_id": bugs.mark(step), "exlude": ["a"]}
        guilty |= {"deadline_ms": 0 if step == "expire" else 10**7}
        guilty |= {"candidates": {bugs.mark(step): 1}} if step == "save" else {}
        stack.produce(stack.impressions, [("query 0", guilty)], headers=headers)
    for step in bugs.UPDATE_STEPS:
        guilty = {"version": 10**6, "items": {bugs.mark(step): 1}}
        stack.produce(stack.relevance, [("query 0", guilty)])
        # This one has the update applied ahead of its turn, if it is not behind others.
        stack.produce(stack.impressions, [("query 0", {"deadline_ms": 10**7})])
        traffic.send(20)
    worker.wake()

    steps = len(bugs.IMPRESSION_STEPS) + len(bugs.UPDATE_STEPS)
    rankings = check(stack, dead_letters=steps, setup=setup).rankings
    assert len(rankings) == traffic.sent + len(bugs.UPDATE_STEPS)
    assert all(ranking.relevance_version < 10**6 for ranking in rankings)
    for letter in stack.read(stack.dead_letters):
        assert dict(letter.headers())["reason"] == b"internal_error" and b"bug in" in letter.value()
    wait_metric(worker, "impressions_total", len(rankings), status="ranked")
    assert "ZeroDivisionError" in worker.log()


def test_a_bug_that_shows_only_when_a_draft_is_sealed_is_traced_to_its_record(stack):
    worker = stack.start(command=bugs.COMMAND)
    traffic = Traffic(stack, updates=0).load()
    settle(stack)
    worker.freeze()
    traffic.send(200)
    stack.produce(stack.impressions, [("query 0", {"candidates": {bugs.mark("save"): 1}})])
    traffic.send(200)
    worker.wake()

    assert len(check(stack, dead_letters=1).rankings) == traffic.sent
    [letter] = stack.read(stack.dead_letters)
    assert b"bug in save" in letter.value() and "in seal" in worker.log()


def test_a_flood_of_late_requests_is_shed_and_each_still_has_its_record(stack):
    worker = stack.start()
    headers = own_reply_topic(stack)
    search = {"candidates": {f"item-{n}": 1 / n for n in range(1, 9)}, "deadline_ms": 1000}
    worker.freeze()
    flood = [(f"q{number % 50}", search) for number in range(40_000)]
    stack.produce(stack.impressions, flood, headers=headers, timestamp=int(time.time() - 9) * 1000)
    stack.produce(stack.impressions, [("q0", search | {"deadline_ms": 10**7})], headers=headers)
    worker.wake()

    statuses = [ranking.status for ranking in check(stack).rankings]
    assert (statuses.count("expired"), statuses.count("ranked")) == (len(flood), 1)
    worker.until(lambda: worker.metric("replies_total") == len(statuses), "all to be counted")
    assert worker.metric("replies_total", result="dropped") and "overloaded" in worker.log()
    assert "ranked" in {reply["status"] for reply in stack.read_json(headers["kafka_replyTopic"])}
    worker.until(lambda: not worker.metric("overloaded"), "the overload to end")


def test_a_quota_is_named_and_loses_nothing(stack):
    stack.partitions = 1
    limit_writes(stack.bootstrap, f"stream-ranker-{stack.group}", 100_000)
    worker = stack.start(name=stack.group)
    traffic = Traffic(stack, updates=0, headers={"pad": bytes(1000)}).load()
    traffic.send(1100)
    wait_metric(worker, "throttled_seconds_total", 0.001)
    traffic.send(50)
    check(stack)
    assert "is throttling" in worker.log()
    assert worker.metric("transactions_total", result="aborted") == 0


def test_only_a_burst_of_writes_has_a_timeout_that_outlasts_a_quotas_window(stack):
    worker = stack.start(name="one")
    traffic = Traffic(stack, updates=0, headers={"pad": bytes(10_000)}).load()

    def timeout_after(impressions):
        traffic.send(impressions)
        worker.wake()
        settle(stack)
        return transaction_timeout(stack.bootstrap, f"{stack.group}-one")

    assert timeout_after(1) == 10_000
    worker.freeze()
    assert timeout_after(500) == 20_000
    worker.until(lambda: timeout_after(1) == 10_000, "the usual timeout")
    check(stack)
    assert worker.metric("transactions_total", result="aborted") == 0


@pytest.mark.kafka
def test_a_broker_that_allows_no_longer_timeout_still_takes_a_burst(tmp_path):
    with (
        Broker({"transaction.max.timeout.ms": 15_000}) as broker,
        Stack(broker.bootstrap, tmp_path) as stack,
    ):
        worker = stack.start()
        traffic = Traffic(stack, updates=0, headers={"pad": bytes(10_000)}).load()
        worker.freeze()
        traffic.send(500)
        worker.wake()
        settle(stack)
        check(stack)
        assert worker.log().count("allow no longer transaction timeout") == 1


def test_a_partition_is_read_ahead_when_a_worker_joins_and_when_one_leaves(stack):
    def restored(worker, number):
        events = [e for e in worker.events() if e["message"] == "partition restored"]
        return [event for event in events if event["partition"] == number][-1]

    def answered(number):
        [offset] = stack.observer.committed([TopicPartition(stack.reroute, number)], 60)
        return '"tick"' in (offset.metadata or "")

    def start(name):
        flags = "--static-membership", "--hand-over", "--state-format=auto"
        return stack.start(*flags, name=name, ready=False, command=IMPATIENT)

    first = start("a").wait_ready()
    first.until(lambda: "state format 3" in first.log(), "it to find that it is alone")
    traffic = Traffic(stack, queries=6000, items=3, updates=0).load()
    settle(stack)
    with traffic.flowing(rate=40):
        second = start("b")
        wait_shared(stack, first, second)
        assert restored(second, 3)["records"] < 1000 < restored(second, 3)["queries"]
        first.until(lambda: answered(0) and "state format 3" in second.log(), "them to meet")
        assert first.stop() == 0
        wait_shared(stack, second)
        assert restored(second, 0)["records"] < 1000 < restored(second, 0)["queries"]
    check(stack)


def test_a_sigterm_that_came_before_the_first_line_ends_the_worker():
    """As in the image, whose entry point blocks the signal while the interpreter starts."""
    code = (
        "import runpy, signal, sys\n"
        "signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})\n"
        f"signal.raise_signal({int(signal.SIGTERM)})\n"
        "sys.modules['stream_ranker.cli'] = None\n"
        "runpy.run_module('stream_ranker', run_name='__main__')"
    )
    assert subprocess.run([sys.executable, "-c", code, "run"], cwd=ROOT).returncode == 0
