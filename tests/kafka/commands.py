"""Running commands against a stack, and reading how a worker ended."""

import json
import signal
import time

from click.testing import CliRunner

from stream_ranker.cli import main


def flags(properties, flag="--kafka"):
    return [f"{flag}={key}={value}" for key, value in properties.items()]


def invoke(stack, *arguments, input=None):
    """Run a command in this process, which saves the seconds that its imports take."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        return CliRunner().invoke(
            main, list(map(str, arguments)), input, stack.env, catch_exceptions=False
        )
    finally:
        signal.signal(signal.SIGTERM, handler)


def last_words(worker, status=1):
    """Wait for the worker to give up, and return the message that it ended with."""
    assert worker.wait_exit() == status, worker.log()
    assert "Traceback" not in worker.log()
    last = json.loads(worker.log().splitlines()[-1])
    assert last["level"] == "error"
    return last["message"]


def serve_one(stack, query="q"):
    """Send one impression with its items, and return its ranking."""
    before = len(stack.read(stack.rankings))
    name = f"impression-{before}"
    impression = {"query_id": query, "impression_id": name, "items": {"a": 0.9, "b": 0.8}}
    stack.produce(stack.impressions, [(query, impression)])
    (ranking,) = [r for r in stack.read_json(stack.rankings, before + 1) if name in r.values()]
    assert sorted(ranking["ranking"]) == ["a", "b"]
    return ranking


def statuses(worker, path, seconds):
    """Every status that a probe gives in this time."""
    seen, deadline = set(), time.monotonic() + seconds
    while time.monotonic() < deadline:
        seen.add(worker.get(path)[0])
        time.sleep(0.1)
    return seen
