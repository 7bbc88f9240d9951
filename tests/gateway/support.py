"""A real gateway process, and callers that check every answer."""

import asyncio
import http.client
import itertools
import json
import subprocess
from collections import Counter
from contextlib import closing, suppress

from tests.kafka.process import PATIENCE, Worker, clean_environment
from tests.support import COMMAND, ROOT, free_port


class Gateway(Worker):
    """`stream-ranker serve FLAGS`. As a context manager, it is ready inside and gone after."""

    def __init__(self, log_path, *flags, env=None, port=None, command=COMMAND):
        self.port, self.log_path = port or free_port(), log_path
        with log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "serve", "--port", str(self.port), *map(str, flags)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=ROOT,
                env=clean_environment() | (env or {}),
            )

    def __enter__(self):
        try:
            return self.wait_ready()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()

    def wait_connected(self):
        self.until(lambda: self.metric("gateway_connected"), "its connection to Kafka")
        return self

    def post(self, path, body, **headers):
        """Return the status and the parsed body. A dict or a list is sent as JSON."""
        data = json.dumps(body) if isinstance(body, dict | list) else body
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as line:
            line.request("POST", path, data, headers)
            response = line.getresponse()
            return response.status, json.load(response)

    def rank(self, query_id="q", **fields):
        status, answer = self.post("/v1/rank", {"query_id": query_id} | fields)
        assert status == 200, answer
        return answer


def gateway_of(stack, *flags, **options):
    stack.feedback, stack.replies = f"{stack.group}-feedback", f"{stack.group}-replies"
    stack.topics += {stack.feedback, stack.replies} - set(stack.topics)
    flags = ["--feedback-topic", stack.feedback, "--timeout-ms", 20_000, *flags]
    return Gateway(stack.folder / "gateway.log", *flags, **{"env": stack.env} | options)


class Line:
    """One keep-alive connection, light enough to have hundreds in one process."""

    def __init__(self, port):
        self._port, self._streams = port, None

    async def request(self, start, body=b""):
        reader, writer = self._streams = self._streams or await asyncio.open_connection(
            "127.0.0.1", self._port
        )
        head = f"{start} HTTP/1.1\r\nhost: gateway\r\ncontent-length: {len(body)}\r\n\r\n"
        writer.write(head.encode() + body)
        head = await reader.readuntil(b"\r\n\r\n")
        answer = await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
        if b"connection: close" in head:
            self.close()
        return int(head.split()[1]), answer

    def close(self):
        if self._streams:
            self._streams[1].close()
        self._streams = None


class Crowd:
    """Callers behind a load balancer that follows /readyz, and never tries a request again.

    Each request has items of its own, so a page meant for another cannot pass for its answer.
    """

    def __init__(self, ports, callers, timeout_ms, pause=0.0):
        self.statuses, self.pages = Counter(), {}
        self.crossed, self.failed = [], []
        self.ranked_by, self._port_of = Counter(), {}
        self._ports, self._callers = ports, callers
        self._timeout_ms, self._pause = timeout_ms, pause
        self._ready, self._numbers, self._done = list(ports), itertools.count(), False

    async def during(self, action):
        """Call for as long as `action` runs on a thread."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._probe())
            for number in range(self._callers):
                group.create_task(self._call(number))
            try:
                await asyncio.to_thread(action)
            finally:
                self._done = True

    def has_left(self, port):
        return port not in [*self._ready, *self._port_of.values()]

    async def _probe(self):
        while not self._done:
            self._ready = [port for port in self._ports if await _is_ready(port)]
            await asyncio.sleep(0.1)

    async def _call(self, caller):
        port, line = None, Line(None)
        while not self._done:
            if (wanted := self._ready[caller % len(self._ready)]) != port:
                line.close()
                port, line = wanted, Line(wanted)
                self._port_of[caller] = port
            await self._ask(line, port)
            await asyncio.sleep(self._pause)
        line.close()

    async def _ask(self, line, port):
        number = next(self._numbers)
        items = {f"{number}-{letter}": 0.9 - place / 100 for place, letter in enumerate("abcd")}
        ids = {"query_id": f"q{number % 200}", "impression_id": str(number)}
        body = json.dumps(ids | {"candidates": items, "timeout_ms": self._timeout_ms}).encode()
        try:
            code, text = await line.request("POST /v1/rank", body)
        except (OSError, EOFError) as error:
            line.close()
            code, text = None, repr(error)
        if code != 200:
            self.failed.append((code, text))
            return
        answer = json.loads(text)
        self.statuses[answer["status"]] += 1
        if sorted(answer["ranking"]) != list(items) or not ids.items() <= answer.items():
            self.crossed.append((ids, answer))
        if answer["status"] == "ranked":
            self.pages[str(number)] = answer["ranking"]
            self.ranked_by[port] += 1


async def _is_ready(port):
    with closing(Line(port)) as line, suppress(OSError, EOFError):
        return (await line.request("GET /readyz"))[0] == 200
    return False
