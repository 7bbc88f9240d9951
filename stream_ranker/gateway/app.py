"""The routes, as a plain ASGI application."""

import asyncio
import dataclasses
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from stream_ranker import log
from stream_ranker.client import Answer
from stream_ranker.messages.errors import InvalidMessage

from . import bodies, bounds, openapi
from .backend import Backend
from .keys import Keys

T = TypeVar("T")
Receive = Callable[[], Awaitable[Mapping[str, Any]]]
Send = Callable[[Any], Awaitable[None]]
Headers = dict[bytes, bytes]

_ANSWER_FIELDS = (*(field.name for field in dataclasses.fields(Answer)), "is_fallback")
_TRACEPARENT = re.compile(rb"[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}(-.*)?")
_TEXT = b"text/plain; charset=utf-8"
_TOO_LARGE = "the body exceeds max_message_bytes ({})"


class Response(NamedTuple):
    code: int
    body: bytes
    content_type: bytes = b"application/json"
    headers: Sequence[tuple[bytes, bytes]] = ()


def as_json(code: int, content: object, *headers: tuple[bytes, bytes]) -> Response:
    """It ends its line, so that a shell's prompt does not stick to what curl prints."""
    return Response(code, msgspec.json.encode(content) + b"\n", headers=headers)


def failure(code: int, cause: str, *headers: tuple[bytes, bytes]) -> Response:
    return as_json(code, {"cause": cause}, *headers)


class _Refused(Exception):
    """The request is answered without its body, of which some may be `unread`."""

    def __init__(
        self, code: int, cause: str, *headers: tuple[bytes, bytes], unread: bool = True
    ) -> None:
        self.response, self.unread = failure(code, cause, *headers), unread


class _Gone(Exception):
    """The caller has closed the connection."""


class Caller:
    """One connection, which the server puts in each request's state.

    ASGI's own way to learn that a caller has left would take a second task for every request.
    """

    def __init__(self) -> None:
        self._gone = False
        self._waiting: asyncio.Task[Any] | None = None

    def leave(self) -> None:
        self._gone = True
        if self._waiting:
            self._waiting.cancel()

    async def wait_for(self, work: Awaitable[T]) -> T:
        self._waiting = asyncio.current_task()
        try:
            return await work
        except asyncio.CancelledError:
            if self._gone:
                raise _Gone from None
            raise
        finally:
            self._waiting = None


