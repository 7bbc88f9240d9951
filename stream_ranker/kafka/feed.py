"""Following a small compacted topic that every worker reads whole, and can do without."""

import threading
import time
from abc import ABC, abstractmethod
from concurrent.futures import Future
from contextlib import closing
from typing import Any, ClassVar

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec

from stream_ranker import log
from stream_ranker.errors import WorkerError

from . import creation, permissions, properties, topics
from .clients import Clients
from .errors import Denied, cause_of, error_of, raise_if_permanent
from .offsets import REQUEST_SECONDS

_POLL_SECONDS = 0.05
_CHECK_SECONDS = 2.0  # between asking whether the topic is the same, and where it ends
_STUCK_SECONDS = 15.0  # with records to read and none arriving, before the client is replaced
_RETRY_SECONDS = 0.5  # doubles with each failure in a row, up to the next
_OFF_SECONDS = 5.0  # brokers log every refusal, so a missing permission is not tried often
_CLOSE_SECONDS = 1.0
_GONE = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION)


class _Missing(WorkerError):
    """There is no such topic, and none can be made."""


class Feed(ABC):
    """A thread reads the topic's first partition from its start, and again after any trouble.

    Nothing that happens to the topic reaches the worker as an exception. The abstract methods run
    on the feed's thread.
    """

    feature: ClassVar[str]
    without: ClassVar[str]  # what the worker does while the feature is off
    needs: ClassVar[tuple[str, ...]]

    def __init__(self, clients: Clients, topic: str) -> None:
        self.off = False  # the topic is forbidden, or is missing and cannot be made
        self.current_at = time.monotonic()  # when nothing was last known to be unread
        self._clients, self._topic = clients, topic
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None
        self._retry_seconds = _RETRY_SECONDS
        self._creation_at = 0.0

    def start(self, admin: AdminClient) -> None:
        """Does nothing the second time."""
        if self._thread is None:
            self._thread = threading.Thread(
                target=self._run, args=(admin,), name=self.feature, daemon=True
            )
            self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join(_CLOSE_SECONDS)

    @abstractmethod
    def _begin(self) -> None:
        """Reading starts, from the first record."""

    @abstractmethod
    def _take(self, record: Any) -> None: ...

    @abstractmethod
    def _turn(self) -> None:
        """Called many times a second, once all that the topic held has been read."""

    def _end(self) -> None:  # noqa: B027
        """Reading is over, for now."""

    def _run(self, admin: AdminClient) -> None:
        while not self._closing.is_set():
            try:
                self._follow(admin, self._find(admin))
            except Denied as why:
                self._turn_off(str(why))
                self._retry_seconds = _OFF_SECONDS
            except _Missing as why:
                self._turn_off(str(why))
                self._retry_seconds = _RETRY_SECONDS  # a command may make it at any moment
            except (KafkaException, WorkerError) as trouble:
                # Not off: a process that starts must wait, or it could pass over a pause.
                if log.due("feed", self.feature):
                    cause = cause_of(trouble)
                    log.warning("a topic will be read again", topic=self._topic, cause=cause)
            except Exception:
                if log.due("feed failed", self.feature):
                    log.error(f"reading {self._topic} failed: please report it", trace=True)
            self._closing.wait(self._retry_seconds)
            self._retry_seconds = min(2 * self._retry_seconds, _OFF_SECONDS)

    def _turn_off(self, cause: str) -> None:
        if log.due("feature off", self.feature, every=3600 if self.off else 0):
            needs = " and ".join(need.title() for need in self.needs)
            log.warning(
                f"the feature '{self.feature}' is off, so {self.without}",
                feature=self.feature,
                grant=f"{needs} on the topic {self._topic}, and Create if it does not exist",
                cause=cause,
            )
        self.off = True

    def _find(self, admin: AdminClient) -> str | None:
        """Make the topic if it is missing, and return its id if the brokers have ids."""
        topic, config = self._topic, self._clients.config
        if topic in (*config.inputs, *config.outputs):
            raise _Missing(f"the topic {topic} is named by another setting")
        if not topics.partition_counts(admin, [topic]):
            self._create(admin)
            topics.await_leader(admin, topic)
        permissions.require(admin, **{need: [topic] for need in self.needs})
        return topics.topic_ids(admin, [topic]).get(topic)

    def _create(self, admin: AdminClient) -> None:
        topic = self._topic
        if self.off and time.monotonic() - self._creation_at < _OFF_SECONDS:
            raise _Missing(f"there is no topic {topic}")
        self._creation_at = time.monotonic()
        if not topics.has_controller(admin, topic):
            raise _Missing(f"there is no topic {topic}, and the broker cannot create one")
        try:
            creation.create(admin, self._clients.config, [topic], partitions=1)
        except WorkerError as error:
            raise _Missing(str(error)) from None
        except KafkaException as exception:
            raise _Missing(f"cannot create the topic {topic}: {cause_of(exception)}") from None

    def _follow(self, admin: AdminClient, topic_id: str | None) -> None:
        with closing(self._clients.reader(properties.FEED)) as consumer:
            # Or the consumer would look for the leader only after a pause of its own.
            consumer.list_topics(self._topic, timeout=REQUEST_SECONDS)
            consumer.assign([TopicPartition(self._topic, 0, OFFSET_BEGINNING)])
            self._begin()
            try:
                self._read(consumer, _Watch(admin, self._topic, topic_id))
            finally:
                self._end()

    def _read(self, consumer: Consumer, watch: "_Watch") -> None:
        position, caught_up, began = 0, False, time.monotonic()
        end: int | None = None  # at the first fetch: only a topic that falls silent gives an EOF
        place = TopicPartition(self._topic, 0)
        while not self._closing.is_set():
            first = consumer.poll(_POLL_SECONDS)
            records: list[Any] = [] if first is None else [first, *consumer.consume(500, 0)]
            for record in records:
                error = record.error()
                if error is None:
                    if record.offset() < position:
                        raise WorkerError("its offsets have gone back")
                    self._take(record)
                    position = record.offset() + 1
                    end = end or consumer.get_watermark_offsets(place, cached=True)[1]
                    caught_up |= position >= end
                elif error.code() == KafkaError._PARTITION_EOF:
                    position, caught_up = max(position, record.offset()), True
                    self.current_at = time.monotonic()
                else:
                    self._on_error(error)
            self.current_at = max(self.current_at, watch.check(position))
            if caught_up:
                self._turn()
                if self.off:
                    self.off = False
                    log.info(f"the feature '{self.feature}' is on", feature=self.feature)
                if time.monotonic() - began > _STUCK_SECONDS:
                    self._retry_seconds = _RETRY_SECONDS

    def _on_error(self, error: KafkaError) -> None:
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise Denied(f"permission is missing for Read on the topic {self._topic}")
        if error.fatal() or error.code() in _GONE:
            raise KafkaException(error)


