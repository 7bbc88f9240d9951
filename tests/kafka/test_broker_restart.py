"""A broker that goes away under a busy worker."""

import contextlib
import time

import pytest

from tests.kafka.broker import Broker
from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.harness import Stack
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
