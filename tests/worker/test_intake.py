"""How much the lanes hold while nothing can be handled."""

from types import SimpleNamespace

from stream_ranker.engine import Limits
from stream_ranker.worker.decoder import Decoder
from stream_ranker.worker.input import intake
from stream_ranker.worker.input.lane import Lane
from stream_ranker.worker.input.update_feed import UpdateFeed

VALUE = bytes(10_000)


class Record:
    def __init__(self, partition, offset):
        self.partition, self.offset = lambda: partition, lambda: offset

    def __len__(self):
        return len(VALUE)

    def topic(self):
        return "impressions"

    def value(self):
        return VALUE

    def key(self):
        return None

    error = headers = key


class OneAtATime:
    """A consumer with no end of records, which gives those of one partition until it is paused."""

    def __init__(self):
        self.positions = {}

    def seek(self, place):
        self.positions[place.partition] = place.offset

    def resume(self, places):
        pass

    def offsets_for_times(self, places, timeout):
        return places

    def pause(self, places):
        for place in places:
            del self.positions[place.partition]

    def poll(self, timeout):
        return self.consume(1, timeout)[0] if self.positions else None

    def consume(self, count, timeout):
        partition, first = min(self.positions.items())
        self.positions[partition] += count
        return [Record(partition, offset) for offset in range(first, first + count)]


def test_lanes_that_fill_one_after_another_share_one_bound():
    lanes = [Lane(("impressions", n), "impression", 0, 0, Decoder(Limits())) for n in range(24)]
    partitions = [SimpleNamespace(inbox=SimpleNamespace(lanes=[lane])) for lane in lanes]
    updates = UpdateFeed(SimpleNamespace(consume=lambda count, timeout: []))
    source = intake.Intake(OneAtATime(), updates, SimpleNamespace(rebalanced=False), None, None)
    for _ in range(200):
        source.fetch(partitions, 0)
    assert all(lane.full and lane.records for lane in lanes)
    held = sum(len(lane.records) for lane in lanes) * len(VALUE)
    assert held <= 2 * intake.WAITING_BYTES + 2 * len(lanes) * intake.CHUNK_BYTES


def test_a_lane_weighs_what_still_waits_of_many_small_fetches():
    lane = Lane(("impressions", 0), "impression", 0, 0, Decoder(Limits()))
    for offset in range(100):
        lane.records.append(Record(0, offset))
        lane.position = offset + 1
        lane.weight()
    each = lane.weight() / 100
    assert len(VALUE) < each < 1.1 * len(VALUE)
    for left in reversed(range(100)):
        lane.records.popleft()
        assert lane.weight() == left * each
