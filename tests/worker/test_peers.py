"""What workers conclude from each other's notes. test_upgrade.py has them on a real broker."""

from types import SimpleNamespace

import pytest

from stream_ranker.settings import Config
from stream_ranker.worker.state import peers


class Group:
    """Four partitions. An owner that is not among `workers` is of an older release."""

    def __init__(self, monkeypatch):
        self.now, self.workers, self.owners, self.notes = 0.0, {}, "", {}
        self.read_ahead = set()
        monkeypatch.setattr(peers, "time", SimpleNamespace(monotonic=lambda: self.now))

    def start(self, name, **settings):
        config = Config(instance_id=name, **settings)
        clients = SimpleNamespace(config=config, reader=lambda changes: self)
        self.workers[name] = worker = peers.Peers(clients, 4)
        return worker

    def poll(self, timeout):
        pass

    def committed(self, places, timeout):
        notes = {place.partition: self.notes.get(place.partition) for place in places}
        return [SimpleNamespace(partition=n, metadata=note) for n, note in notes.items()]

    def run(self, owners, seconds):
        """Without traffic, so only urgent notes are committed."""
        idle = SimpleNamespace(reading_ahead={}, read_ahead=self.read_ahead.update)
        for _ in range(seconds):
            self.now += 1
            for name in sorted(self.workers.keys() & set(owners)):
                worker, owned = self.workers[name], [n for n in range(4) if owners[n] == name]
                worker.look(owned)
                if worker.urgent:
                    self.notes |= dict.fromkeys(owned, worker.note(idle))


@pytest.fixture
def group(monkeypatch):
    return Group(monkeypatch)


def test_new_workers_agree_on_format_3_fall_silent_and_answer_a_newcomer(group):
    a, b = group.start("a"), group.start("b", state_format="2")
    group.run("aabb", 75)
    assert (a.state_format, b.state_format) == (3, 2) and not (a.urgent or b.urgent)
    c = group.start("c")
    assert c.first_share() == {3}
    group.run("aabc", 65)
    assert c.state_format == 3


def test_a_worker_that_starts_alone_waits_for_an_older_one_that_may_be_restarting(group):
    a = group.start("a")
    group.run("aaaa", 55)
    assert a.state_format == 2
    group.run("aaaa", 10)
    assert a.state_format == 3


def test_an_older_owner_holds_the_format_though_it_inherits_a_newer_ones_note(group):
    group.start("a"), group.start("b")
    group.run("aabb", 15)
    a = group.start("a")
    group.run("aaoo", 200)
    assert a.state_format == 2
    group.run("aaaa", 50)  # it may only be restarting
    assert a.state_format == 2
    group.run("aaaa", 15)
    assert a.state_format == 3


def test_the_others_read_ahead_for_a_leaver_and_listen_for_rebalances_until_it_may_be_back(group):
    a, b = group.start("a"), group.start("b")
    group.run("aabb", 75)
    assert not a.expects_rebalance
    large = SimpleNamespace(engines={2: SimpleNamespace(store=range(5_000))})
    assert not b.may_leave(large)
    group.run("aabb", 3)
    assert group.read_ahead >= {2, 3} and a.expects_rebalance and b.may_leave(large)
    group.run("aaaa", 100)
    assert a.expects_rebalance
    group.run("aaaa", 30)
    assert not a.expects_rebalance
