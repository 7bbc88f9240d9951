"""Sending a made-up shop's searches at a steady rate, for the demo and for trying a deployment."""

import asyncio
import signal
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from itertools import count

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from stream_ranker.audit.visitors import Visitors
from stream_ranker.client import Answer, AsyncRanker, Request
from stream_ranker.errors import WorkerError
from stream_ranker.kafka.errors import error_of, fatal
from stream_ranker.messages.feedback import Feedback
from stream_ranker.settings import Config

from .shop import Shop

_TICK_SECONDS = 0.02
_IMPRESSIONS_PER_UPDATE = 200


class Traffic:
    """Impressions, with a little re-scoring.

    With a `ranker` they are asked through it, and `hear` is given each request and its answer.
    Without one they are only produced. `visitors` click on the ranker's pages, and their
    feedback says that it is simulated.
    """

    def __init__(
        self,
        shop: Shop,
        producer: Producer,
        config: Config,
        *,
        ranker: AsyncRanker | None = None,
        hear: Callable[[Request, Answer], None] = lambda request, answer: None,
        visitors: Visitors | None = None,
        steady: int = 0,
    ) -> None:
        """The `steady` busiest queries are never re-scored."""
        self.sent = self.clicks = 0
        self._shop, self._producer, self._config = shop, producer, config
        self._ranker, self._hear, self._visitors = ranker, hear, visitors
        self._changing = set(shop.names[steady:])
        self._prefix = uuid.uuid4().hex[:6]  # of its impression ids
        self._failure: KafkaError | None = None

    def run(self, rate: float, seconds: float | None) -> None:
        """Send all relevance, then impressions, until the time is over or a signal comes."""
        for name in self._shop.names:
            self._update(name)
        self._flush()
        asyncio.run(self._connected_flow(rate, seconds))
        self._flush()

    async def _connected_flow(self, rate: float, seconds: float | None) -> None:
        async with self._ranker or nullcontext():
            await self._flow(rate, seconds)

    async def _flow(self, rate: float, seconds: float | None) -> None:
        stopped = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        started = time.monotonic()
        async with asyncio.TaskGroup() as waiting:
            for tick in count(1):
                elapsed = min(tick * _TICK_SECONDS, seconds or float("inf"))
                for _ in range(round(elapsed * rate) - self.sent):
                    self._search(waiting)
                self._producer.poll(0)
                await asyncio.sleep(started + elapsed - time.monotonic())
                if elapsed == seconds or stopped.is_set() or self._failure:
                    break

    def _search(self, waiting: asyncio.TaskGroup) -> None:
        self.sent += 1
        name, request = self._shop.search()
        request["impression_id"] = f"{self._prefix}-{self.sent}"
        if self.sent % _IMPRESSIONS_PER_UPDATE == 0 and name in self._changing:
            self._update(name, noise=0.005)
        if self._ranker:
            waiting.create_task(self._ask(self._ranker, name, request))
        else:
            self._send(self._config.impressions_topic, name, _message(name, request))

    async def _ask(self, ranker: AsyncRanker, name: str, request: Request) -> None:
        answer = await ranker.rank(name, **request)
        self._hear(request, answer)
        if self._visitors and not answer.is_fallback:
            for item in self._visitors.clicks(answer.ranking, self._shop.appeal(name, request)):
                click = Feedback(answer.impression_id, item, simulated=True)
                self._send(self._config.feedback_topic, click.impression_id, click.encode())
                self.clicks += 1

    def _update(self, name: str, noise: float = 0.0) -> None:
        update = _message(name, {"items": self._shop.relevance(name, noise)})
        self._send(self._config.relevance_topic, name, update)

    def _send(self, topic: str, key: str, value: bytes) -> None:
        while True:
            try:
                return self._producer.produce(topic, value, key, on_delivery=self._delivered)
            except BufferError:
                self._producer.poll(_TICK_SECONDS)
            except KafkaException as exception:
                raise fatal(error_of(exception), f"write to the topic {topic}") from None

    def _delivered(self, error: KafkaError | None, _: Message) -> None:
        self._failure = self._failure or error

    def _flush(self) -> None:
        if not self._failure and (left := self._producer.flush(30)):
            raise WorkerError(f"Kafka did not acknowledge {left} generated messages")
        if self._failure:
            raise WorkerError(f"cannot send generated traffic: {self._failure.str()}")


def _message(query_id: str, fields: Mapping[str, object]) -> bytes:
    return msgspec.json.encode({"query_id": query_id, **fields})
