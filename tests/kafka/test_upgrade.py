"""Rolling upgrades from the earlier releases."""

from collections import defaultdict

import pytest

from tests.kafka import releases
from tests.kafka.checker import Setup, check
from tests.kafka.commands import last_words
from tests.kafka.evidence import settle
from tests.kafka.releases import IMPATIENT
from tests.kafka.steps import wait_shared, wait_working
from tests.kafka.topics import scan
from tests.kafka.traffic import SearchTraffic, Traffic


@pytest.fixture
def release(pytestconfig):
    """Gives what `Stack.start` needs to run one."""

    def unpack(commit):
        found = releases.unpack(commit, pytestconfig.cache.mkdir(f"release-{commit}"))
        # No installer can give a shallow clone or a source archive its history.
        return found or pytest.skip(f"this needs the commit {commit}: run git fetch --unshallow")

    return unpack


@pytest.fixture(autouse=True)
def default_state_format(stack):
    stack.worker_env.clear()


class LongLedgers(Traffic):
    """Every query keeps meeting new items, so format 3 would write its ledger in pieces."""

    def impression(self, query):
        query, message = super().impression(query)
        items = self.random.sample(range(900), 30)
        return query, message | {"candidates": {f"new-{n}": 1 - n / 1000 for n in items}}


def formats(stack):
    """The format of each record ever written, by partition and in order, committed or not."""
    found = defaultdict(list)
    for record in scan(stack.config, stack.state, "read_uncommitted"):
        if record.value():
            found[record.partition()].append(record.value()[0])
    return found


def test_a_rolling_upgrade_loses_nothing_even_where_a_partition_moves_back(stack, release):
    released = release(releases.FORMAT_1)
    old = [stack.start("--depth=5", name="a", **released)]
    old.append(stack.start("--depth=5", name="b", **released))
    wait_shared(stack, *old)
    # Scores change and items stay, since format 1 kept nothing of an item that left.
    traffic = Traffic(stack, updates=0)
    del traffic.pool[traffic.items :]
    for _ in range(3):
        traffic.load().send(300)
        settle(stack)
    assert {found for each in formats(stack).values() for found in each} == {1}

    with traffic.flowing():
        assert old[0].stop() == 0
        new = stack.start("--depth=5", name="a")
        wait_shared(stack, new, old[1])
        wait_working(new, old[1])
        new.until(lambda: sorted(map(max, formats(stack).values())) == [1, 1, 2, 2], "both formats")

        # The old worker still has these partitions in memory, and then it restores them afresh.
        assert new.stop() == 0
        assert "state format 2" in last_words(old[1])
        again = stack.start("--depth=5", name="b", ready=False, **released)
        assert "state format 2" in last_words(again)

        setup = Setup(depth=5, providers="meritocratic")
        upgraded = [stack.start(*setup.flags, name=name, ready=False) for name in "ab"]
        wait_shared(stack, *upgraded)
        wait_working(*upgraded)
    searches = SearchTraffic(stack, depth=5)
    searches.version, searches.sent = traffic.version, traffic.sent
    searches.send(1000)

    assert check(stack, setup=setup).providers
    for each in formats(stack).values():
        assert 1 not in each[each.index(2) :], "format 1 was written over format 2"


def test_format_3_waits_for_the_last_older_worker_and_for_the_setting(stack, release):
    released, setup = release(releases.FORMAT_2), Setup(depth=5)
    traffic = LongLedgers(stack, queries=16, updates=0)

    def newest():
        return max(max(each) for each in formats(stack).values())

    def serve(*workers):
        wait_shared(stack, *workers)
        for _ in range(4):
            wait_working(*workers)

    a, b = (stack.start(*setup.flags, name=name, ready=False, **released) for name in "ab")
    wait_shared(stack, a, b)
    with traffic.load().flowing(rate=200):
        serve(a, b)
        assert a.stop() == 0
        a = stack.start(*setup.flags, name="a", command=IMPATIENT)
        a.until(lambda: "may be of an older release" in a.log(), "the reason for format 2")
        serve(a, b)
        assert a.stop() == 0  # so the older worker gets all that the newer has written
        serve(b)

        assert b.stop() == 0
        a = stack.start(*setup.flags, "--state-format=2", name="a", command=IMPATIENT)
        serve(a)
        assert newest() == a.metric("state_format") == 2
        assert a.stop() == 0
        b = stack.start(*setup.flags, name="b", **released)  # a rollback
        a = stack.start(*setup.flags, name="a", command=IMPATIENT)
        serve(a, b)
        assert newest() == 2

        assert b.stop() == 0
        a.until(lambda: newest() == 3, "format 3")
        b = stack.start(*setup.flags, name="b")
        serve(a, b)
    check(stack, setup=setup)
