"""When a worker that commits nothing turns unready, renews its clients, and gives up."""

from stream_ranker.errors import WorkerError
from stream_ranker.worker.observe.stall import Outlook, Stalled, StallWatch


class Watched:
    def __init__(self):
        self.now, self.events = 0, {}
        self.watch = StallWatch(60, lambda: self.now)

    def spend(self, seconds, outlook=Outlook.WORKING, whole=True, each=lambda: None):
        for _ in range(seconds):
            each()
            try:
                self.watch.look(outlook, whole)
            except WorkerError as error:
                self.events.setdefault("renew" if type(error) is Stalled else "exit", self.now)
            if self.watch.why:
                self.events.setdefault("unready", self.now)
            self.now += 1
        return self


def test_the_three_steps():
    assert Watched().spend(100).events == {"unready": 15, "renew": 30, "exit": 90}


def test_idleness_commits_and_a_long_first_restore_are_no_stall():
    watched = Watched().spend(500, Outlook.PREPARING).spend(500, Outlook.IDLE)
    assert watched.spend(500, each=watched.watch.note_commit).events == {}


def test_an_outage_only_fails_the_probe_and_leaves_time_to_recover():
    watched = Watched().spend(1000, whole=False).spend(25)
    assert watched.events == {"unready": 15}
    watched.watch.note_commit()
    assert watched.spend(1).watch.why is None


def test_a_coordinator_that_gives_no_epoch_is_an_outage():
    watched = Watched()
    watched.watch.note_abort("timed out")
    assert watched.spend(1000, Outlook.PREPARING).events == {"unready": 15}
    assert "timed out" in watched.watch.why


def test_restores_between_aborts_do_not_hide_a_stall():
    watched = Watched()
    watched.spend(100, Outlook.PREPARING, each=lambda: watched.watch.note_abort("refused"))
    assert watched.events == {"unready": 15, "renew": 30, "exit": 90}


def test_commits_do_not_hide_an_input_that_gets_nowhere():
    watched = Watched()
    watched.watch.note_starved("partition 3 of relevance")
    watched.spend(100, each=watched.watch.note_commit)
    assert watched.events == {"unready": 15, "renew": 30, "exit": 90}
    assert "partition 3 of relevance" in watched.watch.why
