"""The client against a real broker, with a real worker or with the test in its place."""

import asyncio
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from stream_ranker.client import AsyncRanker, Ranker, connection
from stream_ranker.settings import Config
from tests.client.support import client, prepare, records_of
from tests.kafka.broker import Broker
from tests.kafka.harness import Stack, wait_for
from tests.kafka.process import PATIENCE, clean_environment

SCORES = {"a": 0.9, "b": 0.88, "c": 0.86, "d": 0.5}


@pytest.fixture(scope="module")
def served(bootstrap, tmp_path_factory):
    """One worker for all tests, each of which has its own queries."""
    with Stack(bootstrap, tmp_path_factory.mktemp("client")) as stack:
        prepare(stack).start("--reply-topics", stack.replies)
        yield stack


def assert_recorded(stack, query, answers):
    records = records_of(stack, query, len(answers))
    assert sorted(answer.sequence for answer in answers) == list(range(len(answers)))
    for answer in answers:
        record = records[answer.impression_id]
        assert (answer.ranking, answer.sequence) == (record["ranking"], record["sequence"])


def test_threads_and_tasks_each_get_their_own_answer(served):
    with client(served) as ranker, ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda _: ranker.rank("shared", items=SCORES), range(200)))

    async def main():
        async with client(served, kind=AsyncRanker) as ranker:
            return await asyncio.gather(*(ranker.rank("shared") for _ in range(200)))

    answers += asyncio.run(main())
    assert_recorded(served, "shared", answers)
    assert len({answer.ranking[0] for answer in answers}) > 1


def test_new_clients_miss_no_reply_and_spread_over_the_topic(served):
    rankers, answers = [], []
    for _ in range(12):
        rankers.append(client(served))
        answers.append(rankers[-1].rank("fresh", items=SCORES))
    read = [list(ranker._connection()._link.offsets) for ranker in rankers]
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(Ranker.close, rankers))
    assert_recorded(served, "fresh", answers)
    assert all(len(partitions) == 1 for partitions in read)
    assert len({partitions[0] for partitions in read}) > 1


def test_without_a_reply_topic_it_reads_the_rankings(served):
    with client(served, reply_topic=None) as ranker:
        answers = [ranker.rank("committed", items=SCORES) for _ in range(3)]
    assert_recorded(served, "committed", answers)


def test_each_fallback_says_why(served):
    requests = {
        "unknown_query": {},
        "expired": {"deadline_ms": 0, "candidates": SCORES},
        "invalid": {"items": {"a": -1}},
    }
    with client(served) as ranker:
        for status, request in requests.items():
            answer = ranker.rank("why", fallback=["z", "y"], **request)
            assert (answer.status, answer.ranking, answer.is_fallback) == (status, ["z", "y"], True)
        assert "'a'" in answer.cause
        assert ranker.rank("why", items={"a" * 2_000_000: 1}).status == "invalid"
        assert ranker.rank("why", headers={"trace": 7}).status == "invalid"
        assert ranker.rank("why", items=SCORES).sequence == 0


def test_the_request_fields_reach_the_worker(served):
    with client(served) as ranker:
        shaped = {"exclude": {"b"}, "pinned": {"ad": 1}, "policy": {"depth": 2}, "length": 4}
        answer = ranker.rank(7, candidates=SCORES, impression_id=81, **shaped)
        control = ranker.rank(7, candidates=SCORES, holdout=True, fallback=[])
    assert (answer.status, answer.query_id, answer.impression_id) == ("ranked", "7", "81")
    assert answer.ranking[0] == "ad" and sorted(answer.ranking[1:]) == ["a", "c", "d"]
    assert (control.status, control.ranking, control.is_fallback) == ("holdout", [*SCORES], False)


def test_an_answer_has_its_warning_and_the_version_of_the_rules(stack, tmp_path):
    prepare(stack).start()
    rules = tmp_path / "rules.toml"
    rules.write_text("[profiles.app]\ndepth = 2\n[minimum_shares]\nnew = 0.1\n")
    offers = [
        {"id": item, "score": 1, "provider": p, "groups": ["new"]} for item, p in ("ax", "bx", "cy")
    ]
    with client(stack) as ranker:
        first = ranker.rank("q", candidates=offers, policy={"profile": "app"})
        assert first.rules_version is None and "app" in first.warning
        assert stack.run("rules", "apply", rules).returncode == 0
        wait_for(lambda: ranker.rank("q", candidates=offers).rules_version == 1, "the rules")
        policy = {"profile": "app", "max_per_provider": 1, "min_page_ndcg": 0.9}
        answer = ranker.rank("q", candidates=offers, policy=policy)
    assert (answer.status, answer.warning) == ("ranked", None)
    assert len(answer.ranking) == 2 and "c" in answer.ranking


def test_feedback_reaches_its_topic(served):
    async def order():
        async with client(served, kind=AsyncRanker, feedback_topic=topic) as ranker:
            return await ranker.feedback("r-1", "a", "order")

    served.topics.append(topic := f"{served.group}-feedback")
    cannot_create = Config(replication_factor=100)
    with client(served, feedback_topic=topic, config=cannot_create) as ranker:
        assert ranker.feedback("r-0", "a", timeout=0.2) is False
    served.create_topic(topic)
    with client(served, feedback_topic=topic) as ranker:
        assert ranker.feedback("r-1", 7) is asyncio.run(order()) is True
    assert [event for event in served.read_json(topic) if event["impression_id"] == "r-1"] == [
        {"impression_id": "r-1", "item": "7", "action": "click"},
        {"impression_id": "r-1", "item": "a", "action": "order"},
    ]


