"""Whatever an impression with a deadline overtakes, the stored relevance ends as in order."""

import json
import time
from collections import defaultdict
from types import SimpleNamespace

import msgspec
import pytest

from stream_ranker.engine import Engine, Limits, RelevanceUpdate, read_account
from stream_ranker.settings import Config
from stream_ranker.worker.commit.draft import Draft
from stream_ranker.worker.decoder import Decoder
from stream_ranker.worker.input import routing
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.process.batch import Batch
from stream_ranker.worker.state.partition import Partition, Phase

OLD, NEW = ({"query_id": "q", "items": {name: 1}} for name in ("old", "new"))
ASK = {"query_id": "q", "deadline_ms": 10**6}


class Home:
    """The one partition of a worker that knows the query q."""

    def __init__(self):
        decoder, self.clock = Decoder(Limits()), int(time.time() * 1000) - 10**5
        kinds = {"relevance": "relevance", "reroute": None, "impressions": "impression"}
        lanes = [Lane((topic, 0), kind, 0, 0, decoder) for topic, kind in kinds.items()]
        self.relevance, self.reroute, self.impressions = lanes
        self.partition = Partition(0, Engine())
        self.partition.engine.update(RelevanceUpdate("q", {"first": 1.0}))
        self.partition.enter(Phase.RESTORING, 0)
        self.partition.enter(Phase.PRIMING, 0, lanes)
        self.partition.enter(Phase.SERVING, 0)
        room, layout = defaultdict(lambda: 10**6), SimpleNamespace(partitions=1)
        self.draft = Draft(SimpleNamespace(room=room, layout=layout))
        formats = SimpleNamespace(decoder=decoder, encode=msgspec.json.encode)
        self.batch = Batch(self.draft, Config(), formats, [self.partition], None)

    def fetch(self, lane, message, key=b"q", age=0):
        self.clock += 1
        origin = routing.Origin("relevance", "relevance", 1, 0, self.clock - age)
        fields = {"topic": lane.place[0], "partition": 0, "offset": lane.position, "key": key}
        fields |= {"value": message and json.dumps(message).encode()}
        fields |= {"timestamp": (1, origin.timestamp)}
        fields |= {"headers": routing.wrap([], origin) if lane is self.reroute else None}
        lane.records.append(SimpleNamespace(**{n: (lambda v=v: v) for n, v in fields.items()}))
        lane.position += 1

    def hurry(self):
        self.batch.hurry(self.partition, float("inf"))
        return [json.loads(value)["ranking"] for _, value, *_ in self.draft.records]

    def stored_in_the_end(self):
        inbox = self.partition.inbox
        inbox.learn_ends({lane.place: lane.position for lane in inbox.lanes})
        self.batch.drain(self.partition, float("inf"))
        assert not inbox.has_records
        self.partition.engine.commit()
        return [item.id for item in read_account(self.partition.engine.store, "q").items]


def test_it_takes_its_own_updates_along_and_leaves_the_others():
    home = Home()
    home.fetch(home.relevance, {"items": {"a": 1}}, key=b"other")
    home.fetch(home.relevance, OLD)
    home.fetch(home.impressions, ASK)
    home.fetch(home.relevance, NEW)
    assert home.hurry() == [["old"]] and "other" not in home.partition.queries
    assert home.stored_in_the_end() == ["new"]


@pytest.mark.parametrize(("lane", "key"), [("reroute", b"q"), ("relevance", b"another key")])
def test_an_older_update_that_it_did_not_see_does_not_win(lane, key):
    home = Home()
    home.fetch(getattr(home, lane), OLD, key)
    home.fetch(home.relevance, NEW)
    home.fetch(home.impressions, ASK)
    assert home.hurry() == [["new"]]
    assert home.stored_in_the_end() == ["new"]


@pytest.mark.parametrize("older", [OLD, None], ids=["update", "tombstone"])
def test_one_that_carries_an_update_waits_for_an_older_one_not_yet_fetched(older):
    home = Home()
    home.fetch(home.impressions, ASK | NEW)
    assert home.hurry() == []
    home.fetch(home.relevance, older, age=10)
    assert home.stored_in_the_end() == ["new"]


def test_a_run_is_found_without_reading_the_whole_backlog():
    home = Home()
    for _ in range(2000):
        home.fetch(home.relevance, OLD)
    inbox = home.partition.inbox
    inbox.learn_ends({lane.place: lane.position for lane in inbox.lanes})
    home.fetch(home.relevance, OLD)
    home.relevance.records[1000].offset = None  # which fails if it is called
    assert inbox.next_run()[0] is home.relevance
