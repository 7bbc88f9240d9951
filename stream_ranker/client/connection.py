"""One process's traffic with the workers: requests out, and each reply to whoever awaits it."""

import asyncio
import ctypes
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from stream_ranker import log
from stream_ranker.errors import WorkerError
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import cause_of, error_of, fatal
from stream_ranker.kafka.headers import headers_of
from stream_ranker.kafka.reply_headers import CORRELATION_ID
from stream_ranker.messages import Format
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.feedback import Feedback
from stream_ranker.settings import Config

from .link import Link
from .wire import Codec, RegistryCodec, Reply

SILENT_SECONDS = 15.0
_RETRY_SECONDS, _DELIVERY_SECONDS, _CLOSE_SECONDS = 0.5, 0.025, 5.0
_NO_PAGES = "searches fall back to their own order"
_NO_FEEDBACK = "feedback is not recorded"

_CLOSED = Reply("unavailable", cause="the client is closed")
ACKNOWLEDGED = Reply("ranked")  # stands for Kafka's word that it has all of a call's feedback


@dataclass(slots=True)
class Call:
    """An impression or some feedback on its way. Its id is never used again."""

    key: bytes = b""
    value: bytes = b""
    headers: Sequence[tuple[str, Any]] = ()
    feedback: Sequence[Feedback] = ()
    acknowledged: int = 0
    asked_ms: int = field(default_factory=lambda: int(time.time() * 1000))
    id: bytes = field(default_factory=lambda: os.urandom(16).hex().encode())
    reply: Reply | None = None
    reply_headers: Sequence[tuple[str, bytes | None]] = ()
    wake: Callable[[], object] = lambda: None


