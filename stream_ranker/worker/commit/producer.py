"""The transactional producer: all that is sent between `begin` and `commit` lands, or none."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import properties
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import (
    TimeoutRefused,
    error_of,
    fatal,
    is_fenced,
    raise_if_permanent,
)
from stream_ranker.kafka.headers import Headers
from stream_ranker.kafka.layout import Layout
from stream_ranker.worker.observe.health import Health, Stopped

from .epoch import LEAST_BACKOFF_MS, Aborted, Epoch, retire

__all__ = ["ANY_PARTITION", "Aborted", "Outgoing", "Transactions"]

Outgoing = tuple[str, bytes | None, bytes | None, int, Headers | None]  # as `send` takes them

_MAX_RECORD = 64 << 20
ANY_PARTITION = -1
# So many fences, with fewer than so many commits between them, are a twin's doing.
_TWIN_FENCES, _SETTLED_COMMITS = 3, 100
# The older twin should go, so a newcomer bears more. One slow start can fence it several times.
_NEWCOMER_FENCES = 9
# A broker can hold a throttled client up for its whole quota window, which is 11 s by default.
# Nothing tells of a quota before that, so a burst of writes takes a longer timeout too.
_THROTTLED_TIMEOUT_MS, _THROTTLED_FOR_SECONDS = 30_000, 600.0
_BURST_TIMEOUT_MS, _BURST_FOR_SECONDS = 20_000, 30.0
_TRIAL_SECONDS, _BETWEEN_TRIALS_SECONDS = 2.0, 30.0


class Transactions:
    """A transaction begins only in an epoch of which no request can still be under way.

    The cure for any doubt is a new producer, which looks the brokers up afresh
    and has the coordinator abort what the old one left open. One thread at a time may call it.
    """

    def __init__(self, clients: Clients, layout: Layout, health: Health, name: str) -> None:
        self.on_throttle: Callable[[float], None] = lambda seconds: None
        self.epochs = 0
        self.is_newcomer = True  # until it has settled, or has made way for another member
        self._clients = clients
        self._health = health
        self._name = name
        self._refused: KafkaError | None = None
        self._fences = self._commits_since_fence = 0
        self._closed = False
        self._chooses_timeout = "transaction.timeout.ms" not in clients.config.kafka
        self._throttled_at = self._burst_at = self._trial_failed_at = -math.inf
        self.connect(layout)

    @property
    def throttled(self) -> bool:
        return time.monotonic() - self._throttled_at < _THROTTLED_FOR_SECONDS

    def note_burst(self) -> None:
        """The next transaction may be the one that uses up a quota."""
        self._burst_at = time.monotonic()

    def connect(self, layout: Layout) -> None:
        """Take a new epoch, however long Kafka is away."""
        config = self._clients.config
        given = properties.transactional(config, self._name)
        given["throttle_cb"] = self._note_throttle
        self._timeout_ms = self._longer_timeout()
        if self._timeout_ms:
            given["transaction.timeout.ms"] = self._timeout_ms
        ceiling = min(
            _number(given, "message.max.bytes", _MAX_RECORD),
            _number(given, "queue.buffering.max.kbytes") << 10,
        )
        limits = {topic: min(limit, ceiling) for topic, limit in layout.max_bytes.items()}
        # The limit is on a batch, with its header and whatever recompression adds.
        self.room = {topic: limit - limit // 256 - 128 for topic, limit in limits.items()}
        given["message.max.bytes"] = max(1000, *limits.values())
        given["batch.size"] = min(_number(given, "batch.size", 1_000_000), *self.room.values())
        self.layout = layout
        if self.epochs:
            retire(self._epoch.producer)
        self._health.epoch_due = True
        try:
            self._epoch: Epoch = self._start(given)
        except TimeoutRefused:
            if not self._timeout_ms:
                raise
            log.warning(
                "the brokers allow no longer transaction timeout, so a quota may abort some"
            )
            self._chooses_timeout = False
            self.connect(layout)
            return
        self._health.epoch_due = False
        self._produce: Callable[..., None] = self._epoch.producer.produce
        self.epochs += 1

    def close(self) -> None:
        """From any thread: take no further epoch, which would fence a successor."""
        self._closed = True
        retire(self._epoch.producer)

    def begin(self) -> None:
        self.settle()
        self._refused = None
        self._step(self._epoch.begin)

    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None,
        partition: int = ANY_PARTITION,
        headers: Headers | None = None,
        on_delivery: Callable[[Any, Any], None] | None = None,
    ) -> None:
        """Queue a record, waiting while the queue is full. A failure surfaces in `commit`."""
        while True:
            try:
                self._produce(topic, value, key, partition, on_delivery, headers=headers or None)
            except BufferError:
                if not self._epoch.overdue:
                    self._beat()
                    self.poll(0.005)
                    continue
                self._refused = self._refused or KafkaError(KafkaError._QUEUE_FULL)
            except KafkaException as exception:
                self._refused = self._refused or error_of(exception)
            return

    def send_all(self, records: Iterable[Outgoing]) -> None:
        produce = self._produce
        for topic, value, key, partition, headers in records:
            try:
                if headers:  # by position, since a keyword costs a quarter of the call
                    produce(topic, value, key, partition, None, None, 0, headers)
                else:
                    produce(topic, value, key, partition)
            except (BufferError, KafkaException):
                self.send(topic, value, key, partition, headers)

    def poll(self, timeout: float = 0) -> None:
        """Serve the producer's callbacks, which an idle one needs too."""
        self._epoch.poll(timeout)

    def commit(self, offsets: list[TopicPartition], membership: object) -> None:
        """Raises Aborted. Without offsets, the group would not fence a worker it has dropped."""
        epoch = self._epoch
        self._step(epoch.flush)
        if offsets:
            self._step(lambda: epoch.add_offsets(offsets, membership))
        if self._refused:
            raise_if_permanent(self._refused, "produce")
            raise Aborted(self._refused)
        self._step(epoch.commit)
        self._commits_since_fence += 1
        if self._commits_since_fence >= _SETTLED_COMMITS:
            self._fences, self.is_newcomer = 0, False

    def settle(self) -> None:
        """Between transactions: take a new epoch if a request of the last may yet arrive."""
        if self._epoch.in_doubt:
            if log.due("doubt"):
                log.info("a commit was slow enough to have been resent, so a new epoch is taken")
            self.connect(self.layout)
        elif self._longer_timeout() != self._timeout_ms and self._could_connect():
            log.debug("a new epoch is taken, since a producer cannot change its timeout")
            self.connect(self.layout)

    def abort(self) -> None:
        """Afterwards the transaction is over, one way or the other."""
        if self._refused or not self._epoch.abort():
            self.connect(self.layout)

    def _longer_timeout(self) -> int | None:
        """Only while it is needed, since readers wait as long behind a worker that dies."""
        if not self._chooses_timeout:
            return None
        if self.throttled:
            return _THROTTLED_TIMEOUT_MS
        return _BURST_TIMEOUT_MS if time.monotonic() - self._burst_at < _BURST_FOR_SECONDS else None

    def _could_connect(self) -> bool:
        """The old producer may be signed in while no new one can, as with no source of tokens."""
        if time.monotonic() - self._trial_failed_at < _BETWEEN_TRIALS_SECONDS:
            return False
        config = self._clients.config
        try:
            trial = self._clients.producer(properties.requests(config))
            try:
                trial.list_topics(config.state_topic, timeout=_TRIAL_SECONDS)
            finally:
                retire(trial)
        except (WorkerError, KafkaException):
            self._trial_failed_at = time.monotonic()
            return False
        return True

    def _start(self, given: properties.Properties) -> Epoch:
        timeout = _number(given, "transaction.timeout.ms") / 1000
        backoff = max(_number(given, "retry.backoff.ms"), LEAST_BACKOFF_MS)
        longest = max(_number(given, "retry.backoff.max.ms", 1000), backoff)
        given = given | {"retry.backoff.ms": backoff, "retry.backoff.max.ms": longest}
        while True:
            self._beat()
            try:
                producer = self._clients.producer(given)
            except WorkerError as trouble:
                if not self.epochs:  # only at the start does a failing token callback end it
                    raise
                self._health.stall.note_cause(str(trouble))
                time.sleep(1)
                continue
            epoch = Epoch(producer, timeout, backoff / 1000, self._beat)
            try:
                epoch.start(self._clients.config.state_topic)
            except Aborted as cause:
                error = cause.args[0]
                self._health.stall.note_cause(f"cannot start transactions: {error.str()}")
                if is_fenced(error):
                    self._note_fence(error)
                elif not error.retriable():
                    raise fatal(error, "start transactions") from None
                retire(producer)  # the brokers that it knows may be gone for good
                time.sleep(0.1)
            else:
                return epoch

    def _step(self, step: Callable[[], None]) -> None:
        try:
            step()
        except Aborted as cause:
            error = cause.args[0]
            if is_fenced(error) and not self._epoch.overdue:
                self._note_fence(error)
            raise

    def _note_throttle(self, event: Any) -> None:
        if event.throttle_time > 0:
            self._throttled_at = time.monotonic()
            self.on_throttle(event.throttle_time)
            cause = f"broker {event.broker_id} is throttling this worker's writes"
            self._health.stall.note_cause(cause)
            if log.due("throttled"):
                log.warning(f"{cause}: raise its quota", seconds=event.throttle_time)

    def _note_fence(self, error: KafkaError) -> None:
        """Of two workers with one name, one has to go: each new epoch would fence the other.

        One fence proves nothing, as a late InitProducerId of this worker's own has that effect.
        """
        self._fences, self._commits_since_fence = self._fences + 1, 0
        if self._fences >= (_NEWCOMER_FENCES if self.is_newcomer else _TWIN_FENCES):
            raise fatal(error, "commit a transaction") from None

    def _beat(self) -> None:
        if self._closed:
            raise Stopped
        self._health.beat()


def _number(given: properties.Properties, key: str, default: int = 0) -> int:
    return int(str(given.get(key, default)), 0)
