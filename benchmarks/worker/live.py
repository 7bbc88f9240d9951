"""Paced traffic, timed from just before each send until a reader has the answer."""

import json
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from confluent_kafka import TopicPartition
from numpy.typing import NDArray

from .rig import Deployment
from .workload import Record

RATE = 1_000
PATIENT_MS = 60_000  # a deadline that no impression misses, since an expiry is a cheap answer
_SILENCE_SECONDS = 60.0


@dataclass(frozen=True)
class Timings:
    """For each impression, when it was sent and how long its first answer took."""

    sent: NDArray[np.float64]  # on the monotonic clock
    milliseconds: NDArray[np.float64]  # infinite if none came

    def between(self, start: float, end: float) -> NDArray[np.float64]:
        return self.milliseconds[(self.sent >= start) & (self.sent <= end)]


def latencies(
    deployment: Deployment, records: Sequence[Record], deadline_ms: int | None = None
) -> NDArray[np.float64]:
    """Milliseconds for each impression of `records`, all of which must be answered."""
    taken = timings(deployment, records, deadline_ms).milliseconds
    if missing := np.isinf(taken).sum():
        sys.exit(f"{missing} of {len(taken)} impressions got no answer\n{deployment.log()}")
    return taken


def timings(
    deployment: Deployment,
    records: Sequence[Record],
    deadline_ms: int | None,
    until: threading.Event | None = None,
    rate: float = RATE,
) -> Timings:
    """Send `rate` impressions a second, to the last or until the event is set.

    With a deadline they ask for replies, as the client does. Without, the committed rankings
    are read. After an event, an answer that is 3 s behind the others counts as missing.
    """
    answers = "replies" if deadline_ms else "rankings"
    headers = {"kafka_replyTopic": deployment.topic(answers)} if deadline_ms else None
    ids = [json.loads(value).get("impression_id") for _, _, value in records]
    sent: dict[str, float] = {}
    answered: dict[str, float] = {}
    producer = deployment.new_producer(**{"linger.ms": 0})
    reader = deployment.consumer()
    ends = {end.partition: end.offset for end in deployment.ends(answers)}
    topic = deployment.topic(answers)
    reader.assign([TopicPartition(topic, n, ends.get(n, 0)) for n in range(deployment.partitions)])
    for name in ("impressions", "relevance"):
        producer.list_topics(deployment.topic(name))
    reader.poll(0.3)

    def send() -> None:
        began = time.monotonic()
        for (name, key, value), impression_id in zip(records, ids, strict=True):
            if until and until.is_set():
                break
            if not impression_id:
                producer.produce(deployment.topic(name), value, key)
                continue
            if deadline_ms:
                value = b'%b,"deadline_ms":%d}' % (value[:-1], deadline_ms)
            time.sleep(max(began + len(sent) / rate - time.monotonic(), 0))
            sent[impression_id] = time.monotonic()
            producer.produce(deployment.topic(name), value, key, headers=headers)
        producer.flush()

    sender = threading.Thread(target=send)
    sender.start()
    heard, silence = time.monotonic(), 3.0 if until else _SILENCE_SECONDS
    while sender.is_alive() or (len(answered) < len(sent) and time.monotonic() - heard < silence):
        if (record := reader.poll(0.1)) is not None:
            heard = time.monotonic()
            if (impression_id := json.loads(record.value())["impression_id"]) in sent:
                answered.setdefault(impression_id, heard)
    reader.unassign()  # or it would go on fetching during later runs
    taken = [answered.get(key, np.inf) - at for key, at in sent.items()]
    return Timings(np.array(list(sent.values())), np.array(taken) * 1000)


def summary(milliseconds: NDArray[np.float64]) -> list[str]:
    return [f"{value:,.1f}" for value in np.percentile(milliseconds, [50, 99, 100])]
