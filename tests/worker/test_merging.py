"""The merge across lanes and partitions, under every fetch order that a seed can find.

Kafka's own behaviour is tested on a real broker. Here the logs are lists, so that thousands of
interleavings can show that records never wait for each other in a circle.
"""

import json
import random
from collections import defaultdict
from types import SimpleNamespace

import pytest

from stream_ranker.engine import Engine, Limits
from stream_ranker.kafka.partitioner import home
from stream_ranker.kafka.topics import Layout
from stream_ranker.metrics import Metrics
from stream_ranker.settings import Config
from stream_ranker.worker.commit.draft import Draft
from stream_ranker.worker.formats import Formats
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.process.batch import Batch
from stream_ranker.worker.state.partition import Partition, Phase

CONFIG, PARTITIONS, NOW = Config(), 3, 1000.0
FORMATS = Formats(CONFIG, Limits(), Metrics(CONFIG.inputs))


class Cluster:
    """Logs, and what a draft needs to know of the transactional producer."""

    layout = Layout(PARTITIONS, {})

    def __init__(self):
        self.logs = defaultdict(list)
        self.room = dict.fromkeys(CONFIG.outputs, 1 << 20)

    def send(self, topic, value, key, partition, headers=None, stamp=0):
        log = self.logs[topic, partition]
        fields = {"topic": topic, "partition": partition, "offset": len(log), "key": key}
        fields |= {"value": value, "headers": headers, "timestamp": (1, stamp)}
        log.append(SimpleNamespace(**{name: (lambda v=v: v) for name, v in fields.items()}))

    def drain(self, chance):
        """A cold start. Returns each impression's relevance version, or None if unknown."""
        partitions = [self._assigned(number) for number in range(PARTITIONS)]
        lanes = [lane for partition in partitions for lane in partition.inbox.lanes]
        draft = Draft(self)
        for _ in range(6000):
            for lane in chance.sample(lanes, 3):
                lane.full = len(lane.records) >= 8
                fetched = self.logs[lane.place][lane.position :][: chance.randint(1, 4)]
                lane.records.extend([] if lane.full else fetched)
                lane.position += 0 if lane.full else len(fetched)
            # As in a pipeline, the ends are not asked for at every turn, and forwards take time.
            if chance.random() < 0.5:
                for record in draft.records:
                    self.send(*record)
                draft = Draft(self)
                for partition in partitions:
                    partition.inbox.learn_ends(
                        {lane.place: len(self.logs[lane.place]) for lane in lanes}
                    )
            batch = Batch(draft, CONFIG, FORMATS, partitions, None)
            for partition in chance.sample(partitions, PARTITIONS):
                batch.drain(partition, chance.choice([0, float("inf")]))
            priming = partitions[0].phase is Phase.PRIMING and not draft.forwards_updates
            if priming and all(p.is_primed() for p in partitions):
                for partition in partitions:
                    partition.enter(Phase.SERVING, NOW)
            if not draft.records and all(
                lane.next_offset == len(self.logs[lane.place]) for lane in lanes
            ):
                answers = [json.loads(r.value()) for r in self.logs[CONFIG.rankings_topic, -1]]
                return sorted((int(a["impression_id"]), a["relevance_version"]) for a in answers)
        pytest.fail("the records wait for each other")

    def _assigned(self, number):
        lanes = [
            Lane((topic, number), kind, 0, len(self.logs[topic, number]), FORMATS.decoder)
            for topic, kind in zip(CONFIG.inputs, ("relevance", None, "impression"), strict=True)
        ]
        partition = Partition(number, Engine())
        partition.enter(Phase.RESTORING, NOW)
        partition.enter(Phase.PRIMING, NOW, lanes)
        return partition


def history(chance, cluster, astray=(), skew=0):
    """Write 80 events, those of the `astray` topics to any partition. Returns the true answers."""
    versions, expected = {}, []
    for step in range(1, 81):
        query = f"q{chance.randrange(12)}"
        if chance.random() < 0.25:
            topic, message = CONFIG.relevance_topic, {"version": step, "items": {"a": 1}}
            versions[query] = step
        else:
            topic, message = CONFIG.impressions_topic, {"impression_id": step}
            expected.append((step, versions.get(query)))
        number = chance.randrange(PARTITIONS) if topic in astray else home(query, PARTITIONS)
        stamp = 100 + step + chance.randint(-skew, skew)
        cluster.send(topic, json.dumps(message).encode(), query.encode(), number, stamp=stamp)
    return expected


def runs(**options):
    for seed in range(150):
        chance, cluster = random.Random(seed), Cluster()
        expected = history(chance, cluster, **options)
        yield expected, cluster.drain(chance)


def test_a_backlog_at_home_is_replayed_exactly():
    for expected, answers in runs():
        assert answers == expected


def test_forwarded_relevance_is_in_time_for_the_impressions_that_followed_it():
    for expected, answers in runs(astray=[CONFIG.relevance_topic]):
        for (step, version), answer in zip(expected, answers, strict=True):
            assert answer[0] == step and (version is None or answer[1] is not None)


def test_every_impression_is_answered_once_whatever_the_partitions_and_clocks():
    for expected, answers in runs(astray=CONFIG.inputs, skew=40):
        assert [step for step, _ in answers] == [step for step, _ in expected]
