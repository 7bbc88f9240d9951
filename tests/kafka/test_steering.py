"""Rules, pauses and erasures, on real workers that restart and trade partitions."""

import json

from pytest import approx

from tests.client.support import client, prepare
from tests.kafka.commands import invoke
from tests.kafka.evidence import gather, settle
from tests.kafka.network import Api, Network

ITEMS = [
    {"id": name, "score": score, "provider": provider, "groups": ["new"] * (provider == "small")}
    for name, score, provider in [
        *(("a", 0.9, "acme"), ("b", 0.85, "acme"), ("c", 0.8, "large"), ("d", 0.75, "small"))
    ]
]
QUERIES = [f"query {number}" for number in range(12)]


def ask(stack, times=1, **fields):
    """Return each new ranking with the version of the rules that its header gives."""
    before = {(record.partition(), record.offset()) for record in stack.read(stack.rankings)}
    stack.produce(stack.impressions, [(query, dict(fields)) for query in QUERIES * times])
    return [
        json.loads(r.value()) | {"rules": dict(r.headers() or ()).get("stream_ranker_rules")}
        for r in stack.read(stack.rankings, len(before) + times * len(QUERIES))
        if (r.partition(), r.offset()) not in before
    ]


def seen(rankings, *keys):
    return {tuple(ranking[key] for key in keys) for ranking in rankings}


def load(stack):
    stack.produce(stack.relevance, [(query, {"items": ITEMS}) for query in QUERIES])


def test_rules_and_a_pause_reach_every_worker_outlast_a_restart_and_keep_the_ledgers(
    stack, tmp_path
):
    def all_show(name, value):
        for worker in workers:
            worker.until(lambda w=worker: w.metric(name) == value, f"{name} to be {value}")

    workers = [stack.start("--depth=3", ready=False) for _ in range(2)]
    for worker in workers:
        worker.wait_ready()
    all_show("assigned_partitions", 2)
    load(stack)
    assert seen(ask(stack), "status", "sequence", "rules") == {("ranked", 0, None)}

    rules = tmp_path / "rules.toml"
    rules.write_text("[default]\ndepth = 2\nmax_per_provider = 1\n[minimum_shares]\nnew = 0.2\n")
    assert invoke(stack, "rules", "apply", rules).exit_code == 0
    all_show("rules_version", 1)
    rankings = ask(stack)
    assert seen(rankings, "sequence", "rules") == {(1, b"1")}
    assert all(len(r["ranking"]) == 2 and set(r["ranking"]) != {"a", "b"} for r in rankings)

    rankings += ask(stack, times=20)
    new = sum((1, 0.63093)[r["ranking"].index("d")] for r in rankings if "d" in r["ranking"])
    workers[0].until(
        lambda: sum(w.metric("group_exposure_total") for w in workers) == approx(new, rel=1e-5),
        "the group's exposure to be that of the rankings",
    )
    listed = json.loads(invoke(stack, "rules", "show", "--json").stdout)["workers"]
    assert seen(listed, "instance", "version") == {("w0", 1), ("w1", 1)}
    assert len(seen(listed, "digest")) == 1

    invoke(stack, "pause")
    all_show("paused", 1)
    assert [worker.stop() for worker in workers] == [0, 0]
    workers = [stack.start("--depth=3", ready=False)]  # the impressions wait for it
    paused = ask(stack)
    assert seen(paused, "status", "rules") == {("holdout", b"1")}
    assert all(ranking["ranking"] == ["a", "c"] for ranking in paused)
    invoke(stack, "resume")
    all_show("paused", 0)
    assert seen(ask(stack), "status", "sequence") == {("ranked", 22)}


def test_forgetting_waits_for_an_owner_follows_a_repartition_and_happens_once(stack):
    def live_state():
        settle(stack)
        return repr({(r.partition(), r.key()): r.value() for r in stack.read(stack.state)}.values())

    def delivered():
        return {name: sums[1] for name, sums in gather(stack).providers.items()}

    flags = ["--provider-fairness=meritocratic"]
    worker = stack.start(*flags)
    load(stack)
    ask(stack, times=3)
    forged = [("stream-ranker-forget", b"query")]  # not at its home, so it is forwarded
    for partition in range(stack.partitions):
        stack.produce(
            stack.relevance,
            [(QUERIES[0], {"items": ITEMS})],
            None,
            headers=forged,
            partition=partition,
        )
    said = invoke(stack, "forget", "--query", QUERIES[1]).stdout
    assert "Erased the query" in said and stack.rankings in said
    assert gather(stack).state.keys() == set(QUERIES) - {QUERIES[1]}
    assert "acme" in live_state()
    before = delivered()
    assert worker.stop() == 0

    for subject in (["--provider", "acme"], *(["--query", query] for query in QUERIES[2:6])):
        assert "Not yet done" in invoke(stack, "forget", *subject, "--wait", 0.01).stdout
    assert invoke(stack, "repartition", "--to", 7, "--wait", 60).exit_code == 0
    worker = stack.start(*flags)
    assert "acme" not in live_state()
    assert gather(stack).state.keys() == set(QUERIES) - set(QUERIES[1:6])
    assert delivered() == approx({None: before.pop("acme"), **before})

    stack._producer = None  # one that knows the new partitions
    load(stack)
    ask(stack)
    assert worker.stop() == 0
    stack.start(*flags)
    assert seen(ask(stack), "query_id", "sequence") == {
        (query, 1 if query in QUERIES[1:6] else 4) for query in QUERIES
    }
    assert delivered()["acme"] > 0 and stack.read(stack.dead_letters) == []


def test_forgetting_waits_for_earlier_updates_that_are_off_their_home(stack):
    assert stack.start().stop() == 0
    for partition in range(stack.partitions):
        stack.produce(stack.relevance, [("q", {"items": ITEMS})], None, partition=partition)
    assert "run this again" in invoke(stack, "forget", "--query", "other", "--wait", 0.01).stdout
    stack.start(ready=False)
    said = invoke(stack, "forget", "--query", "q", "--wait", 120).stdout
    assert "Erased the query" in said and "store it again" not in said
    settle(stack)
    assert not gather(stack).state


def test_replies_go_on_while_the_market_topic_takes_nothing(stack):
    with Network(prepare(stack)) as network:
        flags = ["--provider-fairness=meritocratic", f"--reply-topics={stack.replies}"]
        worker = stack.start(*network.flags, *flags)
        worker.until(lambda: worker.metric("market_records_total", result="sent"), "the market")
        fault = network.arm(Api.Produce, "drop", containing=b"worker/w0", lasting=True)

        def answers_alone():
            assert ranker.rank("q", candidates=ITEMS).status == "ranked"
            return worker.metric("market_alone")

        with client(stack) as ranker:
            worker.until(answers_alone, "the worker to steer alone")
            assert "steers alone" in worker.log() and worker.get("/readyz")[0] == 200
            network.disarm(fault)
            worker.until(lambda: not answers_alone(), "the market again")
        assert worker.stop() == 0