class App:
    def __init__(self, backend: Backend, keys: Keys | None) -> None:
        self.stopping = False
        self.backend, self.keys = backend, keys
        self._metrics = backend.metrics
        self._ready_by = time.monotonic() + bounds.START_SECONDS
        self._arriving_bytes = 0
        document = as_json(200, openapi.document())
        self._posts = {"/v1/rank": self._rank, "/v1/feedback": self._feedback}
        self._gets: dict[str, Callable[[], Response]] = {
            "/openapi.json": lambda: document,
            "/healthz": lambda: Response(200, b"ok\n", _TEXT),
            "/readyz": self._readiness,
            "/metrics": self._scrape,
        }

    def why_not_ready(self) -> str | None:
        if self.stopping:
            return "stopping"
        if self.backend.connected:
            self._ready_by = 0.0
        return "connecting to Kafka" if time.monotonic() < self._ready_by else None

    async def __call__(self, scope: Mapping[str, Any], receive: Receive, send: Send) -> None:
        path, unread = scope["path"], False
        try:
            response = await self._respond(scope, receive)
        except _Gone:
            self._metrics.abandoned.inc()
            return
        except _Refused as refusal:
            response, unread = refusal.response, refusal.unread
        except Exception:
            if log.due("gateway"):
                log.error("a request failed: please report it", trace=True)
            response = failure(500, "the gateway failed, and its log says how")
        route = path.removeprefix("/v1/") if path in self._posts else "other"
        self._metrics.responses(route, response.code).inc()

        length = b"%d" % len(response.body)
        headers = [(b"content-type", response.content_type), (b"content-length", length)]
        headers += response.headers
        if unread or self.stopping:
            headers.append((b"connection", b"close"))
        await send({"type": "http.response.start", "status": response.code, "headers": headers})
        await send({"type": "http.response.body", "body": response.body, "more_body": unread})
        if unread:
            # Closing on a caller that is still sending would reset it before it reads why.
            while (await receive()).get("more_body"):
                pass
            await send({"type": "http.response.body"})

    async def _respond(self, scope: Mapping[str, Any], receive: Receive) -> Response:
        path, method = scope["path"], scope["method"]
        if path in self._gets:
            if method not in ("GET", "HEAD"):
                raise _Refused(405, f"{path} takes GET", (b"allow", b"GET, HEAD"))
            return self._gets[path]()
        if path not in self._posts:
            raise _Refused(404, "not found: try " + ", ".join([*self._posts, *self._gets]))
        if method != "POST":
            raise _Refused(405, f"{path} takes POST", (b"allow", b"POST"))
        headers: Headers = dict(scope["headers"])
        if self.keys and not self.keys.allow(headers.get(b"authorization", b"")):
            cause = "send a valid key, as 'Authorization: Bearer KEY'"
            raise _Refused(401, cause, (b"www-authenticate", b"Bearer"))
        body = await self._body(headers, receive)
        return await self._posts[path](body, headers, scope["state"]["caller"])

    async def _body(self, headers: Headers, receive: Receive) -> bytes:
        most = self.backend.reader.limits.max_message_bytes
        if int(headers.get(b"content-length", 0)) > most:
            raise _Refused(413, _TOO_LARGE.format(most))
        parts, size = [], 0
        try:
            while True:
                message = await receive()
                if message["type"] == "http.disconnect":
                    raise _Gone
                part = message["body"]
                parts.append(part)
                size += len(part)
                self._arriving_bytes += len(part)
                if size > most:
                    raise _Refused(413, _TOO_LARGE.format(most), unread=message["more_body"])
                if not message["more_body"]:
                    return b"".join(parts)
                of_others = self._arriving_bytes - size
                if size > bounds.SMALL_BODY_BYTES and of_others > bounds.HELD_BYTES:
                    raise _Refused(503, "too many large requests are arriving at once")
        finally:
            self._arriving_bytes -= size

    async def _rank(self, body: bytes, headers: Headers, caller: Caller) -> Response:
        started = time.perf_counter()
        try:
            request = self.backend.read(body)
        except InvalidMessage as error:
            self._metrics.answers["invalid"].inc()
            return failure(400, str(error))
        answer = await caller.wait_for(self.backend.rank(request, _trace_of(headers)))
        fields = {name: getattr(answer, name) for name in _ANSWER_FIELDS}
        self._metrics.answers[answer.status].inc()
        if answer.status == "invalid":
            return as_json(400, fields)
        self._metrics.answer_seconds.observe(time.perf_counter() - started)
        return as_json(200, fields)

    async def _feedback(self, body: bytes, _headers: Headers, caller: Caller) -> Response:
        try:
            events = bodies.feedback_events(body, self.backend.reader)
        except InvalidMessage as error:
            return failure(400, str(error))
        if cause := await caller.wait_for(self.backend.feedback(events, len(body))):
            return failure(503, cause, (b"retry-after", b"1"))
        return as_json(202, {"accepted": len(events)})

    def _readiness(self) -> Response:
        problem = self.why_not_ready()
        return Response(503 if problem else 200, f"{problem or 'ok'}\n".encode(), _TEXT)

    def _scrape(self) -> Response:
        return Response(200, generate_latest(self._metrics.registry), CONTENT_TYPE_LATEST.encode())


def _trace_of(headers: Headers) -> list[tuple[str, bytes]]:
    """The W3C trace context, as Kafka headers. No other header of a caller's goes on."""
    if not _TRACEPARENT.fullmatch(headers.get(b"traceparent", b"")):
        return []
    names = (b"traceparent", b"tracestate")
    return [(name.decode(), headers[name]) for name in names if name in headers]
