"""Making Kafka clients, all with the same credentials, logging and error reports."""

import logging
import pkgutil
import time
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from . import log, properties
from .config import Config, SettingError, WorkerError
from .faults import error_of, raise_if_permanent, rejection

C = TypeVar("C")

_REJECTION_SECONDS = 10.0
_PATIENCE_SECONDS = 10.0


class Clients:
    def __init__(self, config: Config) -> None:
        log.hide(properties.secrets(config.kafka))
        properties.check(config.kafka)
        self.config = config
        self.last_error = "no answer"
        self._rejected: tuple[float, str] | None = None
        self._hooks: dict[str, object] = {"error_cb": self._on_error, "logger": _Relay("kafka")}
        if config.oauth_callback:
            self._hooks["oauth_cb"] = _token_source(config.oauth_callback)

    def admin(self) -> AdminClient:
        return self._make(AdminClient, properties.common(self.config))

    def member(self) -> Consumer:
        return self._make(Consumer, properties.member(self.config))

    def reader(self) -> Consumer:
        return self._make(Consumer, properties.reader(self.config))

    def producer(self, given: properties.Properties | None = None) -> Producer:
        return self._make(Producer, given or properties.producer(self.config))

    def unreachable(self, admin: AdminClient) -> str:
        """Why a request got no answer. Raises if waiting cannot help."""
        admin.poll(0)  # serves the error callback
        if self._rejected and time.monotonic() - self._rejected[0] < _REJECTION_SECONDS:
            raise WorkerError(log.redacted(self._rejected[1]))
        servers = self.config.bootstrap_servers
        return log.redacted(f"Kafka at {servers} is unreachable: {self.last_error}")

    def patiently(self, admin: AdminClient, request: Callable[[], C]) -> C:
        """For commands that end: retry a request for a while, then say why Kafka is silent."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                return request()
            except KafkaException as exception:
                error = error_of(exception)
                raise_if_permanent(error, "finish")
                why = self.unreachable(admin) if error.code() < 0 else error.str()
                if time.monotonic() > deadline:
                    raise WorkerError(why) from None
                time.sleep(0.2)

    def _make(self, kind: Callable[[dict[str, Any]], C], given: properties.Properties) -> C:
        try:
            return kind(given | self._hooks)
        except KafkaException as error:
            raise SettingError(log.redacted(f"--kafka: {error.args[0].str()}")) from None
        except (TypeError, ValueError) as error:
            raise SettingError(log.redacted(f"--kafka: {error}")) from None

    def _on_error(self, error: KafkaError) -> None:
        if advice := rejection(error):
            self._rejected = (time.monotonic(), advice)
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.last_error = error.str()


class _Relay(logging.Logger):
    """Passes on librdkafka's log, which repeats itself with every reconnection."""

    def handle(self, record: logging.LogRecord) -> None:
        facility = record.args[0] if isinstance(record.args, tuple) and record.args else None
        if record.levelno <= logging.DEBUG:  # only sent if `--kafka debug=…` asks for it
            log.info(record.getMessage())
        elif facility == "CONFWARN":
            return  # every client gets every property, and warns of those for another kind
        elif record.levelno >= logging.WARNING and log.due("librdkafka", facility):
            log.warning(record.getMessage())


def _token_source(name: str) -> Callable[[str], object]:
    try:
        source: Callable[[str], object] = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingError(f"oauth_callback: cannot load {name}: {error}") from None
    if not callable(source):
        raise SettingError(f"oauth_callback: {name} is not a function")
    return source
