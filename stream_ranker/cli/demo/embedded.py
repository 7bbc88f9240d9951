"""A real worker on librdkafka's built-in loopback broker.

That broker shows aborted records, forgets transactional offsets and keeps only the last few
megabytes of a partition. It is good for a demo, and proves nothing about exactly-once.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer

from stream_ranker.kafka.layout import Layout
from stream_ranker.messages import Limits
from stream_ranker.messages.policy import Policy, Rulebook
from stream_ranker.settings import Config
from stream_ranker.worker.service import Service

_MAX_BYTES = 1 << 20


@contextmanager
def embedded_worker(
    config: Config, policy: Policy, limits: Limits, rules: Rulebook
) -> Iterator[tuple[Service, Config]]:
    """Yields once the worker is ready. The configuration that it yields names the broker."""
    host = Producer({"test.mock.num.brokers": 1, "log_level": 3})  # the broker lives in a client
    others = config.replies_topic, config.feedback_topic, config.control_topic, config.market_topic
    for topic in {*config.inputs, *config.outputs, *others}:
        host.list_topics(topic, timeout=10)  # asking for a topic creates it
    cluster = host.list_topics(config.state_topic, timeout=10)
    (broker,) = cluster.brokers.values()
    address = f"{broker.host}:{broker.port}"
    # The classic protocol would begin with a three-second wait for other members.
    config = config.model_copy(update={"bootstrap_servers": address, "group_protocol": "consumer"})
    partitions = len(cluster.topics[config.state_topic].partitions)
    layout = Layout(partitions, dict.fromkeys(config.outputs, _MAX_BYTES))
    service = Service(config, policy, limits, layout, rules=rules)
    failures: list[Exception] = []

    def work() -> None:
        try:
            service.run()
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=work, name="worker", daemon=True)
    thread.start()
    try:
        while thread.is_alive() and service.health.why_not_ready():
            time.sleep(0.05)
        if not failures:
            yield service, config
    finally:
        service.health.stop()
        thread.join()
        if failures:
            raise failures[0]
