"""The worker beside `replay`, `plan`, `inspect`, `repartition` and its own metrics."""

import json
import math

import pytest

from tests.kafka.checker import check, exposure_of
from tests.kafka.evidence import settle
from tests.kafka.steps import describe_group, scribble_on_state, transaction
from tests.kafka.traffic import Traffic


def lines(messages):
    return "".join(json.dumps(message) + "\n" for message in messages)


def output_of(done):
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_restarts_give_the_very_rankings_of_replay(stack):
    traffic, events = Traffic(stack, queries=10), []

    def send(topic, kind, records):
        stack.produce(topic, records)
        events.extend(message | {"type": kind} for _, message in records)
        settle(stack)

    for _ in range(2):
        worker = stack.start("--depth", 5)
        for changed in [traffic.queries[:5] if events else traffic.queries, traffic.queries[::3]]:
            send(stack.relevance, "relevance", list(map(traffic.update, changed)))
            send(
                stack.impressions, "impression", list(map(traffic.impression, traffic.queries * 7))
            )
        assert worker.stop() == 0
    check(stack)

    replayed = output_of(stack.run("replay", "-", "--depth", 5, input=lines(events)))
    served = {ranking["impression_id"]: ranking for ranking in stack.read_json(stack.rankings)}
    assert served == {ranking["impression_id"]: ranking for ranking in replayed}


def test_drift_from_the_output_matches_the_metrics_and_falls(stack, tmp_path):
    worker, traffic = stack.start(), Traffic(stack, queries=3, items=20)
    updates = list(map(traffic.update, traffic.queries))
    stack.produce(stack.relevance, updates)
    (tmp_path / "relevance.jsonl").write_text(lines(message for _, message in updates))
    plans = output_of(stack.run("plan", tmp_path / "relevance.jsonl", "--json"))
    assert len(plans) == 3

    for more in [100, 3000]:
        stack.produce(stack.impressions, map(traffic.impression, traffic.queries * more))
        rankings = check(stack).rankings
        for plan in plans:
            own = [ranking for ranking in rankings if ranking.query_id == plan["query_id"]]
            delivered = exposure_of(own)
            gap = math.dist(plan["point"], [delivered[item] / len(own) for item in plan["items"]])
            drift = gap / sum(plan["point"])
            assert 0 < drift < 1 / len(own)

            def reported(query=plan["query_id"], drift=drift):
                gauge = worker.metric("query_exposure_drift", query_id=query)
                return gauge == pytest.approx(drift, rel=1e-4)

            worker.until(reported, f"/metrics to report the drift {drift}")


def test_inspect_shows_committed_state_and_leaves_the_group_alone(stack):
    worker = stack.start()
    Traffic(stack, queries=2).load().send(200)
    stored = check(stack).state["query 0"]
    members, log = [m.member_id for m in describe_group(stack).members], worker.log()

    with transaction(stack, commit=False) as producer:
        scribble_on_state(stack, producer)
        (shown,) = output_of(stack.run("inspect", "query 0", "--json"))
    assert shown["impressions"] == stored.sequence
    delivered = {item["id"]: item["delivered"] for item in shown["items"]}
    assert delivered == pytest.approx(stored.delivered)
    absent = stack.run("inspect", "no such query")
    assert (absent.returncode, "no such query" in absent.stderr) == (1, True)

    assert [m.member_id for m in describe_group(stack).members] == members
    assert worker.log().count("partitions ") == log.count("partitions ")


def test_repartition_keeps_every_ledger(stack):
    def pieces():
        latest = {(r.partition(), r.key()): r.value() for r in stack.read(stack.state)}
        return {place for place, value in latest.items() if value and b"changes/" in place[1]}

    worker = stack.start("--state-format=3", "--depth=5")
    traffic = Traffic(stack).load()
    traffic.send(500)
    for turn in range(3):  # long ledgers are stored in pieces
        asked = {"candidates": {f"item-{turn}-{n}": 0.5 + n / 1000 for n in range(250 >> 3 * turn)}}
        stack.produce(stack.impressions, [(f"long/{n}", asked) for n in range(6)])
        settle(stack)
    before = pieces()
    refused = stack.run("repartition", "--to", 7)
    assert (refused.returncode, "stop them all" in refused.stderr) == (1, True)
    assert worker.stop() == 0

    traffic.updates = 0
    traffic.send(500)  # Left waiting in the old homes.
    for _ in range(2):
        done = stack.run("repartition", "--to", 7)
        assert done.returncode == 0, done.stderr
    assert done.stdout.count("moved 0 queries") == 7
    assert pieces() != before and {key for _, key in pieces()} == {key for _, key in before}
    (shown,) = output_of(stack.run("inspect", "long/1", "--json"))
    assert (shown["impressions"], len(shown["items"] + shown["absent"])) == (3, 250 + 31 + 3)

    worker = stack.start("--depth=5")
    assert worker.metric("assigned_partitions") == 7
    producer = stack.producer()
    traffic.load(producer).send(500, producer)
    check(stack)
