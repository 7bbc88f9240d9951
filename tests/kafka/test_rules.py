"""Publishing rules and pauses, and what workers make of them."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from stream_ranker.engine import Policy
from stream_ranker.errors import WorkerError
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.control import Version, version_key
from stream_ranker.kafka.control_topic import ControlTopic
from stream_ranker.kafka.session import Session
from stream_ranker.messages.policy import NO_RULES
from stream_ranker.settings import Config
from tests.kafka.commands import invoke
from tests.kafka.feeds import Feeds
from tests.kafka.process import wait_for


@pytest.fixture
def apply(stack, tmp_path):
    def run(text, *flags):
        (tmp_path / "rules.toml").write_text(text)
        return invoke(stack, "rules", "apply", tmp_path / "rules.toml", *flags)

    return run


def depth(count):
    return f"[default]\ndepth = {count}\n"


def shown(stack):
    return json.loads(invoke(stack, "rules", "show", "--json").stdout)


def has(feeds, version, depth, paused=False):
    def check():
        now = feeds.control.in_force
        return (now.version, now.book.default.depth, now.book.paused) == (version, depth, paused)

    wait_for(lambda: feeds.control.in_force.book.default and check(), f"version {version}")


def test_a_wrong_file_publishes_nothing(stack, apply):
    refused = apply("[default]\ndeph = 3\n")
    assert refused.exit_code == 2 and "default.deph" in refused.output
    assert stack.control not in stack.admin.list_topics().topics


def test_rollbacks_go_further_back_and_history_keeps_all(stack, apply):
    for count in (1, 2, 3):
        assert f"Published version {count}." in apply(depth(count)).output
    for rules in (depth(2), depth(1), ""):
        assert invoke(stack, "rules", "rollback").exit_code == 0
        assert shown(stack)["rules"] == rules
    assert "no earlier version" in invoke(stack, "rules", "rollback").output
    assert "no version 9" in invoke(stack, "rules", "rollback", "--to", 9).output
    invoke(stack, "rules", "rollback", "--to", 3)

    listed = json.loads(invoke(stack, "rules", "history", "--json").stdout)["versions"]
    assert [each["restores"] for each in listed] == [None, None, None, 2, 1, 0, 3]
    assert "restores version 3" in invoke(stack, "rules", "history").output
    assert invoke(stack, "rules", "show", 2).stdout.endswith(depth(2))
    apply(invoke(stack, "rules", "show").stdout)  # its notes are comments
    assert shown(stack)["version"] == 8 and shown(stack)["rules"].endswith(depth(3))


def test_commands_at_the_same_time_get_a_number_each(stack):
    config = Config(bootstrap_servers=stack.bootstrap, group_id=stack.group)
    topics = [ControlTopic(Session(config)) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        numbers = list(pool.map(lambda n: topics[n].publish(depth(n + 1)), range(4)))
    versions = topics[0].read().versions
    assert sorted(numbers) == sorted(versions) == [1, 2, 3, 4]
    assert [versions[number].text for number in numbers] == [depth(n) for n in (1, 2, 3, 4)]


def test_a_deployment_that_does_not_change_the_rules_undoes_nothing(stack, apply):
    assert "nothing was published" in apply("", "--if-changed").output
    assert "version 1" in apply(depth(1), "--if-changed").output
    apply(depth(2))
    invoke(stack, "pause")
    assert "nothing was published" in apply("# again\n" + depth(1), "--if-changed").output
    assert [shown(stack)[key] for key in ("version", "rules", "paused")] == [2, depth(2), True]
    apply("", "--if-changed")
    assert [shown(stack)[key] for key in ("version", "rules", "paused")] == [3, "", True]


def test_a_topic_that_would_lose_the_rules_is_refused(stack, apply):
    stack.create_topic(stack.control, 1)
    assert "set cleanup.policy=compact" in apply(depth(1)).output
    assert stack.read(stack.control) == []


def test_an_unreadable_version_leaves_the_last_good_one_also_to_a_new_worker(stack, apply):
    with Feeds(stack, "old") as old:
        assert old.control.in_force.book == NO_RULES and old.control.in_force.headers == []
        apply(depth(1))
        newer = msgspec.json.encode(Version("[default]\nnew_rule = 1", 0))
        stack.produce(stack.control, [(version_key(2, "a"), newer), (version_key(3, "a"), b"?")])
        invoke(stack, "pause")
        has(old, 1, depth=1, paused=True)
        with Feeds(stack, "new") as new:
            assert new.control.in_force == old.control.in_force  # with no waiting
            assert new.metric("rules_unreadable") == old.metric("rules_unreadable") == 1
        assert "version 3" in shown(stack)["fault"]

        assert "version 4, which restores version 1" in invoke(stack, "rules", "rollback").output
        has(old, 4, depth=1, paused=True)
        assert [old.metric(n) for n in ("rules_unreadable", "rules_version", "paused")] == [0, 4, 1]


def test_a_deleted_topic_ends_no_rule_and_no_pause_and_its_successor_is_followed(stack, apply):
    apply(depth(1))
    invoke(stack, "pause")
    with Feeds(stack, "w") as feeds:
        stack.admin.delete_topics([stack.control])[stack.control].result()
        wait_for(lambda: not shown(stack)["version"], "the deletion")
        has(feeds, 1, depth=1, paused=True)
        for count in (5, 6):  # as many records as before, so that offsets tell nothing
            apply(depth(count))
        has(feeds, 2, depth=6, paused=True)


def test_workers_that_rank_alike_have_one_digest(stack, apply, caplog):
    def digest(**policy):
        with Feeds(stack, "w", policy=Policy(**policy)) as feeds:
            assert feeds.metric("policy_info", digest=feeds.control.in_force.digest) == 1
            return feeds.control.in_force.digest

    caplog.set_level("INFO", "stream_ranker")
    assert digest() == digest(min_ndcg=0.95, depth="all") != digest(depth=8)
    apply(depth(8))
    assert digest() == digest(depth=3)
    (*_, last) = (r.fields for r in caplog.records if r.message == "policy in force")
    assert (last["rules"], last["policy"]["depth"], last["policy"]["min_ndcg"]) == (1, 8, 0.95)


def test_a_worker_that_cannot_sign_in_for_a_moment_still_starts_paused(stack, monkeypatch):
    invoke(stack, "pause")
    reader, failures = Clients.reader, [WorkerError("no token")] * 2

    def failing(clients, changes):
        if failures and threading.current_thread().name == "rules":
            raise failures.pop()
        return reader(clients, changes)

    monkeypatch.setattr(Clients, "reader", failing)
    with Feeds(stack, "w") as feeds:
        assert feeds.control.in_force.book.paused