class Connection:
    """Any thread or event loop may call it, and waits only as long as it chooses.

    A call is sent only over a link that will read its reply, and is held until there is one.
    It is resolved at most once, by whoever takes it out of `_awaited`, so duplicates find nothing.
    """

    def __init__(self, config: Config, reply_topic: str | None, form: Format = "json") -> None:
        """Raises SettingError, and connects to nothing before `start`."""
        self.ready = threading.Event()
        self.clients, self._reply_topic = Clients(config), reply_topic
        url = config.schema_registry_url
        self.codec = RegistryCodec(url, config, form) if url else Codec()
        self._impressions, self._feedback = config.impressions_topic, config.feedback_topic
        self._pid = os.getpid()
        self._awaited: dict[bytes, Call] = {}
        self._held: dict[bytes, Call] = {}
        self._link: Link | None = None
        self._trouble = "still connecting to Kafka"
        self._silent_since: float | None = None
        self._sends_feedback = False
        self._closed = threading.Event()
        work = {"replies": self._listen, "deliveries": self._poll_producer}
        self._threads = [
            threading.Thread(target=target, name=f"stream-ranker {name}", daemon=True)
            for name, target in work.items()
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def ask(self, call: Call, seconds: float) -> Reply:
        """Send the call, and return its reply, or why there is none after so many seconds."""
        woken = threading.Event()
        call.wake = woken.set
        try:
            self._send(call)
            woken.wait(seconds)
        finally:
            reply = call.reply or self._give_up(call)
        return reply

    async def ask_async(self, call: Call, seconds: float) -> Reply:
        """As `ask`. It may be cancelled."""
        loop = asyncio.get_running_loop()
        woken = loop.create_future()
        call.wake = partial(_wake_from_thread, loop, woken)
        # The calls of one turn of the loop then go out back to back, and so share Kafka's batches.
        sending = loop.call_soon(self._send, call)
        timer = loop.call_later(seconds, _wake, woken)
        try:
            await woken
        finally:
            sending.cancel()
            timer.cancel()
            reply = call.reply or self._give_up(call)
        return reply

    def close(self) -> None:
        if os.getpid() != self._pid:
            # A fork copies Kafka clients without their threads, so freeing them would wait for
            # ever. They must outlive even the interpreter's own clearing up.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
            return
        self._closed.set()
        self.codec.close()
        for call_id in list(self._awaited):
            self._resolve(call_id, _CLOSED)
        deadline = time.monotonic() + _CLOSE_SECONDS
        for thread in self._threads:
            if thread.is_alive() and thread is not threading.current_thread():
                thread.join(deadline - time.monotonic())

    def _send(self, call: Call) -> None:
        if call.reply:  # it could not be encoded
            call.wake()
            return
        self._awaited[call.id] = self._held[call.id] = call
        link = self._link
        if self._closed.is_set():
            self._resolve(call.id, _CLOSED)
        elif link:
            self._produce(link, call.id)

    def _give_up(self, call: Call) -> Reply:
        self._awaited.pop(call.id, None)
        if self._held.pop(call.id, None):
            return Reply("unavailable", cause=self._trouble)
        if call.feedback:
            return Reply("late", cause=f"Kafka is slow or down, or has no topic {self._feedback}")
        self._silent_since = self._silent_since or time.monotonic()
        allowed = f", with {self._reply_topic} in --reply-topics" if self._reply_topic else ""
        return Reply("late", cause=f"no answer in time: is a worker up{allowed}?")

    def _produce(self, link: Link, call_id: bytes) -> None:
        if (call := self._held.pop(call_id, None)) is None:
            return
        topic = self._feedback if call.feedback else self._impressions
        report = partial(self._on_delivery, call_id, topic)
        try:
            if call.feedback:
                self._sends_feedback = True
                for event in call.feedback:
                    key = event.impression_id.encode()
                    link.producer.produce(topic, event.encode(), key, on_delivery=report)
            else:
                link.producer.produce(
                    topic,
                    self.codec.for_topic(call.value),
                    call.key,
                    headers=[*call.headers, *link.headers, (CORRELATION_ID, call_id)],
                    timestamp=call.asked_ms,
                    on_delivery=report,
                )
        except BufferError:
            report(KafkaError(KafkaError._QUEUE_FULL))
        except KafkaException as exception:
            report(error_of(exception))
        except (TypeError, ValueError, OverflowError) as error:
            self._resolve(call_id, unsendable(error))

    def _on_delivery(
        self, call_id: bytes, topic: str, error: KafkaError | None, _: object = None
    ) -> None:
        if error is not None:
            cause = str(fatal(error, f"write to {topic}"))
            too_large = error.code() == KafkaError.MSG_SIZE_TOO_LARGE
            self._resolve(call_id, Reply("invalid" if too_large else "unavailable", cause=cause))
            _warn(_NO_FEEDBACK if topic == self._feedback else _NO_PAGES, topic, cause)
            return
        call = self._awaited.get(call_id)
        if call and call.feedback:
            call.acknowledged += 1
            if call.acknowledged == len(call.feedback):
                self._resolve(call_id, ACKNOWLEDGED)

    def _resolve(self, call_id: bytes, reply: Reply, headers: Any = ()) -> None:
        self._held.pop(call_id, None)
        if call := self._awaited.pop(call_id, None):
            call.reply_headers = headers
            call.reply = reply
            call.wake()

    def _poll_producer(self) -> None:
        """Delivery reports have their own thread: waiting for the GIL would delay replies."""
        prepared = None
        while not self._closed.wait(_DELIVERY_SECONDS):
            if link := self._link:
                with suppress(KafkaException, WorkerError):
                    link.producer.poll(0)
                if self._sends_feedback and link is not prepared:
                    prepared = link
                    self._prepare_feedback(link)

    def _prepare_feedback(self, link: Link) -> None:
        """The first events wait in the producer meanwhile."""
        try:
            link.create_if_missing(self._feedback)
        except (KafkaException, WorkerError) as error:
            _warn(_NO_FEEDBACK, self._feedback, log.redacted(cause_of(error)))

    def _listen(self) -> None:
        offsets: dict[int, int] = {}
        while not self._closed.is_set():
            link = None
            try:
                self.codec.prepare()
                link = Link(self.clients, self._reply_topic)
                link.open(offsets)
                self._link, offsets = link, link.offsets
                self._serve(link)
            except Exception as error:  # whatever it is, or every later request would fall back
                self._link, self._trouble = None, log.redacted(str(error))
                self.ready.clear()
                _warn(_NO_PAGES, self._reply_topic, self._trouble)
                self._closed.wait(_RETRY_SECONDS)
            self._link = None
            if link:
                with suppress(KafkaException, WorkerError):
                    link.close()

    def _serve(self, link: Link) -> None:
        """Until closed, or silent for long: librdkafka can stop reconnecting, with no error."""
        self._silent_since, self._trouble = None, "connecting to Kafka again"
        for call_id in list(self._held):
            self._produce(link, call_id)
        while not self._closed.is_set():
            for record in link.read():
                self._silent_since = None
                self._deliver(record)
            if link.fetching and not self.ready.is_set():
                self.ready.set()
            if (since := self._silent_since) and time.monotonic() - since > SILENT_SECONDS:
                return

    def _deliver(self, record: Any) -> None:
        try:
            headers = headers_of(record)
        except InvalidMessage:
            return
        call_id = dict(headers).get(CORRELATION_ID)
        if call_id not in self._awaited:  # another process's, a duplicate, or too late
            return
        try:
            reply = self.codec.decode(record.value())
        except Exception as error:
            reply = Reply("unavailable", cause=log.redacted(f"the reply is unreadable: {error}"))
        self._resolve(call_id, reply, headers)


def unsendable(error: Exception) -> Reply:
    return Reply("invalid", cause=f"the request cannot be sent: {error}")


def _warn(effect: str, topic: str | None, cause: str) -> None:
    if log.due(effect, topic):
        log.warning(f"{effect}: {cause!r}")


def _wake(woken: asyncio.Future[None]) -> None:
    if not woken.done():
        woken.set_result(None)


def _wake_from_thread(loop: asyncio.AbstractEventLoop, woken: asyncio.Future[None]) -> None:
    with suppress(RuntimeError):  # the loop is closed
        loop.call_soon_threadsafe(_wake, woken)
