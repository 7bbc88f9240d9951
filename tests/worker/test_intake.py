"""How much the lanes hold while nothing can be handled."""

from types import SimpleNamespace

from stream_ranker.worker.input import intake
from stream_ranker.worker.input.ends import Gaps
from stream_ranker.worker.input.envelope import open_all
from stream_ranker.worker.input.lane import Lane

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

    def timestamp(self):
        return 1, 1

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
    lanes = [Lane(("impressions", n), "impression", 0, 0, None) for n in range(24)]
    updates = SimpleNamespace(consume=lambda count, timeout: [])
    source = intake.Intake(OneAtATime(), updates, Gaps(None, None), lambda: False)
    for _ in range(200):
        source.fetch(lanes, 0)
    assert all(lane.full and lane.waiting for lane in lanes)
    held = sum(len(lane.waiting) for lane in lanes) * len(VALUE)
    assert held <= 2 * intake.WAITING_BYTES + 2 * len(lanes) * intake.CHUNK_BYTES


def test_a_lane_weighs_what_still_waits_of_many_small_fetches():
    lane = Lane(("impressions", 0), "impression", 0, 0, None)
    for offset in range(100):
        lane.append(open_all([Record(0, offset)], lane.kind, 0.0))
    each = lane.weight / 100
    assert len(VALUE) < each < 1.1 * len(VALUE)
    for left in reversed(range(100)):
        lane.drop(1)
        assert lane.weight == left * each
