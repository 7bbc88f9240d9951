"""A worker's life: open the probes, warm up, reach Kafka, run the loop, leave."""

import gc
import threading
import time
from contextlib import suppress

from confluent_kafka import Consumer, KafkaException, Producer

from stream_ranker import __version__, log
from stream_ranker.engine import Limits, Policy, warm_up
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import permissions, properties, topics
from stream_ranker.kafka.admin import Admin
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import Denied, error_of
from stream_ranker.metrics import Metrics, serve
from stream_ranker.settings import Config

from .formats import Formats
from .loop import Loop
from .observe.health import Health, Stopped
from .observe.monitor import note_reachable, note_unreachable
from .observe.stall import Stalled

_CLOSE_SECONDS = 5.0


class Service:
    """`layout` stands in for the topic checks on a broker that has no admin API."""

    def __init__(
        self, config: Config, policy: Policy, limits: Limits, layout: topics.Layout | None = None
    ) -> None:
        self.health = Health(config.stuck_seconds)
        self.metrics = Metrics(config.inputs)
        self._config, self._policy, self._layout = config, policy, layout
        self._clients = Clients(config)
        self._clients.rehearse(Consumer, properties.member(config))
        self._clients.rehearse(Producer, properties.transactional(config, config.instance_id))
        self._formats = Formats(config, limits, self.metrics)
        self.health.registry = self._formats.why_waiting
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
            self._server.shutdown()
            self._server.server_close()
        log.info("stopped")

    def _run_loop(self, admin: Admin) -> None:
        while not self._formats.can_encode.wait(0.2):
            if self.health.stopping:
                return
        loop = Loop(
            self._clients,
            admin,
            lambda: self._layout or self._await_topics(admin),
            self._policy,
            self._formats,
            self.metrics,
            self.health,
        )
        try:
            loop.run()
        finally:
            closing = threading.Thread(target=loop.close, name="close", daemon=True)
            closing.start()
            closing.join(_CLOSE_SECONDS)

    def _await_topics(self, admin: Admin) -> topics.Layout:
        while not self.health.stopping:
            self.health.beat()
            try:
                layout = topics.prepare(admin, self._config)
                permissions.require_for_worker(admin, self._config)
                topics.check_unchanged_count(self._clients, layout)
            except KafkaException as exception:
                if error_of(exception).code() < 0:  # the client's own codes: no broker spoke
                    note_unreachable(self.health, self._clients.unreachable(admin))
                    admin.note_silence()
                else:
                    self._note_waiting(error_of(exception).str())
                time.sleep(0.2)
            else:
                self._clients.refusals.answered = True
                admin.note_answer()
                note_reachable(self.health)
                return layout
        raise Stopped

    def _note_waiting(self, why: str) -> None:
        note_reachable(self.health)
        self.health.waiting_for = log.redacted(why)
        if log.due("topics", every=15):
            log.info("waiting for Kafka", cause=why)
