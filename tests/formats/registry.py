"""Apicurio, behind a front that counts requests, checks credentials and can fail."""

import atexit
import contextlib
import functools
import http.client
import json
import os
import shutil
import subprocess
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit
from uuid import UUID, uuid4

import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from stream_ranker.engine import Engine
from stream_ranker.messages import InvalidMessage, Limits, Reader, SchemaPending, Schemas, connect
from tests.kafka.process import wait_for
from tests.support import free_port, missing

UNKNOWN = b"\0\0\x0f\x42\x3f"  # the id 999999

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


@functools.cache
def apicurio():
    """The URL of the one that all tests of this process share, each with subjects of its own."""
    if url := os.environ.get("STREAM_RANKER_TEST_REGISTRY_URL"):
        return url
    jar = next(_CACHE.glob("stream-ranker/apicurio/*-runner.jar"), None)
    if not (jar and shutil.which("java")):
        missing("Apicurio is missing: install Java 17, and run scripts/install-test-registry")
    port, folder = free_port(), tempfile.mkdtemp(prefix="test-apicurio-")
    flags = ["-Xmx300m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    flags += ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    with Path(folder, "log").open("wb") as log:
        process = subprocess.Popen(
            ["java", *flags, "-jar", jar], cwd=folder, stdout=log, stderr=log
        )
    atexit.register(lambda: (process.kill(), process.wait(), shutil.rmtree(folder)))
    url = f"http://127.0.0.1:{port}/apis/ccompat/v6"

    def is_up():
        assert process.poll() is None, Path(folder, "log").read_text()
        with contextlib.suppress(OSError):
            return _request(url, "GET", "/subjects")[0] == 200

    wait_for(is_up, "Apicurio", 300, interval=0.5)
    return url


def _request(url, method, path, body=None, headers=None):
    parts = urlsplit(url)
    with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=120)) as connection:
        connection.request(method, parts.path + path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read()


def own(name="test"):
    """A subject or a topic that no other test has used."""
    return f"{name}-{uuid4().hex}"


def as_guid(tag):
    """The tag that a front with `has_guids` knows for the same schema."""
    return b"\1" + UUID(int=int.from_bytes(tag)).bytes


class Registry(contextlib.ExitStack):
    """`url` is the front's. `client` goes straight to Apicurio, as other teams' producers would.

    `fault` takes a request's method and path. It returns None to let it pass, a status or a status
    and a body to answer with, "drop" to close the connection, or "hang" to keep it waiting while
    that is the answer. With `has_guids` or `has_list`, the front fakes what Apicurio lacks.
    """

    def __init__(self, tls=None):
        super().__init__()
        self.requests, self.authorization, self.fault = [], None, None
        self.has_guids = self.has_list = False
        self.direct_url, self.registered = apicurio(), set()
        client = SchemaRegistryClient({"url": self.direct_url, "timeout": 120})
        self.client = self.enter_context(client)

        server = ThreadingHTTPServer(("127.0.0.1", 0), _Front)
        server.registry, server.handle_error = self, lambda *_: None
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        self.callback(server.server_close)
        self.callback(server.shutdown)
        self.callback(self.fail, None)

    def fail(self, how):
        self.fault = lambda *_: how

    def register(self, schema, kind="AVRO", references=(), subject=None):
        """Return the five bytes that name it in a record."""
        text = schema if kind != "AVRO" else json.dumps(schema)
        number = self.client.register_schema(subject or own(), Schema(text, kind, list(references)))
        self.registered.add(number)
        return b"\0" + number.to_bytes(4)

    def answer(self, method, path, body, headers):
        if self.has_list and path.startswith("/schemas?"):
            return 200, json.dumps([{"id": number} for number in self.registered]).encode()
        if self.has_guids and path.startswith("/schemas/guids/"):
            path = f"/schemas/ids/{UUID(path.rpartition('/')[2]).int}"
        return _request(self.direct_url, method, path, body, headers)


class _Front(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server.registry
        registry.requests.append((self.command, self.path))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        while (fault := registry.fault and registry.fault(self.command, self.path)) == "hang":
            time.sleep(0.05)
        if registry.authorization not in (None, self.headers.get("Authorization")):
            fault = 401
        if fault == "drop":
            return
        if isinstance(fault, int):
            fault = fault, {"error_code": fault, "message": "no"}
        if fault:
            status, answer = fault[0], json.dumps(fault[1]).encode()
        else:
            headers = {k: v for k, v in self.headers.items() if k.lower() != "authorization"}
            status, answer = registry.answer(self.command, self.path, body, headers)
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class Reading:
    """A reader that waits for its schemas, and gives the message alone."""

    def __init__(self, registry, fields=None):
        self.schemas = Schemas(connect(registry.url, {}, fields))
        self.reader = Reader(Limits(max_message_bytes=4000), fields, schemas=self.schemas)
        self.close, self.notices = self.schemas.close, ()

    def update(self, value, key=None, headers=(), kind="update"):
        seen = time.monotonic()
        while True:
            try:
                message, self.notices = getattr(self.reader, kind)(value, key, headers, seen)
                return message
            except SchemaPending as pending:
                waiting = pending.waiting
            wait_for(lambda waiting=waiting: not waiting(), "a schema", 60, interval=0.002)

    def impression(self, value, key=None, headers=()):
        return self.update(value, key, headers, "impression")

    def refusal(self, value, key=None):
        with pytest.raises(InvalidMessage) as caught:
            Engine().update(self.update(value, key))
        return f"{caught.value.reason}: {caught.value}"