class _Watch:
    """Asks the brokers about the topic without waiting for their answers.

    A consumer cannot tell silence from a dead connection, nor a topic from its successor.
    """

    def __init__(self, admin: AdminClient, topic: str, topic_id: str | None) -> None:
        self._admin, self._topic, self._topic_id = admin, topic, topic_id
        self._asked_at = self._moved_at = time.monotonic()
        self._position = 0
        self._end: Future[Any] | None = None
        self._description: Future[Any] | None = None

    def check(self, position: int) -> float:
        """When `position` was found to be the end, or 0. Raises if reading must begin again."""
        now, confirmed = time.monotonic(), 0.0
        if position != self._position:
            self._position, self._moved_at = position, now
        if now - self._asked_at < _CHECK_SECONDS:
            return confirmed
        description, end = self._answer(self._description), self._answer(self._end)
        if description and str(description.topic_id) != self._topic_id:
            raise WorkerError("it was deleted and made again")
        if end and 0 <= end.offset <= position:
            confirmed = self._moved_at = self._asked_at
        elif end and end.offset > position and now - self._moved_at > _STUCK_SECONDS:
            raise WorkerError("its records do not arrive")
        self._ask(now)
        return confirmed

    def _ask(self, now: float) -> None:
        admin, self._asked_at = self._admin, now
        request = {TopicPartition(self._topic, 0): OffsetSpec.latest()}
        (self._end,) = admin.list_offsets(request, request_timeout=_CHECK_SECONDS).values()
        if self._topic_id:
            names = TopicCollection([self._topic])
            answers = admin.describe_topics(names, request_timeout=_CHECK_SECONDS)
            self._description = answers[self._topic]

    def _answer(self, answer: Future[Any] | None) -> Any:
        if answer is None or not answer.done():
            return None
        try:
            return answer.result()
        except KafkaException as exception:
            raise_if_permanent(error_of(exception), f"describe the topic {self._topic}")
            if error_of(exception).code() in _GONE:
                raise
            return None
