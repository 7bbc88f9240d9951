"""The merge across lanes and partitions, under every fetch order that a seed can find.

Thousands of interleavings show that records never wait for each other in a circle.
"""

import random

import pytest

from stream_ranker.kafka.partitioner import home
from stream_ranker.worker.process import scheduler
from tests.worker.support import IMPRESSIONS, RELEVANCE, Cluster, Stages

PARTITIONS = 3


def drain(cluster, chance, monkeypatch):
    """A cold start. Returns each impression's relevance version, or None if unknown."""
    stages = Stages(cluster)
    for _ in range(6000):
        for lane in chance.sample(stages.assignment.lanes, 3):
            lane.full = len(lane.waiting) >= 8
            stages.fetch([lane], 0 if lane.full else chance.randint(1, 4))
        monkeypatch.setattr(scheduler, "_SLICE_SECONDS", chance.choice([0, 1]))
        stages.work()
        if chance.random() < 0.5:  # as in a pipeline, forwards take time
            stages.commit()
        if stages.is_done():
            answers = cluster.rankings()
            return sorted((int(a["impression_id"]), a["relevance_version"]) for a in answers)
    pytest.fail("the records wait for each other")


def history(chance, cluster, astray=(), skew=0):
    """Write 80 events, those of the `astray` topics to any partition. Returns the true answers."""
    versions, expected = {}, []
    for step in range(1, 81):
        query = f"q{chance.randrange(12)}"
        if chance.random() < 0.25:
            topic, message = RELEVANCE, {"version": step, "items": {"a": 1}}
            versions[query] = step
        else:
            topic, message = IMPRESSIONS, {"impression_id": step}
            expected.append((step, versions.get(query)))
        number = chance.randrange(PARTITIONS) if topic in astray else home(query, PARTITIONS)
        stamp = 100 + step + chance.randint(-skew, skew)
        cluster.send(topic, message, query.encode(), number, stamp=stamp)
    return expected


@pytest.fixture
def runs(monkeypatch):
    def runs(**options):
        for seed in range(150):
            chance, cluster = random.Random(seed), Cluster(PARTITIONS)
            expected = history(chance, cluster, **options)
            yield expected, drain(cluster, chance, monkeypatch)

    return runs


def test_a_backlog_at_home_is_replayed_exactly(runs):
    for expected, answers in runs():
        assert answers == expected


def test_forwarded_relevance_is_in_time_for_the_impressions_that_followed_it(runs):
    for expected, answers in runs(astray=[RELEVANCE]):
        for (step, version), answer in zip(expected, answers, strict=True):
            assert answer[0] == step and (version is None or answer[1] is not None)


def test_every_impression_is_answered_once_whatever_the_partitions_and_clocks(runs):
    for expected, answers in runs(astray=[RELEVANCE, IMPRESSIONS], skew=40):
        assert [step for step, _ in answers] == [step for step, _ in expected]
