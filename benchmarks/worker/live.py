"""Paced traffic, timed from just before each send until a read_committed reader has the answer."""

import json
import sys
import threading
import time
from collections.abc import Sequence

import numpy as np
from confluent_kafka import TopicPartition
from numpy.typing import NDArray

from .rig import Deployment
from .workload import Record

RATE = 1_000


def latencies(deployment: Deployment, records: Sequence[Record]) -> NDArray[np.float64]:
    """Milliseconds for each impression of `records`, sent at RATE a second."""
    ids = [json.loads(value).get("impression_id") for _, _, value in records]
    sent: dict[str, float] = {}
    answered: dict[str, float] = {}
    producer = deployment.new_producer(**{"linger.ms": 0})
    reader = deployment.consumer()
    ends = {end.partition: end.offset for end in deployment.ends("rankings")}
    topic = deployment.topic("rankings")
    reader.assign([TopicPartition(topic, n, ends.get(n, 0)) for n in range(deployment.partitions)])
    for name in ("impressions", "relevance"):
        producer.list_topics(deployment.topic(name))
    reader.poll(0.3)

    def send() -> None:
        began = time.monotonic()
        for (name, key, value), impression_id in zip(records, ids, strict=True):
            if impression_id:
                time.sleep(max(began + len(sent) / RATE - time.monotonic(), 0))
                sent[impression_id] = time.monotonic()
            producer.produce(deployment.topic(name), value, key)
        producer.flush()

    sender = threading.Thread(target=send)
    sender.start()
    expected = [impression_id for impression_id in ids if impression_id]
    while len(answered) < len(expected):
        if (record := reader.poll(60)) is None:
            sys.exit(f"{len(answered)} answers to {len(expected)} impressions\n{deployment.log()}")
        answered[json.loads(record.value())["impression_id"]] = time.monotonic()
    sender.join()
    reader.unassign()  # or it would go on fetching during later runs
    return np.array([answered[key] - sent[key] for key in expected]) * 1000


def summary(milliseconds: NDArray[np.float64]) -> list[str]:
    return [f"{value:,.1f}" for value in np.percentile(milliseconds, [50, 99, 100])]