def test_duplicates_strangers_and_late_replies_are_ignored(stack):
    def reply(request, *values):
        headers = request.headers()
        partition = int.from_bytes(dict(headers)["kafka_replyPartition"])
        stack.produce(stack.replies, [(None, b"junk"), (None, None)], partition=partition)
        pairs = [(None, {"status": "ranked", "ranking": [value]}) for value in values]
        stack.produce(stack.replies, pairs, partition=partition, headers=headers)

    with client(prepare(stack)) as ranker, ThreadPoolExecutor() as pool:
        assert ranker.wait_ready(PATIENCE)
        late = ranker.rank("q", fallback="a", timeout=0.05, impression_id="retried")
        assert (late.status, late.ranking) == ("late", ["a"])
        for number in (1, 2):
            asked = pool.submit(ranker.rank, "q", impression_id="retried", headers={"trace": "t"})
            requests = stack.read(stack.impressions, number + 1)
            reply(requests[number - 1], "stale")
            reply(requests[number], f"first {number}", "second")
            assert asked.result().ranking == [f"first {number}"]
    assert json.loads(requests[0].value())["deadline_ms"] == 45
    assert dict(requests[1].headers())["trace"] == b"t"


def test_a_missing_reply_topic_is_named_and_used_once_it_exists(served):
    topic = f"{served.group}-later"
    ranker = client(served, reply_topic=topic)
    wait_for(lambda: topic in ranker.rank("q", timeout=0.05).cause, "the cause")
    served.topics.append(topic)
    served.create_topic(topic)
    assert ranker.wait_ready(PATIENCE)
    ranker.close()


FORKING_SERVER = """
import os, sys
from stream_ranker.client import Ranker

ranker = Ranker(timeout=120)
def search():
    os.write(1, f"{ranker.rank('forked', items={'a': 1}).sequence}\\n".encode())

search()
for child in range(3):
    if not os.fork():
        if child:  # the first never uses it
            search()
        if child == 1:
            ranker.close()
        sys.exit()
assert [os.wait()[1] for _ in range(3)] == [0, 0, 0]
search()
"""


def test_forked_processes_get_answers_and_can_exit(served):
    env = clean_environment() | served.env | {"STREAM_RANKER_REPLY_TOPIC": served.replies}
    command = [sys.executable, "-c", FORKING_SERVER]
    printed = subprocess.check_output(command, env=env, text=True, timeout=PATIENCE)
    assert sorted(printed.split()) == ["0", "1", "2", "3"]


def test_a_silent_link_is_replaced_without_losing_its_place(stack, monkeypatch):
    monkeypatch.setattr(connection, "SILENT_SECONDS", 0)
    with client(prepare(stack)) as ranker, ThreadPoolExecutor() as pool:
        assert ranker.wait_ready(PATIENCE)
        asked, first = pool.submit(ranker.rank, "q"), ranker._connection()._link
        (request,) = stack.read(stack.impressions, 1)
        assert ranker.rank("q", timeout=0).status == "late"
        wait_for(lambda: ranker._connection()._link is not first, "a new link", interval=0.005)
        where = {"partition": next(iter(first.offsets)), "headers": request.headers()}
        stack.produce(stack.replies, [(None, {"status": "ranked", "ranking": ["a"]})], **where)
        assert asked.result().ranking == ["a"]


@pytest.mark.kafka
@pytest.mark.slow
def test_it_outlives_a_restart_of_the_broker(tmp_path):
    with Broker() as broker, Stack(broker.bootstrap, tmp_path) as stack:
        prepare(stack).start("--reply-topics", stack.replies)
        with client(stack) as old:
            assert old.rank("q", items=SCORES).status == "ranked"
            broker.stop()
            new = client(stack)
            assert old.rank("q", fallback="ab", timeout=0.2).ranking == ["a", "b"]
            wait_for(lambda: "unreachable" in new.rank("q", timeout=0.1).cause, "the cause")
            broker.start()
            for ranker in (old, new):
                wait_for(lambda r=ranker: r.rank("q", items=SCORES, timeout=2).sequence, "a page")
                assert [ranker.rank("q").status for _ in range(5)] == ["ranked"] * 5
            new.close()


def test_it_creates_its_groups_reply_topic_and_at_first_use_the_feedback_topic(stack):
    replies, feedback = f"{stack.group}-replies", f"{stack.group}-feedback"
    stack.topics += [replies, feedback]
    stack.start()
    config = Config(group_id=stack.group, feedback_topic=feedback, partitions=2)
    with client(stack, config=config) as ranker:
        assert ranker.rank("q", candidates={"a": 1}).status == "ranked"
        assert feedback not in stack.admin.list_topics().topics
        wait_for(lambda: ranker.feedback("r-1", "a"), "Kafka to have the feedback")
    assert stack.read_json(feedback)[0] == {"impression_id": "r-1", "item": "a", "action": "click"}
