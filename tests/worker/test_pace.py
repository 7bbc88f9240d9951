"""When a draft is due, and how much work it may hold."""

from types import SimpleNamespace

from stream_ranker.worker.commit.pace import Pace


def draft(awaited=True, worked=0.0):
    return SimpleNamespace(full=False, awaited=awaited, worked=worked)


def test_a_draft_waits_only_while_nobody_waits_for_it_or_more_is_to_come():
    clock = SimpleNamespace(now=10.0)
    pace = Pace(0.2, lambda: clock.now)
    pace.note_new_draft()
    pace.note_commit()
    assert pace.is_due(draft(), more_to_come=False)
    assert not pace.is_due(draft(), more_to_come=True)
    assert not pace.is_due(draft(awaited=False), more_to_come=False)
    clock.now += 0.25
    assert pace.is_due(draft(), more_to_come=True)
    assert pace.is_due(draft(awaited=False), more_to_come=False)


def test_drafts_shrink_until_a_slow_link_can_commit_one_and_grow_back():
    clock = SimpleNamespace(now=0.0)
    pace = Pace(0.2, lambda: clock.now)

    def commits(seconds_per_second_of_work):
        pace.note_new_draft()
        clock.now += min(needed := pace.budget * seconds_per_second_of_work, 10)
        (pace.note_commit if needed < 10 else pace.note_failure)()
        return needed < 10

    assert [commits(300) for _ in range(6)] == [False] * 3 + [True] * 3
    assert all(commits(1) for _ in range(3)) and pace.budget == 0.2
