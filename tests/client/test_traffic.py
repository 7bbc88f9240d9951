"""`stream-ranker traffic` as a caller."""

import re
from collections import Counter


def test_traffic_asks_through_the_client_and_reports_what_it_heard(stack):
    stack.topics.append(replies := f"{stack.group}-replies")
    stack.start("--reply-topics", replies)
    shaped = ["--candidates", 0.3, "--holdout", 0.2, "--reply-topic", replies, "--timeout", 60]
    done = stack.run("traffic", "--seconds", 1, "--rate", 100, "--queries", 5, *shaped)
    assert done.returncode == 0, done.stderr

    records = stack.read_json(stack.rankings, 100)
    heard = {
        status: int(n) for n, status in re.findall(r"(\d+) (\w+)", done.stdout.splitlines()[1])
    }
    assert heard == Counter(record["status"] for record in records)
    assert heard.keys() == {"ranked", "holdout"}
    offers = [r["candidates"] for r in stack.read_json(stack.impressions) if "candidates" in r]
    assert 10 < len(offers) < 50 and len({item["provider"] for item in offers[0]}) > 1


def test_simulated_visitors_click_on_what_was_shown_and_say_what_they_are(stack):
    stack.topics += [feedback := f"{stack.group}-feedback", f"{stack.group}-replies"]
    stack.start("--depth", 3)
    flags = ["--visitors", "--feedback-topic", feedback, "--candidates", 0.5, "--timeout", 60]
    done = stack.run("traffic", "--seconds", 1, "--rate", 100, "--queries", 5, *flags)
    assert done.returncode == 0, done.stderr

    pages = {r["impression_id"]: r["ranking"] for r in stack.read_json(stack.rankings, 100)}
    clicks = stack.read_json(feedback)
    assert len(clicks) > 20 and f"Simulated visitors made {len(clicks)} clicks." in done.stdout
    assert all(c["simulated"] and c["item"] in pages[c["impression_id"]] for c in clicks)
