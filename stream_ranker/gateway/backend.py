"""The gateway's side towards Kafka: its topics, and calls through the client's connection."""

import threading
from collections.abc import Sequence

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from stream_ranker import log
from stream_ranker.client import Answer
from stream_ranker.client.connection import ACKNOWLEDGED, Call, Connection
from stream_ranker.client.exchange import answer_of
from stream_ranker.client.fallback import fallback_page
from stream_ranker.client.settings import format_from
from stream_ranker.client.wire import Reply
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import creation, topics
from stream_ranker.kafka.admin import Admin
from stream_ranker.kafka.errors import cause_of
from stream_ranker.kafka.rules_feed import RulesFeed
from stream_ranker.messages import Reader, fields_of
from stream_ranker.messages.feedback import Feedback
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.policy import NO_RULES, Policy, Rulebook
from stream_ranker.settings import Config

from . import bodies, bounds
from .metrics import Metrics

_CHECK_SECONDS, _RETRY_SECONDS = 5.0, 1.0
_OVERLOADED = Reply("unavailable", cause="the gateway is overloaded")


class Backend:
    """Only one event loop may call `rank` and `feedback`."""

    def __init__(
        self,
        config: Config,
        policy: Policy,
        limits: Limits,
        *,
        timeout: float,
        max_in_flight: int,
        rules: Rulebook = NO_RULES,
    ) -> None:
        """The policy and the rules, given or published, shape fallbacks. Raises SettingError."""
        self.metrics = Metrics()
        self._config, self._policy = config, policy
        self._timeout, self._max_in_flight = timeout, max_in_flight
        self.reader = Reader(limits, fields=fields_of(config.field), strict=True)
        self._format = format_from(None, config)
        self._connection = Connection(config, config.replies_topic, self._format)
        self._rules = RulesFeed(self._connection.clients, rules)
        self._in_flight = self._held_bytes = 0
        self._reachable = False
        self._closed = threading.Event()
        self.metrics.in_flight.set_function(lambda: self._in_flight)
        self.metrics.connected.set_function(lambda: self.connected)

    @property
    def connected(self) -> bool:
        return self._reachable and self._connection.ready.is_set()

    def start(self) -> None:
        """Waits for nothing: until Kafka answers, every page is a fallback."""
        threading.Thread(target=self._keep_topics, name="topics", daemon=True).start()
        self._connection.start()

    def close(self) -> None:
        self._closed.set()
        self._rules.close()
        self._connection.close()

    def read(self, body: bytes) -> bodies.RankRequest:
        """Raises InvalidMessage."""
        return bodies.rank_request(body, self.reader, self._timeout, rebuild=self._format != "json")

    async def rank(
        self, request: bodies.RankRequest, headers: Sequence[tuple[str, bytes]]
    ) -> Answer:
        query_id, impression_id = request.query_id, request.impression_id
        call = Call(query_id.encode(), request.value, headers)
        reply = await self._ask(call, len(request.body), request.seconds)
        return answer_of(call, reply, query_id, impression_id, lambda: self._fallback(request.body))

    async def feedback(self, events: list[Feedback], size: int) -> str | None:
        """Returns once Kafka has them all, or else with the cause."""
        if events:
            reply = await self._ask(Call(feedback=events), size, bounds.FEEDBACK_SECONDS)
            if reply is not ACKNOWLEDGED:
                return reply.cause
        self.metrics.feedback.inc(len(events))
        return None

    async def _ask(self, call: Call, size: int, seconds: float) -> Reply:
        if self._in_flight >= self._max_in_flight or self._held_bytes > bounds.HELD_BYTES:
            self.metrics.overloaded.inc()
            return _OVERLOADED
        self._in_flight += 1
        self._held_bytes += size
        try:
            return await self._connection.ask_async(call, seconds)
        finally:
            self._in_flight -= 1
            self._held_bytes -= size

    def _fallback(self, body: bytes) -> list[str]:
        impression, _ = self.reader.impression(body)
        own, rules = impression.policy, self._rules.book
        profile = rules.profiles.get(own.profile or "") if own else None
        policy = self._policy.overridden_by(rules.default).overridden_by(profile).overridden_by(own)
        return fallback_page(impression, policy, by_score=True)

    def _keep_topics(self) -> None:
        """Asking for them again and again also shows whether Kafka is there while nobody calls."""
        admin = None
        while not self._closed.is_set():
            try:
                admin = admin or Admin(self._connection.clients.admin)
                self._ensure(admin, self._config.replies_topic)
                admin.note_answer()
                self._rules.start(admin)
                self._reachable = True
            except (KafkaException, WorkerError) as error:
                self._reachable = False
                _warn("the reply topic cannot be reached", error)
                if admin:
                    admin.note_silence()
            else:
                try:
                    self._ensure(admin, self._config.feedback_topic)
                except (KafkaException, WorkerError) as error:
                    _warn("/v1/feedback cannot write to its topic", error)
            self._closed.wait(_CHECK_SECONDS if self._reachable else _RETRY_SECONDS)

    def _ensure(self, admin: AdminClient, topic: str) -> None:
        admin.poll(0)  # serves the callbacks for errors and tokens
        if not topics.partition_counts(admin, [topic]):
            creation.create(admin, self._config, [topic], self._config.partitions)


def _warn(message: str, error: Exception) -> None:
    if log.due(message):
        log.warning(message, cause=cause_of(error))
