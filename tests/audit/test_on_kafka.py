"""The audit reads topics as a real broker and a real worker leave them."""

import json
from contextlib import nullcontext

import pytest

from tests.audit.support import DAY_MS, SCORES, START_MS, click, record
from tests.formats.registry import Registry


@pytest.fixture
def feedback(stack):
    stack.topics.append(f"{stack.group}-feedback")
    stack.create_topic(stack.topics[-1], config={"retention.ms": "-1"})
    return stack.topics[-1]


def run(stack, *arguments):
    done = stack.run(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_it_reads_what_was_committed_in_the_period(stack, feedback):
    assert "there is no topic" in stack.run("audit").stderr
    stack.create_topic(stack.rankings, config={"retention.ms": "-1"})
    producer = stack.producer({"transactional.id": stack.group})
    producer.init_transactions()

    def send(name, day, end):
        time_ms = START_MS + day * DAY_MS
        producer.begin_transaction()
        pages = [
            (str(n), record(f"{name}{n}", SCORES["a"], ["a1", "a0"], time_ms=time_ms))
            for n in range(10)
        ]
        stack.produce(stack.rankings, pages, producer, timestamp=time_ms)
        end()

    send("before", 0, producer.commit_transaction)
    send("aborted", 1, producer.abort_transaction)
    send("wrong clock", 9, producer.commit_transaction)
    send("good", 1, producer.commit_transaction)
    send("after", 2, producer.commit_transaction)
    send("open", 1, lambda: None)
    events = [click(name, "a0") for name in ("good0", "good0", "aborted0", "open0")]
    junk = [b"\xff\xfe", None]
    stack.produce(feedback, [(None, e) for e in events + junk], timestamp=START_MS + DAY_MS)
    late = [click("good1", "a1"), click("after0", "a0"), click("much later", "a0")]
    stack.produce(feedback, [(None, e) for e in late], timestamp=START_MS + 2 * DAY_MS + 60_000)

    period = ("--since", "2026-03-02", "--until", "2026-03-03")
    found = run(stack, "audit", *period, "--feedback-topic", feedback)
    assert {key: n for key, n in found["records"].items() if n} == {
        "ranked": 10,
        "outside_period": 10,
    }
    counts = {"matched": 2, "repeats": 1, "no_record": 2, "outside_period": 2, "unreadable": 1}
    assert {key: n for key, n in found["feedback"].items() if n} == counts
    assert "no record of the impression" in stack.run("explain", "aborted0").stderr
    missing = run(stack, "audit", "--feedback-topic", f"{stack.group}-none")
    assert missing["records"]["ranked"] == 40 and "no topic" in missing["warnings"][-1]
    producer.abort_transaction()


@pytest.mark.parametrize("form", ["json", "avro", "protobuf"])
def test_a_workers_records_in_each_format(stack, feedback, form):
    with nullcontext() if form == "json" else Registry() as registry:
        reading = ("--schema-registry-url", registry.url) if registry else ()
        flags = ("--record-details", "--provider-fairness", "meritocratic", "--exposure", "1,0.5")
        stack.start(*flags, "--depth", 2, "--rankings-format", form, *reading)
        items = {"a": {"score": 0.6, "provider": "x"}, "b": {"score": 0.4, "provider": "y"}}
        requests = [("q", {"impression_id": f"r{n}", "candidates": items}) for n in range(20)]
        stack.produce(stack.impressions, requests)
        stack.produce(feedback, [(None, click("r3", "b"))])
        stack.read(stack.rankings, 20)

        found = run(stack, "audit", "--since", "1h", "--feedback-topic", feedback, *reading)
        sums = [(p["id"], round(p["deserved"], 6), p["clicks"]) for p in found["providers"]]
        assert sums == [("x", 18, 0), ("y", 12, 1)] and found["first"]
        places = run(stack, "explain", "r3", *reading)["places"]
        assert {(p["item"], p["score"], p["sorted_rank"]) for p in places} == {
            ("a", 0.6, 1),
            ("b", 0.4, 2),
        }
