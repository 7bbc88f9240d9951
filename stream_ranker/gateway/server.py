"""uvicorn, with the bounds on connections that it lacks, and a stop that loses no request."""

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
from http import HTTPStatus
from types import FrameType
from typing import Any, ClassVar

import httptools
import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from stream_ranker import log
from stream_ranker.errors import SettingError, WorkerError

from . import bounds
from .app import App, Caller, failure
from .metrics import Metrics

_BACKLOG = 2_048
_TICKS_A_SECOND = 10  # uvicorn's
_LONG_HEAD = f"the request line and headers exceed {bounds.HEAD_BYTES} bytes"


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

    class Protocol(_BoundedProtocol):
        metrics = app.backend.metrics

    with suppress(ValueError, OSError):  # many systems allow only 1,024 files unless asked
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (max(soft, min(hard, 2 * bounds.CONNECTIONS)), hard)
        )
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
        now = time.monotonic()
        if self._on_ready and not self._app.why_not_ready():
            self._on_ready()
            self._on_ready = None
        if counter % _TICKS_A_SECOND == 0:
            if self._app.keys:
                self._app.keys.reload()
            for connection in list(self.server_state.connections):
                if isinstance(connection, _BoundedProtocol) and connection.due < now:
                    connection.expire()
        if now >= self._stop_at:
            log.info("stopping", requests=len(self.server_state.tasks))
            return True
        return await super().on_tick(counter)


class _BoundedProtocol(HttpToolsProtocol):
    """uvicorn alone would buffer headers of any length, and wait for ever for a slow caller."""

    metrics: ClassVar[Metrics]
    due = math.inf  # when the caller must have sent its request, or taken its response
    _arriving = False
    _unparsed_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app_state = {"caller": Caller()}
        self.due = time.monotonic() + bounds.TRANSFER_SECONDS
        if len(self.connections) > bounds.CONNECTIONS:
            self._refuse(503, f"the gateway has {bounds.CONNECTIONS} connections already")

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.app_state["caller"].leave()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        self._unparsed_bytes += len(data)
        while data and not self.transport.is_closing():
            data = self._parse(data)
        if self._unparsed_bytes > bounds.HEAD_BYTES:
            self._refuse(400, _LONG_HEAD)
        elif len(self.pipeline) > bounds.PIPELINED:
            self.transport.abort()

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._arriving, self.due = True, time.monotonic() + bounds.TRANSFER_SECONDS

    def on_headers_complete(self) -> None:
        self._unparsed_bytes = 0
        size = len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)
        if size > bounds.HEAD_BYTES:
            self._refuse(400, _LONG_HEAD)
            raise ValueError  # stops the parser
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()
            self._arriving = False
            self._rest()

    def pause_writing(self) -> None:
        super().pause_writing()
        self.due = min(self.due, time.monotonic() + bounds.TRANSFER_SECONDS)

    def resume_writing(self) -> None:
        super().resume_writing()
        if not self._arriving:
            self._rest()

    def _rest(self) -> None:
        """uvicorn closes an idle connection itself, but only once its output has been taken."""
        self.due = time.monotonic() + bounds.LONGEST_WAIT_SECONDS + bounds.IDLE_SECONDS

    def expire(self) -> None:
        if self._arriving:
            self._refuse(408, f"the request took over {bounds.TRANSFER_SECONDS:g} s to arrive")
        self.transport.abort()

    def _parse(self, data: bytes) -> bytes:
        """Returns what must be parsed again.

        Java's client offers HTTP/2 with an Upgrade header, after which the parser skips the body.
        So such a request is read once more, without its offer.
        """
        try:
            self.parser.feed_data(data)
            return b""
        except httptools.HttpParserUpgrade as upgrade:
            kept = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            if len(kept) < len(self.headers):
                start = b"%s %s HTTP/1.1" % (self.parser.get_method(), self.url)
                self.parser = httptools.HttpRequestParser(self)
                return b"\r\n".join([start, *kept, b"", data[upgrade.args[0] :]])
        except httptools.HttpParserError:
            pass
        self._refuse(400, "the request is not valid HTTP/1.1")
        return b""

    def _refuse(self, code: int, cause: str) -> None:
        if self.transport.is_closing():
            return
        is_responding = self.cycle and self.cycle.response_started
        if not is_responding or self.cycle.response_complete:
            body = failure(code, cause).body
            self.transport.write(
                f"HTTP/1.1 {code} {HTTPStatus(code).phrase}\r\ncontent-type: application/json\r\n"
                f"content-length: {len(body)}\r\nconnection: close\r\n\r\n".encode()
                + body
            )
            self.metrics.responses("other", code).inc()
        self.transport.close()
