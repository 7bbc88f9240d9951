"""Answering a caller at once, on the topic that its impression names."""

import fnmatch
import math
import threading
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import properties
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import error_of
from stream_ranker.kafka.headers import Headers
from stream_ranker.kafka.reply_headers import (
    REPLY_PARTITION,
    REPLY_TOPIC,
    TOPIC_NAME,
    partition_from,
)
from stream_ranker.metrics import Metrics
from stream_ranker.worker.input.envelope import Envelope

MAX_WAITING_BYTES = 64 << 20
# A producer never forgets a topic, and a pattern allows any number of them.
MAX_TOPICS = 1_000
_REPLY_OVERHEAD = 600  # the objects around a waiting reply's bytes
_RENEWAL_SECONDS, _CLOSE_SECONDS = 10.0, 1.0
# Behind a busy broker, replies then gather in batches, and not as a queue of single requests.
_FEW_IN_FLIGHT: properties.Properties = {"max.in.flight": 5}

_WHY = {
    "not_allowed": "its topic is not in --reply-topics, or is one of the worker's own",
    "dropped": "too many replies are waiting for their topics",
    "failed": "check that its topic and partition exist, and that the worker may write there",
}


class _Outlet:
    """A plain producer, and the bytes that wait in it for each topic it has seen."""

    def __init__(self, clients: Clients) -> None:
        self.producer = clients.producer(_FEW_IN_FLIGHT | properties.replies(clients.config))
        self.waiting: Counter[str] = Counter()
        self.free = MAX_WAITING_BYTES

    def has_room(self, topic: str, size: int) -> bool:
        """No topic may hold more than is left, so a stuck one cannot crowd out the others."""
        return self.waiting[topic] + size <= self.free

    def hold(self, topic: str, size: int) -> None:
        self.waiting[topic] += size
        self.free -= size


class Replies:
    """Sends replies outside any transaction, each as soon as it is given.

    Nothing that happens to a reply reaches the caller of `send`: it neither waits nor raises.
    Every reply is counted once, under its result. Only the loop's thread may use it.
    """

    def __init__(self, clients: Clients, metrics: Metrics) -> None:
        config = clients.config
        self._clients, self._metrics = clients, metrics
        self._patterns = (config.replies_topic, *config.reply_topics)
        self._own = {*config.inputs, *config.outputs, config.market_topic, config.control_topic}
        self._sent, self._dropped = map(metrics.replies.labels, ("sent", "dropped"))
        # Without that setting, only a gateway asks for replies, and most workers meet none.
        self._outlet = _Outlet(clients) if config.reply_topics else None
        self._opened = time.monotonic() if self._outlet else -math.inf

    @property
    def in_use(self) -> bool:
        return self._outlet is not None

    def is_wanted(self, request: Envelope) -> bool:
        return dict(request.headers).get(REPLY_TOPIC) is not None

    def shed(self, requests: Iterable[Envelope]) -> None:
        """Under overload, telling a caller that it is too late would make another so."""
        self._dropped.inc(sum(map(self.is_wanted, requests)))

    def send(self, request: Envelope, key: bytes | None, value: bytes, headers: Headers) -> bool:
        """Whether a reply was asked for, and is on its way. A repeated header's last counts."""
        address = dict(request.headers)
        if (name := address.get(REPLY_TOPIC)) is None:
            return False
        outlet, topic = self._outlet, name.decode(errors="replace")
        if not ((outlet and topic in outlet.waiting) or self._allows(topic)):
            return self._give_up("not_allowed", topic)
        try:
            partition = partition_from(address.get(REPLY_PARTITION))
        except ValueError as error:
            return self._give_up("failed", topic, str(error))
        size = _REPLY_OVERHEAD + request.header_bytes + len(value)
        if not (outlet := self._with_room(topic, size)):
            return self._give_up("dropped", topic)

        age = time.time() - request.time / 1000 if request.time > 0 else None
        on_delivery = partial(self._on_delivery, outlet, topic, size, age)
        outlet.hold(topic, size)
        try:
            outlet.producer.produce(topic, value, key, partition, on_delivery, headers=headers)
        except BufferError:
            on_delivery(KafkaError(KafkaError._QUEUE_FULL), None)
        except KafkaException as exception:
            on_delivery(error_of(exception), None)
        else:
            return True
        return False

    def poll(self) -> None:
        """Count the replies that have arrived or failed. An idle producer needs this too."""
        if self._outlet:
            with suppress(KafkaException):
                self._outlet.producer.poll(0)

    def close(self) -> None:
        if self._outlet:
            with suppress(KafkaException):
                self._outlet.producer.flush(_CLOSE_SECONDS)

    def _allows(self, topic: str) -> bool:
        if topic in self._own or not TOPIC_NAME.fullmatch(topic):
            return False
        return any(fnmatch.fnmatchcase(topic, pattern) for pattern in self._patterns)

    def _with_room(self, topic: str, size: int) -> _Outlet | None:
        outlet = self._outlet
        if not outlet or (topic not in outlet.waiting and len(outlet.waiting) >= MAX_TOPICS):
            return self._renew(outlet)
        if not outlet.has_room(topic, size):
            self.poll()
        return outlet if outlet.has_room(topic, size) else None

    def _renew(self, old: _Outlet | None) -> _Outlet | None:
        if time.monotonic() - self._opened < _RENEWAL_SECONDS:
            return None
        self._opened = time.monotonic()
        try:
            self._outlet = _Outlet(self._clients)
        except WorkerError:  # the token callback is down
            return None
        if old:  # ending a producer waits for its threads
            threading.Thread(target=old.producer.flush, name="old replies", daemon=True).start()
        return self._outlet

    def _on_delivery(
        self,
        outlet: _Outlet,
        topic: str,
        size: int,
        age: float | None,
        error: KafkaError | None,
        record: Any,
    ) -> None:
        outlet.hold(topic, -size)
        if error is not None:
            self._give_up("failed", topic, error.str())
            return
        self._sent.inc()
        if age is not None:
            self._metrics.reply_seconds.observe(max(age, 0.0) + (record.latency() or 0.0))

    def _give_up(self, result: str, topic: str, cause: str | None = None) -> bool:
        self._metrics.replies.labels(result).inc()
        if log.due("reply", result):
            details = {"topic": topic[:249]} | ({"cause": cause} if cause else {})
            log.warning(f"a reply was not sent: {_WHY[result]}", result=result, **details)
        return False
