"""Making Kafka clients, all with the same credentials, logging and error reports."""

import itertools
import logging
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from stream_ranker import log
from stream_ranker.errors import SettingError, WorkerError
from stream_ranker.settings import Config

from . import properties, protocol_probe
from .errors import Unreachable, error_of, is_silence, raise_if_permanent
from .refusals import Refusals
from .tokens import TokenSource

C = TypeVar("C")

_PATIENCE_SECONDS = 10.0


class Clients:
    def __init__(self, config: Config) -> None:
        """Raises SettingError for wrong properties, and connects to nothing."""
        names = (config.bootstrap_servers, config.instance_id, *config.inputs, *config.outputs)
        log.hide(properties.secrets(config), public=" ".join(names))
        properties.check(config)
        self.config = config
        self.refusals = Refusals(properties.uses_tokens(config))
        self._servers = itertools.cycle(re.findall(r"[^\s,]+", config.bootstrap_servers) or [""])
        self._hooks = {"error_cb": self.refusals.on_error, "logger": _Relay(self.refusals)}
        name = config.oauth_callback
        self._tokens = TokenSource(name, self._on_no_token) if name else None
        self.rehearse(Producer, properties.producer(config))
        self.rehearse(Consumer, properties.reader(config))

    def admin(self) -> AdminClient:
        return self._make(AdminClient, properties.admin(self.config))

    def member(self) -> Consumer:
        return self._make(Consumer, properties.member(self.config))

    def reader(self, changes: properties.Properties | None = None) -> Consumer:
        return self._make(Consumer, properties.reader(self.config) | (changes or {}))

    def producer(self, given: properties.Properties | None = None) -> Producer:
        return self._make(Producer, given or properties.producer(self.config))

    def rehearse(self, kind: type[Consumer | Producer], given: properties.Properties) -> None:
        """Have librdkafka judge the properties now, on a client that has nowhere to connect."""
        if self.config.kafka:
            client = _construct(kind, properties.offline(given))
            if isinstance(client, Consumer):
                client.close()

    def unreachable(self, admin: AdminClient) -> str:
        """Why a request got no answer. Raises if waiting cannot help."""
        admin.poll(0)  # serves the error callback
        if not self.refusals.answered:
            self._check_protocol(next(self._servers))
        self.refusals.raise_if_refused()
        servers = self.config.bootstrap_servers
        return log.redacted(f"Kafka at {servers} is unreachable: {self.refusals.trouble()}")

    def patiently(self, admin: AdminClient, request: Callable[[], C]) -> C:
        """For commands that end: retry a request for a while, then say why Kafka is silent."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                answer = request()
            except KafkaException as exception:
                error = error_of(exception)
                raise_if_permanent(error, "finish")
                why = WorkerError(error.str())
                if is_silence(error):
                    why = Unreachable(self.unreachable(admin))
                if time.monotonic() > deadline:
                    raise why from None
                time.sleep(0.2)
            else:
                self.refusals.answered = True
                return answer

    def _make(self, kind: Callable[[dict[str, Any]], C], given: properties.Properties) -> C:
        if self._tokens:
            # The client would swallow a failure, and time out without a word of the cause.
            self._tokens(self.config.kafka.get("sasl.oauthbearer.config"))
            given = given | {"oauth_cb": self._tokens}
        return _construct(kind, given | self._hooks)

    def _check_protocol(self, server: str) -> None:
        ours, theirs = properties.protocol(self.config), protocol_probe.protocols_of(server)
        if theirs and ours not in theirs:
            raise WorkerError(
                f"the broker at {server} does not speak {ours}: set --kafka security.protocol="
                f"{' or '.join(theirs)}, or give --bootstrap-servers another port"
            )

    def _on_no_token(self, why: str) -> None:
        self.refusals.no_token(why)
        if self.refusals.answered and log.due("token"):
            log.warning("no new token, and trying again", cause=why)


def _construct(kind: Callable[[dict[str, Any]], C], given: properties.Properties) -> C:
    try:
        return kind(given)
    except KafkaException as exception:
        error = error_of(exception)
        if error.code() == KafkaError.SASL_AUTHENTICATION_FAILED:
            raise WorkerError(f"--oauth-callback gave no usable token ({error.str()})") from None
        raise SettingError(log.redacted(f"--kafka: {error.str()}")) from None
    except (TypeError, ValueError) as error:
        raise SettingError(log.redacted(f"--kafka: {error}")) from None


class _Relay(logging.Logger):
    """Passes on librdkafka's log, which repeats itself with every reconnection."""

    def __init__(self, refusals: Refusals) -> None:
        super().__init__("kafka")
        self._refusals = refusals

    def handle(self, record: logging.LogRecord) -> None:
        facility = record.args[0] if isinstance(record.args, tuple) and record.args else None
        if record.levelno <= logging.DEBUG:  # only sent if `--kafka debug=…` asks for it
            log.info(log.redacted(record.getMessage()))
            return
        if facility in ("FAIL", "OIDC"):
            self._refusals.on_log(record.getMessage())
        if facility == "CONFWARN":
            return  # every client gets every property, and warns of those for another kind
        if record.levelno >= logging.WARNING and log.due("librdkafka", facility):
            log.warning(log.redacted(record.getMessage()))  # a caller's formatter hides nothing
