"""Listening and serving with uvicorn, and a stop that loses no request."""

import asyncio
import gc
import math
import os
import resource
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from stream_ranker import log
from stream_ranker.errors import SettingError, WorkerError

from . import bounds
from .app import App
from .protocol import BoundedProtocol

_BACKLOG = 2_048
_TICKS_A_SECOND = 10  # uvicorn's


def resolve(host: str, port: int) -> tuple[str, int]:
    """The numeric address to listen on. Raises SettingError."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise SettingError(f"--host must be an address of this machine, not {host!r}") from None
    *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return str(address[0]), port


def listen(address: tuple[str, int]) -> socket.socket:
    """Raises WorkerError."""
    host, port = address
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    both = host == "::" and socket.has_dualstack_ipv6()
    try:
        return socket.create_server(address, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
    except OSError as error:
        why = os.strerror(error.errno) if error.errno else error
        raise WorkerError(f"cannot listen on {host}, port {port}: {why}") from None


def serve(
    app: App, listener: socket.socket, drain_seconds: float, on_ready: Callable[[], None]
) -> None:
    """Until SIGTERM or SIGINT. Call it on the main thread."""

    class Protocol(BoundedProtocol):
        metrics = app.backend.metrics

    with suppress(ValueError, OSError):  # many systems allow only 1,024 files unless asked
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        soft = max(soft, min(hard, 2 * bounds.CONNECTIONS))
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    app.backend.start()
    # Requests are freed by reference counts, so frequent sweeps of those in flight find nothing.
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        _Server(configured(app, Protocol), app, drain_seconds, on_ready).run([listener])
    finally:
        app.backend.close()


def configured(app: Any, protocol: type[asyncio.Protocol] = HttpToolsProtocol) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        http=protocol,
        loop="uvloop",
        ws="none",
        lifespan="off",
        interface="asgi3",
        log_config=None,
        log_level="error",  # its warnings come once for each wrong request
        access_log=False,
        proxy_headers=False,
        server_header=False,
        backlog=_BACKLOG,
        timeout_keep_alive=bounds.IDLE_SECONDS,
        timeout_graceful_shutdown=math.ceil(bounds.LONGEST_WAIT_SECONDS) + 1,
    )


class _Server(uvicorn.Server):
    """On SIGTERM it fails readiness and asks callers to reconnect, but serves on for a while.

    Load balancers need that while to send their requests elsewhere.
    """

    def __init__(
        self, config: uvicorn.Config, app: App, drain_seconds: float, on_ready: Callable[[], None]
    ) -> None:
        super().__init__(config)
        self._app, self._drain_seconds = app, drain_seconds
        self._on_ready: Callable[[], None] | None = on_ready
        self._stop_at = math.inf

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        hurried = sig == signal.SIGINT or self._app.stopping
        self._stop_at = time.monotonic() + (0 if hurried else self._drain_seconds)
        self._app.stopping = True

    async def on_tick(self, counter: int) -> bool:
        if self._on_ready and not self._app.why_not_ready():
            self._on_ready()
            self._on_ready = None
        if counter % _TICKS_A_SECOND == 0:
            if self._app.keys:
                self._app.keys.reload()
            for connection in list(self.server_state.connections):
                if isinstance(connection, BoundedProtocol):
                    connection.end_if_overdue()
        if time.monotonic() >= self._stop_at:
            log.info("stopping", requests=len(self.server_state.tasks))
            return True
        return await super().on_tick(counter)
