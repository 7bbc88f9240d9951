"""One deployment on a real broker: its own group, topics and worker processes."""

import functools
import json
import subprocess
import uuid

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from tests.kafka.process import PATIENCE, Worker, clean_environment, wait_for
from tests.kafka.topics import end_offsets, scan
from tests.support import COMMAND, ROOT

__all__ = ["Stack", "wait_for"]


class Stack:
    """Use as a context manager. `client` holds extra properties for the test's own clients.

    Topic names are the attributes impressions, relevance, rankings, dead_letters, state and
    reroute. The first worker creates the topics, unless the test called `create_topics`.
    """

    def __init__(self, bootstrap, folder, partitions=4, client=None):
        self.bootstrap = bootstrap
        self.folder = folder
        self.partitions = partitions
        self.config = {"bootstrap.servers": bootstrap, "log_level": 2} | (client or {})
        self.group = f"test-{uuid.uuid4().hex[:10]}"
        names = ["impressions", "relevance", "rankings", "dead-letters", "state", "reroute"]
        self.topics = [f"{self.group}-{name}" for name in names]
        self.impressions, self.relevance, self.rankings = self.topics[:3]
        self.dead_letters, self.state, self.reroute = self.topics[3:]
        self.control, self.market = f"{self.group}-control", f"{self.group}-market"
        self.admin = AdminClient(self.config)
        # Left to itself, a worker writes format 2 for longer than most tests last.
        self.worker_env = {"STREAM_RANKER_STATE_FORMAT": "3"}
        self.workers = []
        self._producer = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
            print(f"--- {worker.log_path.name}\n{worker.log()[-6000:]}")  # Shown on failure.
        topics = list({*self.topics, self.control, self.market})
        for future in self.admin.delete_topics(topics, request_timeout=5).values():
            future.exception()
        if "observer" in vars(self):
            self.observer.close()
        self.admin = self._producer = None

    @functools.cached_property
    def observer(self):
        """Reads the group's offsets without joining it. The admin client can crash doing so."""
        passive = {"enable.auto.commit": False, "isolation.level": "read_uncommitted"}
        return Consumer(self.config | passive | {"group.id": self.group})

    @property
    def env(self):
        """The variables that point any stream-ranker command at this deployment."""
        return {
            "STREAM_RANKER_BOOTSTRAP_SERVERS": self.bootstrap,
            "STREAM_RANKER_GROUP_ID": self.group,
            "STREAM_RANKER_IMPRESSIONS_TOPIC": self.impressions,
            "STREAM_RANKER_RELEVANCE_TOPIC": self.relevance,
            "STREAM_RANKER_RANKINGS_TOPIC": self.rankings,
            "STREAM_RANKER_PARTITIONS": str(self.partitions),
        }

    def start(self, *flags, name=None, env=None, ready=True, command=COMMAND):
        """Start `stream-ranker run FLAGS` as the instance `name`, and wait until it is ready."""
        name = name or f"w{len(self.workers)}"
        worker = Worker(
            [*command, "run", "--instance-id", name, *map(str, flags)],
            self.folder / f"{self.group}-{len(self.workers)}-{name}.log",
            self.worker_env | self.env | (env or {}),
        )
        self.workers.append(worker)
        return worker.wait_ready() if ready else worker

    def run(self, *arguments, env=None, input=None):
        """Run another command against this deployment, and return the CompletedProcess."""
        return subprocess.run(
            [*COMMAND, *map(str, arguments)],
            env=clean_environment() | self.env | (env or {}),
            input=input,
            cwd=ROOT,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )

    def create_topic(self, topic, partitions=None, config=None):
        partitions = partitions or self.partitions
        new = NewTopic(topic, partitions, config=config or {})
        self.admin.create_topics([new])[topic].result()
        wait_for(lambda: len(self._ends_if_led(topic)) == partitions, f"the leaders of {topic}")

    def create_topics(self, configs=None):
        """Create all six topics. `configs` maps a topic to its extra properties."""
        for topic in self.topics:
            config = {"cleanup.policy": "compact"} if topic == self.state else {}
            self.create_topic(topic, config=config | (configs or {}).get(topic, {}))

    def _ends_if_led(self, topic):
        try:
            return end_offsets(self.admin, topic)
        except (KafkaException, KeyError):
            return {}

    def producer(self, config=None):
        """Return a new producer, which partitions as Java does unless `config` says otherwise."""
        defaults = {"partitioner": "murmur2_random", "enable.idempotence": True}
        return Producer(self.config | defaults | (config or {}))

    def produce(self, topic, records, producer=None, **options):
        """Send (key, value) pairs and wait for the broker's acknowledgement.

        A dict is sent as JSON. `options` (headers, partition, timestamp) apply to every record.
        """
        if producer is None:
            if self._producer is None:
                self._producer = self.producer()
            producer = self._producer
        errors = []

        def report(error, _):
            if error:
                errors.append(error)

        for key, value in records:
            data = json.dumps(value) if isinstance(value, dict) else value
            while True:
                try:
                    producer.produce(topic, data, key, on_delivery=report, **options)
                    break
                except BufferError:
                    producer.poll(0.05)
        assert producer.flush(PATIENCE) == 0, f"the broker did not acknowledge {topic}"
        assert not errors, errors[0]

    def read(self, topic, count=0):
        """Return the topic's committed records, once there are at least `count`."""
        records = []

        def enough():
            records[:] = scan(self.config, topic)
            return len(records) >= count

        wait_for(enough, f"{count} records in {topic}", interval=0.25)
        return records

    def read_json(self, topic, count=0):
        return [json.loads(record.value()) for record in self.read(topic, count)]
