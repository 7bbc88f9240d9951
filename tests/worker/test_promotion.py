"""Whatever is applied ahead of its turn, the stored relevance ends as it would in order."""

import json

import pytest

from stream_ranker.engine import read_account
from stream_ranker.kafka.erasures import Erasure
from stream_ranker.worker.input.envelope import Origin, wrap
from tests.worker.support import IMPRESSIONS, RELEVANCE, REROUTE, Cluster, Stages

OLD, NEW = ({"query_id": "q", "items": {name: 1}} for name in ("old", "new"))
ASK = {"query_id": "q", "deadline_ms": 10**6}


class Home(Stages):
    """The one partition of a worker that has caught up."""

    def __init__(self, knows_q=True):
        super().__init__(Cluster())
        if knows_q:
            self.cluster.send(RELEVANCE, {"items": {"first": 1}})
        self.run()
        self.engine = self.assignment.engines[0]

    def write(self, topic, message, key=b"q", age=0):
        stamp = self.cluster.clock + 1 - age
        origin = Origin("relevance", RELEVANCE, 1, 0, stamp)
        headers = wrap([], origin) if topic == REROUTE else None
        self.cluster.send(topic, message, key, 0, headers, stamp)

    def hurry(self):
        """What is answered while the brokers do not say where the logs end."""
        self.cluster.silent = True
        self.fetch()
        self.work()
        self.cluster.silent, self.scheduler._ends = False, None
        return [json.loads(value)["ranking"] for _, value, *_ in self.draft.records]

    def stored_in_the_end(self):
        self.run()
        assert not self.assignment.active[0].inbox.promoted
        return [item.id for item in read_account(self.engine.store, "q").items]


def test_a_deadline_takes_its_own_updates_along_and_leaves_the_others():
    home = Home()
    home.write(RELEVANCE, {"items": {"a": 1}}, key=b"other")
    home.write(RELEVANCE, OLD)
    home.write(IMPRESSIONS, ASK)
    home.write(RELEVANCE, NEW)
    assert home.hurry() == [["old"]] and "other" not in home.engine
    assert home.stored_in_the_end() == ["new"]


@pytest.mark.parametrize(("topic", "key"), [(REROUTE, b"q"), (RELEVANCE, b"another key")])
def test_an_older_update_that_it_did_not_see_does_not_win(topic, key):
    home = Home()
    home.write(topic, OLD, key)
    home.write(RELEVANCE, NEW)
    home.write(IMPRESSIONS, ASK)
    assert home.hurry() == [["new"]]
    assert home.stored_in_the_end() == ["new"]


def test_a_deadline_takes_no_deletion_along_nor_what_follows_it():
    home = Home()
    for update in (OLD, None, NEW):
        home.write(RELEVANCE, update)
    home.write(IMPRESSIONS, ASK)
    assert home.hurry() == [["old"]]
    assert home.stored_in_the_end() == ["new"]


@pytest.mark.parametrize("older", [OLD, None], ids=["update", "tombstone"])
def test_one_that_carries_an_update_waits_for_an_older_one_not_yet_fetched(older):
    home = Home()
    home.write(IMPRESSIONS, ASK | NEW)
    assert home.hurry() == []
    home.write(RELEVANCE, older, age=10)
    assert home.stored_in_the_end() == ["new"]


@pytest.mark.parametrize("fetched_at_once", [1, 2])
@pytest.mark.parametrize("key", [b"q", b"another key"])
@pytest.mark.parametrize(
    "first",
    [
        None,
        b"{",
        {"mode": "merge", "remove": ["a"]},
        {"items": {"a": -1}},
        {"query_id": "p"} | {"items": {"a": 1}},
    ],
    ids=["tombstone", "unreadable", "merge", "refused", "another query's"],
)
def test_a_query_is_known_if_any_waiting_update_creates_it(first, key, fetched_at_once):
    home = Home(knows_q=False)
    home.write(RELEVANCE, first)
    home.write(RELEVANCE, NEW, key)
    home.write(IMPRESSIONS, {}, age=5000)  # from a slow clock
    home.fetch(most=fetched_at_once)
    for _ in range(3):
        home.work()
    assert home.stored_in_the_end() == ["new"]
    home.write(IMPRESSIONS, {})
    assert [(r["ranking"], r["sequence"]) for r in home.run()] == [(["new"], 0), (["new"], 1)]


def test_an_erasure_takes_its_turn_among_the_impressions():
    home = Home()
    home.write(IMPRESSIONS, {})
    home.cluster.send(REROUTE, b"", headers=Erasure("query", "q").headers)
    home.write(IMPRESSIONS, {})
    assert [ranking["status"] for ranking in home.run()] == ["ranked", "unknown_query"]
    assert not home.cluster.dead_letters()


def test_each_record_is_decoded_once(monkeypatch):
    home, decoded = Home(), []
    for name in ("impression", "update"):
        real = getattr(home.reader, name)
        monkeypatch.setattr(home.reader, name, lambda *a, f=real: decoded.append(a) or f(*a))
    home.write(RELEVANCE, OLD)
    home.write(IMPRESSIONS, ASK)
    home.write(RELEVANCE, {"items": {"a": 1}}, key=b"p")
    home.write(IMPRESSIONS, {}, key=b"p", age=1)
    assert [ranking["ranking"] for ranking in home.run()] == [["old"], ["a"]]
    assert len(decoded) == 4


def test_a_run_is_found_without_reading_the_whole_backlog():
    home = Home()
    inbox = home.assignment.active[0].inbox
    for _ in range(2000):
        home.write(RELEVANCE, OLD)
    home.fetch()
    positions = {lane: lane.position for lane in inbox.lanes}
    inbox.learn_ends({lane.place: lane.position for lane in inbox.lanes}, positions)
    home.write(RELEVANCE, OLD)
    home.fetch()
    inbox.relevance.waiting[1000].offset = None  # which fails if it is compared
    assert inbox.next_run()[0] is inbox.relevance
