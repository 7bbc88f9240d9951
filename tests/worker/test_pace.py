"""When a draft is due, and how much it may hold."""

from types import SimpleNamespace

from stream_ranker.worker.commit.pace import Pace

MIB = 1 << 20


def draft(size=0, awaited=True):
    return SimpleNamespace(size=size, closed=False, awaited=awaited, worked=0.0)


class Link:
    """Commits full drafts, which fail if they take 10 s."""

    def __init__(self):
        self.now = 10.0
        self.pace = Pace(0.2, lambda: self.now)

    def commit(self, bytes_a_second):
        self.pace.note_new_draft()
        full = draft(self.pace.limit)
        self.now += min(needed := full.size / bytes_a_second, 10)
        self.pace.note_commit(full) if needed < 10 else self.pace.note_failure()
        return needed < 10


def test_a_draft_waits_only_while_nobody_waits_for_it_or_more_is_to_come():
    link = Link()
    link.commit(1e12)
    assert link.pace.is_due(draft(), more_to_come=False)
    assert not link.pace.is_due(draft(), more_to_come=True)
    assert not link.pace.is_due(draft(awaited=False), more_to_come=False)
    link.now += 0.25
    assert link.pace.is_due(draft(), more_to_come=True)
    assert link.pace.is_due(draft(awaited=False), more_to_come=False)


def test_drafts_shrink_until_a_slow_link_can_commit_one_and_grow_back():
    link = Link()
    assert [link.commit(10_000) for _ in range(6)] == [False] * 3 + [True] * 3
    assert all(link.commit(50 * MIB) for _ in range(100)) and link.pace.limit == 24 * MIB


def test_a_draft_holds_about_a_second_of_what_the_brokers_have_shown_that_they_take():
    link = Link()
    for _ in range(100):
        link.commit(2 * MIB)
    assert MIB < link.pace.limit < 3 * MIB
    link.now += 60  # a quota may have been set since
    link.pace.note_new_draft()
    assert link.pace.limit < MIB


def test_a_burst_that_may_be_ten_seconds_of_a_quota_allows_a_third_of_itself():
    link, written = Link(), 0
    while written < 30 * MIB:
        link.commit(1e12)
        assert link.pace.limit <= max(written / 3, MIB / 2)
        written += link.pace.limit
    assert link.pace.limit > written / 5


def test_a_draft_is_a_burst_until_the_brokers_have_taken_many_like_it():
    link = Link()
    assert link.pace.is_burst(draft(MIB)) and not link.pace.is_burst(draft(MIB // 4))
    for _ in range(8):
        link.commit(2 * MIB)
    assert link.pace.is_burst(draft(MIB))
    for _ in range(30):
        link.commit(2 * MIB)
    assert not link.pace.is_burst(draft(MIB))


def test_callers_pass_the_limit_only_behind_a_commit_that_is_stuck_in_an_outage():
    link = Link()
    link.pace.note_new_draft()
    assert not link.pace.has_room(draft(MIB), hurried=True, may_wait=True)
    link.now += 1
    assert link.pace.has_room(draft(MIB), hurried=True, may_wait=True)
    assert not link.pace.has_room(draft(MIB), hurried=True, may_wait=False)
    assert not link.pace.has_room(draft(24 * MIB), hurried=True, may_wait=True)
