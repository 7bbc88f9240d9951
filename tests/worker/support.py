"""A worker's stages over logs that are lists. Kafka's own behaviour is tested on a real broker."""

import json
import time
from collections import defaultdict
from concurrent.futures import Future
from types import SimpleNamespace

from stream_ranker.engine import Engine, Limits
from stream_ranker.kafka.layout import Layout
from stream_ranker.messages import Reader, Writer
from stream_ranker.settings import Config
from stream_ranker.worker.commit.draft import Draft
from stream_ranker.worker.commit.pace import Pace
from stream_ranker.worker.input.envelope import open_all
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.process.deadlines import Deadlines
from stream_ranker.worker.process.output import Output
from stream_ranker.worker.process.scheduler import Scheduler
from stream_ranker.worker.state.assignment import Assignment

CONFIG = Config()
RELEVANCE, REROUTE, IMPRESSIONS = CONFIG.inputs
KINDS = dict(zip(CONFIG.inputs, ("relevance", None, "impression"), strict=True))


def record(**fields):
    return SimpleNamespace(**{name: (lambda v=value: v) for name, value in fields.items()})


class Cluster:
    """Logs, and what a worker asks of the admin client and the transactional producer."""

    def __init__(self, partitions=1):
        self.logs = defaultdict(list)
        self.layout = Layout(partitions, {})
        self.room = dict.fromkeys(CONFIG.outputs, 1 << 20)
        self.clock = int(time.time() * 1000) - 10**5
        self.silent = False

    def send(self, topic, value, key=b"q", partition=0, headers=None, stamp=None):
        self.clock += 1
        log = self.logs[topic, partition]
        value = json.dumps(value).encode() if isinstance(value, dict) else value
        stamp = (1, self.clock if stamp is None else stamp)
        log.append(record(offset=len(log), key=key, value=value, headers=headers, timestamp=stamp))

    def list_offsets(self, request, **_):
        answers = {place: Future() for place in request}
        for place, answer in () if self.silent else answers.items():
            answer.set_result(SimpleNamespace(offset=len(self.logs[place.topic, place.partition])))
        return answers

    def rankings(self):
        return [json.loads(each.value()) for each in self.logs[CONFIG.rankings_topic, -1]]

    def dead_letters(self):
        return [dict(each.headers()) for each in self.logs[CONFIG.dead_letters, -1]]


class Stages:
    """The real stages from lanes to a draft. The test fetches and commits, whenever it likes."""

    def __init__(self, cluster, engine=Engine, strict=False):
        self.cluster, self.reader = cluster, Reader(Limits(), strict=strict)
        self.writer = Writer("json", None, "", register=False, details=True)
        self.pace, self.draft, self.committed = Pace(1.0), Draft(cluster), defaultdict(int)
        self.replies, self.labels = [], []
        ignore = SimpleNamespace(observe=lambda seconds: None)
        self.assignment = Assignment(self, engine, SimpleNamespace(restore_seconds=ignore))
        self.deadlines = Deadlines(None)
        self.output = Output(CONFIG, self.reader, self.writer, self)
        self.scheduler = Scheduler(
            cluster, self.assignment, self, self.reader, self.deadlines, self.output
        )
        self.restore()

    @property
    def forwarding(self):
        return self.draft.forwards_updates

    def has_room(self, hurried=False):
        return self.pace.has_room(self.draft, hurried)

    def is_wanted(self, request):
        return "kafka_replyTopic" in dict(request.headers)

    def send(self, request, key, value, headers):
        if self.is_wanted(request):
            self.replies.append((json.loads(value), dict(headers)))
        return self.is_wanted(request)

    def shed(self, request):
        pass

    def request(self, jobs):
        for job in jobs:
            places = [(topic, job.partition.number) for topic in KINDS]
            job.lanes = [
                Lane(at, KINDS[at[0]], self.committed[at], len(self.cluster.logs[at]), self.reader)
                for at in places
            ]
            job.done = True

    def restore(self):
        self.assignment.acquire(set(range(self.cluster.layout.partitions)))
        self.assignment.collect_restored()

    def fetch(self, lanes=None, most=None):
        for lane in lanes or self.assignment.lanes:
            if records := self.cluster.logs[lane.place][lane.position :][:most]:
                lane.append(open_all(records, lane.kind, 0.0))

    def work(self):
        self.output.begin(self.draft, self.labels)
        self.scheduler.work()

    def commit(self):
        for topic, value, key, partition, headers in self.draft.records:
            self.cluster.send(topic, value, key, partition, headers)
        for engine in self.assignment.engines.values():
            engine.commit()
        self.committed.update((lane.place, lane.next_offset) for lane in self.assignment.lanes)
        self.draft = Draft(self.cluster)

    def is_done(self):
        logs = self.cluster.logs
        return all(self.committed[n.place] == len(logs[n.place]) for n in self.assignment.lanes)

    def run(self):
        """Until all input is committed. Returns the rankings."""
        for _ in range(1000):
            self.fetch()
            self.work()
            self.commit()
            if self.is_done():
                return self.cluster.rankings()
        raise AssertionError("the records wait for each other")
