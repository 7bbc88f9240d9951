"""A broker that goes away under a busy worker, or under a command."""

import contextlib
import subprocess
import sys
import time

import pytest

from stream_ranker.kafka.offsets import REQUEST_SECONDS
from tests.kafka.broker import Broker
from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.harness import Stack
from tests.kafka.process import clean_environment
from tests.kafka.steps import session, wait_sprung, wait_working
from tests.kafka.traffic import Traffic

pytestmark = pytest.mark.kafka

TRANSACTION_SECONDS = 4


def test_workers_live_through_restarts_with_a_transaction_open(tmp_path, traps):
    """One outage is shorter than the transaction timeout of some workers, and longer for others."""
    cases = [
        ("classic", "offsets", 120),
        ("classic", "written", TRANSACTION_SECONDS),
        ("consumer", "offsets", TRANSACTION_SECONDS),
    ]
    with Broker() as broker, contextlib.ExitStack() as stacks:
        running = []
        for protocol, moment, timeout in cases:
            stack = stacks.enter_context(Stack(broker.bootstrap, tmp_path))
            flags = [*session(stack, protocol), f"--kafka=transaction.timeout.ms={timeout}000"]
            worker = stack.start(*flags, **traps.launch())
            traffic = Traffic(stack).load()
            traffic.send(200)
            settle(stack)
            running.append((stack, worker, traffic, moment))
        for _, _, traffic, moment in running:
            traps.arm(moment, "freeze")
            traffic.send(500)
            wait_sprung(traps, moment)

        broker.stop()
        for _, worker, _, _ in running:
            worker.wake()
        time.sleep(TRANSACTION_SECONDS)  # The length of the outage.
        for _, worker, _, _ in running:
            worker.until(lambda w=worker: w.get("/readyz")[0] == 503, "/readyz to fail")
            assert worker.get("/healthz")[0] == 200
        broker.start()

        for stack, worker, traffic, _ in running:
            with traffic.flowing():
                wait_working(worker.wait_ready())
            check(stack)
            assert worker.alive


# The command, held just before its first question about the group until a line comes in.
HELD_REPARTITION = """
from confluent_kafka.admin import AdminClient
from stream_ranker.cli import main

describe = AdminClient.describe_consumer_groups

def held(*arguments, **options):
    AdminClient.describe_consumer_groups = describe
    input("held\\n")
    return describe(*arguments, **options)

AdminClient.describe_consumer_groups = held
main(["repartition"])
"""


def test_repartition_outlasts_a_coordinator_that_answers_late(tmp_path):
    """librdkafka aborts the process if it has timed that request out itself."""
    with Broker() as broker, Stack(broker.bootstrap, tmp_path) as stack:
        assert stack.start().stop() == 0
        with subprocess.Popen(
            [sys.executable, "-c", HELD_REPARTITION],
            env=clean_environment() | stack.env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as command:
            assert command.stdout.readline() == "held\n"
            with broker.frozen():
                print(file=command.stdin, flush=True)
                time.sleep(REQUEST_SECONDS + 1)  # The length of the outage.
            output, _ = command.communicate()
        assert (command.returncode, "Start the workers" in output) == (0, True)
