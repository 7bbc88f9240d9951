"""A worker that cannot go on says so, and does what it can about it."""

import struct
import time

import pytest
from confluent_kafka import TopicCollection

from tests.kafka.broker import Broker
from tests.kafka.checker import check
from tests.kafka.evidence import settle
from tests.kafka.harness import Stack
from tests.kafka.network import Api, Network
from tests.kafka.process import wait_for
from tests.kafka.steps import wait_metric
from tests.kafka.traffic import Traffic

pytestmark = pytest.mark.kafka

# Not ready after 3 s, new clients after 6 s, and the end after 18 s.
IMPATIENT = ["--stuck-seconds=12", "--kafka=transaction.timeout.ms=2000"]
RENEWING = "replacing every Kafka client"


def wait_unready(worker, cause):
    worker.until(lambda: cause in worker.get("/readyz")[1], f"/readyz to say {cause!r}")


def test_brokers_that_move_behind_one_bootstrap_address_are_found(stack):
    with Network(stack) as network:
        worker = stack.start(*network.flags, "--kafka=transaction.timeout.ms=3000")
        traffic = Traffic(stack).load()
        traffic.send(100)
        settle(stack)
        network.move()
        traffic.send(100)
        check(stack)
        assert RENEWING not in worker.wait_ready().log()


def test_a_stall_fails_the_probe_then_renews_the_clients_then_ends_the_worker(stack, traps):
    """Beside it, a worker that gets no epoch takes that for an outage, and outlives it."""
    with Stack(stack.bootstrap, stack.folder) as other, Network(other) as network:
        patient = other.start(*network.flags, *IMPATIENT)
        outage = [network.arm(api, "cut", lasting=True) for api in (Api.InitProducerId, Api.EndTxn)]
        Traffic(other).load().send(10)
        wait_unready(patient, "cannot start transactions")

        worker = stack.start(*IMPATIENT, **traps.launch("slow-abort"))
        traps.arm("offsets", "fail")
        Traffic(stack).load().send(10)
        wait_unready(worker, "nothing has been committed")
        assert "sabotage" in worker.get("/readyz")[1] and worker.get("/healthz")[0] == 200
        assert worker.wait_exit() == 1
        assert worker.log().count(RENEWING) == 1
        assert "giving up" in worker.events()[-1]["message"]

        assert patient.get("/healthz")[0] == 200
        for fault in outage:
            network.disarm(fault)
        check(other)
        patient.wait_ready()


def test_a_consumer_that_falls_silent_is_replaced(stack, traps):
    worker = stack.start(*IMPATIENT, **traps.launch())
    traffic = Traffic(stack).load()
    settle(stack)
    traps.arm("fetching", "deaf")
    worker.until(lambda: not traps.armed("fetching"), "the trap")
    traffic.send(100)
    wait_unready(worker, "nothing has been committed")
    check(stack)
    assert RENEWING in worker.wait_ready().log()


def test_relevance_that_is_never_fetched_is_a_stall_though_deadlines_are_met(stack):
    with Network(stack) as network:
        worker = stack.start(*network.flags, *IMPATIENT, "--deadline-ms=60000")
        traffic = Traffic(stack, updates=0).load()
        settle(stack)
        topic = stack.admin.describe_topics(TopicCollection([stack.relevance]))[stack.relevance]
        id_ = topic.result().topic_id
        named = struct.pack(
            ">qq", id_.get_most_significant_bits(), id_.get_least_significant_bits()
        )
        lost = network.arm(Api.Fetch, "drop", containing=named, lasting=True)
        lost.wait()
        with traffic.load().flowing():
            wait_unready(worker, f"of {stack.relevance}")
        assert worker.metric("impressions_total") > 0
        network.disarm(lost)
        check(stack)


def test_a_state_topic_that_is_made_again_stops_the_worker(stack):
    worker = stack.start()
    Traffic(stack).load()
    settle(stack)
    worker.freeze()  # so that it never sees the topic missing
    stack.admin.delete_topics([stack.state])[stack.state].result()
    wait_for(lambda: stack.state not in stack.admin.list_topics(timeout=30).topics, "the deletion")
    stack.create_topic(stack.state, config={"cleanup.policy": "compact"})
    worker.wake()
    assert worker.wait_exit() == 1
    assert f"created again while the worker ran: {stack.state}" in worker.events()[-1]["message"]


@pytest.mark.parametrize("refused", ["segment.bytes", "max.message.bytes"])
def test_topics_are_created_without_a_tuning_that_is_refused(stack, refused):
    with Network(stack) as network:
        # The broker refuses a setting that it does not know.
        name = refused.encode()
        network.edit = lambda api, request: request.replace(name, name.upper())
        worker = stack.start(*network.flags)
        Traffic(stack).load().send(10)
        check(stack)
    warned = {event["topic"]: event["without"] for event in worker.events() if "without" in event}
    assert warned[stack.state] == [refused]


@pytest.fixture(scope="module")
def old_broker():
    expiry = {
        "transactional.id.expiration.ms": 1000,
        "transaction.remove.expired.transaction.cleanup.interval.ms": 500,
    }
    with Broker(expiry, flags=["--kafka=3.6.2"]) as broker:
        yield broker


def test_the_consumer_protocol_on_an_old_broker_is_refused_with_the_reason(old_broker, tmp_path):
    with Stack(old_broker.bootstrap, tmp_path) as stack:
        worker = stack.start("--group-protocol=consumer", ready=False)
        assert worker.wait_exit() == 1
        assert "needs Kafka 4.0" in worker.events()[-1]["message"]


def test_an_expired_transactional_id_is_renewed(old_broker, tmp_path):
    with Stack(old_broker.bootstrap, tmp_path) as stack:
        worker = stack.start()
        traffic = Traffic(stack, updates=0)
        update = traffic.update(traffic.queries[0])
        stack.produce(stack.relevance, [update])
        settle(stack)
        time.sleep(3)
        stack.produce(stack.relevance, [update])  # a transaction of nothing but offsets
        wait_metric(worker, "transactions_total", result="aborted")
        stack.produce(stack.impressions, [traffic.impression(traffic.queries[0])])
        check(stack)
        assert RENEWING not in worker.log()
