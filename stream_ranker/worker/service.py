"""A worker's life: open the probes, warm up, reach Kafka, run the loop, leave."""

import gc
import threading
import time
from contextlib import suppress

from confluent_kafka import Consumer, KafkaException, Producer

from stream_ranker import __version__, log
from stream_ranker.engine import Limits, Policy, warm_up
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import permissions, properties
from stream_ranker.kafka.admin import Admin
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import Denied, error_of, is_silence
from stream_ranker.kafka.layout import Layout, check_unchanged_count, prepare_topics
from stream_ranker.messages import Reader, Schemas, Writer, connect, fields_of
from stream_ranker.messages.policy import NO_RULES, Rulebook
from stream_ranker.metrics import Metrics, serve
from stream_ranker.settings import Config

from .loop import Loop, Shared
from .observe.health import Health, Stopped
from .observe.stall import Stalled
from .state.control import ControlFeed
from .state.market import MarketFeed

_CLOSE_SECONDS = 5.0


class Service:
    """`layout` stands in for the topic checks on a broker that has no admin API."""

    def __init__(
        self,
        config: Config,
        policy: Policy,
        limits: Limits,
        layout: Layout | None = None,
        rules: Rulebook = NO_RULES,
    ) -> None:
        self.health = Health(config.stuck_seconds)
        self.metrics = Metrics(config.inputs)
        self._config, self._layout = config, layout
        self._clients = Clients(config)
        self._clients.rehearse(Consumer, properties.member(config))
        self._clients.rehearse(Producer, properties.transactional(config, config.instance_id))
        reader, writer = self._open_formats(limits)
        control = ControlFeed(self._clients, policy, limits, self.metrics.registry, rules)
        self._shared = Shared(
            self._clients,
            policy,
            reader,
            writer,
            self.metrics,
            self.health,
            control,
            MarketFeed(self._clients, control, self.metrics.registry),
        )
        probes = {"/healthz": self.health.why_not_alive, "/readyz": self.health.why_not_ready}
        host, port = config.metrics_host, config.metrics_port
        try:
            self._server = serve(host, port, self.metrics.registry, probes)
        except OSError as error:
            raise WorkerError(
                f"cannot serve metrics on {host}:{port} ({error.strerror}): "
                "choose another --metrics-port or --metrics-host"
            ) from None
        self.port = self._server.server_port

    def run(self) -> None:
        """Until `health.stop()`. Raises WorkerError."""
        config = self._config
        log.info(
            "starting",
            version=__version__,
            group=config.group_id,
            instance=config.instance_id,
            metrics_port=self.port,
        )
        try:
            admin = Admin(self._clients.admin)
            warm_up()  # before joining: compiling in the loop would outlast a transaction
            # Records are freed by reference counts; frequent sweeps of a full batch find nothing.
            gc.freeze()
            gc.set_threshold(100_000)
            while not self.health.stopping:
                try:
                    self._run_loop(admin)
                except Stalled:
                    log.warning("replacing every Kafka client, and joining the group again")
                    self.health.recover()
                    admin.renew()
        except Denied:
            # A refused write or fetch does not say which topic it was.
            with suppress(KafkaException):
                permissions.require_for_worker(admin, config)
            raise
        except Stopped:
            log.warning("Kafka did not answer before the stop; nothing uncommitted is visible")
        finally:
            self._shared.market.close()
            self._shared.control.close()
            self._server.shutdown()
            self._server.server_close()
        log.info("stopped")

    def _open_formats(self, limits: Limits) -> tuple[Reader, Writer]:
        """Neither ever waits for the registry. Raises SettingError."""
        config, fields = self._config, fields_of(self._config.field)

        def count(result: str) -> None:
            self.metrics.registry_requests.labels(result).inc()

        registry = schemas = None
        if config.schema_registry_url:
            registry = connect(config.schema_registry_url, config.schema_registry, fields)
            schemas = Schemas(registry, count)
        writer = Writer(
            config.rankings_format,
            registry,
            f"{config.rankings_topic}-value",
            register=config.register_schemas,
            details=config.record_details,
            count=count,
        )
        if schemas:
            self.health.registry = lambda: writer.why_waiting() or schemas.why_waiting()
            self.metrics.registry_waiting.set_function(lambda: bool(self.health.registry()))
        return Reader(limits, fields, config.strict_fields, schemas), writer

    def _run_loop(self, admin: Admin) -> None:
        def read_layout() -> Layout:
            return self._layout or self._await_topics(admin)

        shared = self._shared
        while not shared.writer.ready.wait(0.2):
            if self.health.stopping:
                return
        layout = read_layout()
        shared.control.start(admin)
        shared.market.start(admin)
        while not shared.control.wait(0.2):
            self.health.waiting_for = "reading the rules"
            self.health.beat()
            if self.health.stopping:
                return
        loop = Loop(shared, admin, layout, read_layout)
        try:
            loop.run()
        finally:
            closing = threading.Thread(target=loop.close, name="close", daemon=True)
            closing.start()
            closing.join(_CLOSE_SECONDS)

    def _await_topics(self, admin: Admin) -> Layout:
        while not self.health.stopping:
            self.health.beat()
            try:
                layout = prepare_topics(admin, self._config)
                permissions.require_for_worker(admin, self._config)
                check_unchanged_count(self._clients, layout)
            except KafkaException as exception:
                if is_silence(error_of(exception)):
                    self.health.note_unreachable(self._clients.unreachable(admin))
                    admin.note_silence()
                else:
                    self._note_waiting(error_of(exception).str())
                time.sleep(0.2)
            else:
                self._clients.refusals.answered = True
                admin.note_answer()
                self.health.note_reachable()
                return layout
        raise Stopped

    def _note_waiting(self, why: str) -> None:
        self.health.note_reachable()
        self.health.waiting_for = log.redacted(why)
        if log.due("topics", every=15):
            log.info("waiting for Kafka", cause=why)
