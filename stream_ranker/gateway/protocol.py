"""One connection: uvicorn's HTTP, with the bounds on size and time that it lacks."""

import asyncio
import math
import time
from http import HTTPStatus
from typing import ClassVar

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from . import bounds
from .app import Caller, failure
from .metrics import Metrics

_LONG_HEAD = f"the request line and headers exceed {bounds.HEAD_BYTES} bytes"


class BoundedProtocol(HttpToolsProtocol):
    """uvicorn alone would buffer headers of any length, and wait for ever for a slow caller."""

    metrics: ClassVar[Metrics]
    _request_due = math.inf  # when the caller must have sent its next request
    _response_due = math.inf  # when it must have taken what waits to be written
    _arriving = False
    _unparsed_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app_state = {"caller": Caller()}
        self._request_due = time.monotonic() + bounds.TRANSFER_SECONDS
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
        self._arriving = True
        self._restart_clock()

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
            self._restart_clock()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._response_due = time.monotonic() + bounds.TRANSFER_SECONDS

    def resume_writing(self) -> None:
        super().resume_writing()
        self._response_due = math.inf

    def end_if_overdue(self) -> None:
        if self.pipeline:  # its request waits its turn, and is not read meanwhile
            self._restart_clock()
        now = time.monotonic()
        if now > self._response_due:
            self.transport.abort()
        elif now > self._request_due:
            if self._arriving:
                self._refuse(408, f"the request took over {bounds.TRANSFER_SECONDS:g} s to arrive")
            self.transport.abort()

    def _restart_clock(self) -> None:
        # uvicorn closes an idle connection itself, but only once its output has been taken.
        idle = bounds.LONGEST_WAIT_SECONDS + bounds.IDLE_SECONDS
        self._request_due = time.monotonic() + (bounds.TRANSFER_SECONDS if self._arriving else idle)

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
