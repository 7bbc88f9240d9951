"""Planning ahead only saves time, so a bug in it must cost nothing else."""

from stream_ranker.engine import Engine
from tests.worker.support import IMPRESSIONS, RELEVANCE, Cluster, Stages


def test_a_bug_in_planning_ahead_ends_the_warming_and_not_the_worker(monkeypatch, caplog):
    def served(faulty):
        stages = Stages(Cluster())
        stages.cluster.send(RELEVANCE, {"items": {"a": 0.9, "b": 0.8, "c": 0.7}})
        stages.run()
        stages.assignment.engines[0].drop_plans()
        if faulty:
            stages.assignment.cold[0] = queries = ["other", "q"]
            with monkeypatch.context() as patch:
                patch.setattr(Engine, "_plan", lambda *_: 1 / 0)
                while len(queries) == 2:
                    stages.assignment.warm(idle=True)
            assert not queries and not stages.assignment.engines[0].queries.live
        for _ in range(5):
            stages.cluster.send(IMPRESSIONS, {})
        return [(each["sequence"], each["ranking"]) for each in stages.run()]

    assert served(faulty=True) == served(faulty=False)
    assert "planning ahead failed" in caplog.text
