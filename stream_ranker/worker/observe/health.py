"""Whether the worker is alive, whether it is ready, and whether it has been told to stop."""

import time
from collections.abc import Callable

from stream_ranker import log
from stream_ranker.errors import WorkerError

from .stall import StallWatch

STOP_GRACE_SECONDS = 10.0
STARTING, JOINING = "starting", "joining the group"


class Stopped(Exception):
    """A stop was asked for, and Kafka has not let the work in hand finish."""


class Health:
    """Written by the loop and the monitor; read by the probes. A signal handler may `stop`."""

    def __init__(self, stuck_seconds: float) -> None:
        self.unreachable: str | None = None
        self.waiting_for: str | None = STARTING
        self.registry: Callable[[], str | None] = lambda: None  # why records wait for a schema
        self.epoch_due = False  # the transactional producer is being replaced
        self.stall = StallWatch(stuck_seconds)
        self._stuck_seconds = stuck_seconds
        self._beat: float | None = None  # compiling kernels may take any time
        self._stop_asked: float | None = None
        self._failure: Exception | None = None

    @property
    def stopping(self) -> bool:
        return self._stop_asked is not None

    def stop(self) -> None:
        self._stop_asked = self._stop_asked or time.monotonic()

    def fail(self, error: Exception) -> None:
        """From another thread: have the loop raise this."""
        if not isinstance(error, WorkerError):
            log.error("a helper thread failed: please report it", trace=True)
            error = WorkerError(f"stream-ranker failed: {error!r}")
        self._failure = error

    def recover(self) -> None:
        """Forget the failure, now that the loop that raised it is gone."""
        self._failure = None

    def beat(self, restart_grace: bool = False) -> None:
        """Say that the loop still turns. Every wait calls this, so any of them can be ended."""
        self._beat = time.monotonic()
        if self._stop_asked and restart_grace:  # it is still serving, for a handover
            self._stop_asked = self._beat
        if self._failure:
            raise self._failure
        if self._stop_asked and self._beat - self._stop_asked > STOP_GRACE_SECONDS:
            raise Stopped

    def note_unreachable(self, why: str) -> None:
        if log.due("unreachable", every=15) or not self.unreachable:
            log.warning("not ready, and trying again", cause=why)
        self.unreachable = why

    def note_reachable(self) -> None:
        if self.unreachable:
            log.info("Kafka answers again")
        self.unreachable = None

    def why_not_alive(self) -> str | None:
        if self._beat and (still := time.monotonic() - self._beat) > self._stuck_seconds:
            return f"the loop has been stuck for {still:.0f} s"
        return None

    def why_not_ready(self) -> str | None:
        if self.stopping:
            return "stopping"
        broken = self.why_not_alive() or self.unreachable or self.registry()
        return broken or self.stall.why or self.waiting_for
