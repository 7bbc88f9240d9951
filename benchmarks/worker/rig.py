"""A private broker, and deployments of the worker or a peer on it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from tests.kafka import releases
from tests.support import COMMAND, ROOT, free_port

from .workload import DEPTH, Record

PARTITIONS = 12
PATIENCE_SECONDS = 900
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextlib.contextmanager
def broker(properties: Mapping[str, object] | None = None) -> Iterator[str]:
    port = free_port()
    command = [sys.executable, str(ROOT / "scripts/local-kafka"), f"--port={port}"]
    command += [f"--controller-port={free_port()}"]
    command += [f"--set={key}={value}" for key, value in (properties or {}).items()]
    with subprocess.Popen([*command, "--full-jit", "--heap=2g"], stdout=subprocess.PIPE) as node:
        try:
            if not (node.stdout and node.stdout.readline()):
                sys.exit("Kafka did not start")
            yield f"127.0.0.1:{port}"
        finally:
            node.terminate()


def last_release() -> Mapping[str, Any]:
    """What a `Deployment` needs to run it."""
    found = releases.unpack(
        releases.FORMAT_2, ROOT / ".pytest_cache/d" / f"release-{releases.FORMAT_2}"
    )
    return found or sys.exit(
        f"this needs the commit {releases.FORMAT_2}: run git fetch --unshallow"
    )


class Deployment(contextlib.ExitStack):
    """Fresh topics, and the processes that serve them."""

    def __init__(
        self, bootstrap: str, partitions: int = PARTITIONS, release: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        # Left to itself, a worker writes the older format for its first minute.
        self._release = release or {"command": COMMAND, "env": {"STREAM_RANKER_STATE_FORMAT": "3"}}
        self.partitions = partitions
        self.bootstrap, self.group = bootstrap, f"bench-{uuid.uuid4().hex[:8]}"
        self.processes: list[subprocess.Popen[bytes]] = []
        self.ports: list[int] = []
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._client = {"bootstrap.servers": bootstrap, "socket.nagle.disable": True}
        self._admin = AdminClient(self._client)
        self.reply_flags = [f"--reply-topics={self.topic('replies')}"]
        names = ("relevance", "impressions", "rankings", "replies")
        arrival = {"message.timestamp.type": "LogAppendTime"}
        topics = [
            NewTopic(self.topic(n), partitions, config=arrival if n == "replies" else {})
            for n in names
        ]
        for created in self._admin.create_topics(topics).values():
            created.result()
        self.callback(self._delete_topics)
        self.callback(self.stop)
        self.producer = self.new_producer()
        self._offsets = self.consumer(**{"isolation.level": "read_uncommitted"})

    def topic(self, name: str) -> str:
        return f"{self.group}-{name}"

    def new_producer(self, **extra: object) -> Producer:
        sizes = {"queue.buffering.max.messages": 0, "partitioner": "murmur2_random"}
        return Producer(self._client | sizes | {"enable.idempotence": True} | extra)

    def consumer(self, **extra: object) -> Consumer:
        """It has the group's id, to read its offsets, but never joins."""
        settings = {
            "group.id": self.group,
            "enable.auto.commit": False,
            "fetch.queue.backoff.ms": 5,
        }
        consumer = Consumer(self._client | settings | {"fetch.wait.max.ms": 50} | extra)
        self.callback(consumer.close)
        return consumer

    def start_worker(self, *flags: str, patient: bool = True) -> None:
        """A patient one has the session timeout of the peers, and so outlasts `frozen`."""
        self.ports.append(free_port())
        settings = {
            "bootstrap-servers": self.bootstrap,
            "group-id": self.group,
            "instance-id": f"worker-{len(self.processes)}",
            "metrics-host": "127.0.0.1",
            "metrics-port": self.ports[-1],
            "depth": DEPTH,
        } | {f"{n}-topic": self.topic(n) for n in ("relevance", "impressions", "rankings")}
        settings |= {"kafka": "session.timeout.ms=45000"} if patient else {}
        self._start(
            [*self._release["command"], "run", *(f"--{k}={v}" for k, v in settings.items()), *flags]
        )
        while not self._page("readyz"):
            self.pause(0.1)

    def replace_worker(self, worker: int, how: signal.Signals, downtime: float) -> None:
        """End it, and start another with its flags."""
        old = self.processes[worker]
        old.send_signal(how)
        old.wait()
        time.sleep(downtime)
        self._start(cast(list[str], old.args))
        self.processes[worker] = self.processes.pop()

    def start_copy_loop(self, tuning: Mapping[str, int | str]) -> None:
        module = [sys.executable, "-m", "benchmarks.worker.copy_loop"]
        self._start([*module, self.bootstrap, self.group, json.dumps(tuning)])

    def start_quix(self, python: Path) -> None:
        module = [str(python), "-m", "benchmarks.worker.quix_app"]
        self._start([*module, self.bootstrap, self.group, str(self.folder)])

    def stop(self) -> None:
        for process in self.processes:
            process.send_signal(signal.SIGCONT)
            process.terminate()
        while self.processes:
            self.processes.pop().wait()
        self.ports.clear()

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def scrape(self, worker: int = -1) -> str:
        return self._page("metrics", worker)

    def metric(self, name: str, worker: int = -1, **labels: str) -> float:
        """By default of the worker started last, summed over labels."""
        samples = (
            s
            for family in text_string_to_metric_families(self.scrape(worker))
            for s in family.samples
        )
        named = (s for s in samples if s.name.removeprefix("stream_ranker_") == name)
        return sum(s.value for s in named if labels.items() <= s.labels.items())

    def peak_memory(self) -> int:
        """The most bytes that the worker started last has had resident. Linux only."""
        return self.memory("VmHWM")

    def memory(self, figure: str = "VmRSS") -> int:
        status = Path(f"/proc/{self.processes[-1].pid}/status").read_text()
        return 1024 * int(status.partition(f"{figure}:")[2].split()[0])

    def read(self, name: str) -> Iterator[Any]:
        """Every committed record of a topic."""
        reader, unread = self.consumer(**{"enable.partition.eof": True}), {*range(self.partitions)}
        time.sleep(0.5)  # the last commit's markers
        reader.assign([TopicPartition(self.topic(name), n, OFFSET_BEGINNING) for n in unread])
        while unread:
            for record in reader.consume(10_000, 0.05):
                if record.error():
                    unread.discard(record.partition())
                else:
                    yield record
        reader.unassign()

    def written(self, name: str) -> int:
        """The bytes of a topic's keys and values."""
        return sum(len(record) + len(record.key() or b"") for record in self.read(name))

    def send(self, records: Iterable[Record], headers: Any = None) -> None:
        topics = {name: self.topic(name) for name in ("relevance", "impressions")}
        for count, (name, key, value) in enumerate(records):
            self.producer.produce(topics[name], value, key, headers=headers)
            if count % 20_000 == 19_999:
                self.producer.flush()
        self.producer.flush()

    def ends(self, name: str) -> list[TopicPartition]:
        places = [TopicPartition(self.topic(name), number) for number in range(self.partitions)]
        for place in places:
            place.offset = self._offsets.get_watermark_offsets(place)[1]
        return [place for place in places if place.offset]

    def await_commits(self, ends: list[TopicPartition]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while any(
            done.offset < end.offset
            for done, end in zip(self._offsets.committed(ends), ends, strict=True)
        ):
            if time.monotonic() > deadline:
                sys.exit(f"the input was not handled in time\n{self.log()}")
            self.pause(0.02)

    def feed(self, records: Iterable[Record], name: str) -> None:
        """Send, and wait until all of the topic `name` is handled."""
        self.send(records)
        self.await_commits(self.ends(name))

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """So that a backlog can be laid down without its producer competing for the cores."""
        for process in self.processes:
            process.send_signal(signal.SIGSTOP)
        yield
        for process in self.processes:
            process.send_signal(signal.SIGCONT)

    def _page(self, path: str, worker: int = -1) -> str:
        url = f"http://127.0.0.1:{self.ports[worker]}/{path}"
        with contextlib.suppress(OSError), _DIRECT.open(url) as page:
            return str(page.read().decode())
        return ""

    def _start(self, command: list[str]) -> None:
        env = {k: v for k, v in os.environ.items() if not k.startswith("STREAM_RANKER_")}
        with (self.folder / "log").open("ab") as log:
            env["PYTHONPATH"] = str(ROOT)
            env |= self._release["env"]
            self.processes.append(subprocess.Popen(command, cwd=ROOT, env=env, stderr=log))

    def pause(self, seconds: float) -> None:
        if any(process.poll() is not None for process in self.processes):
            sys.exit(f"a process exited\n{self.log()}")
        time.sleep(seconds)

    def _delete_topics(self) -> None:
        ours = [name for name in self._admin.list_topics().topics if self.group in name]
        for deleted in self._admin.delete_topics(ours).values():
            deleted.result()
