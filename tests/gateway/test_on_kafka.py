"""Gateways in front of real workers, on a real broker."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.client.support import records_of
from tests.gateway.support import Crowd, gateway_of
from tests.kafka.broker import Broker
from tests.kafka.harness import Stack, wait_for
from tests.kafka.process import PATIENCE
from tests.support import ROOT, missing

SCORES = {"a": 0.9, "b": 0.88, "c": 0.86, "d": 0.5}
TRACE = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


@pytest.fixture(scope="module")
def served(bootstrap, tmp_path_factory):
    """One worker and one gateway, with no setting about each other."""
    with Stack(bootstrap, tmp_path_factory.mktemp("gateway")) as stack:
        stack.start()
        with gateway_of(stack) as gateway:
            stack.gateway = gateway.wait_connected()
            yield stack


def test_pages_are_the_workers_and_the_trace_reaches_the_record(served):
    body = {"query_id": "traced", "candidates": SCORES, "own": {"a": [1.50]}, "timeout_ms": 10_000}
    headers = {"traceparent": TRACE, "tracestate": "a=1", "kafka_replyTopic": "other"}
    answers = [served.gateway.post("/v1/rank", body, **headers)[1] for _ in range(8)]
    records = records_of(served, "traced", 8)
    assert [answer["sequence"] for answer in answers] == list(range(8))
    assert len({answer["ranking"][0] for answer in answers}) > 1
    for answer in answers:
        assert (answer["status"], answer["is_fallback"]) == ("ranked", False)
        assert answer["ranking"] == records[answer["impression_id"]]["ranking"]

    record = next(r for r in served.read(served.rankings) if r.key() == b"traced")
    assert {("traceparent", TRACE.encode()), ("tracestate", b"a=1")} <= set(record.headers())
    sent = next(r for r in served.read(served.impressions) if r.key() == b"traced")
    del body["timeout_ms"]
    added = {"impression_id": answers[0]["impression_id"], "deadline_ms": 9_000}
    assert json.loads(sent.value()) == body | added


def test_each_status(served):
    gateway = served.gateway
    assert gateway.rank("new")["status"] == "unknown_query"
    assert gateway.rank(candidates=SCORES, holdout=True)["status"] == "holdout"
    expired = gateway.rank(candidates={"b": 1, "a": 2}, deadline_ms=0)
    assert (expired["status"], expired["ranking"]) == ("expired", ["a", "b"])
    status, refused = gateway.post("/v1/rank", {"query_id": "q", "candidates": {"a": -1}})
    assert status == 400 and "negative score" in refused["cause"]
    assert "nobody" in gateway.rank(candidates=SCORES, policy={"profile": "nobody"})["warning"]


@pytest.mark.parametrize(
    "body",
    [
        '{"queryId": "spelled", "impression_id": "", "candidates": {"b": "-inf", "a": 1}}',
        '{"query_id": "masked", "impression_id": null, "candidates": {"b": -Infinity, "a": 1}}',
        '{"specversion": "1.0", "id": "1", "source": "s", "type": "search", "data": '
        '{"query_id": "wrapped", "candidates": {"b": 0, "a": 1}}}',
    ],
)
def test_the_worker_reads_a_body_as_the_gateway_did(served, body):
    status, answer = served.gateway.post("/v1/rank", body)
    assert (status, answer.get("status"), answer.get("warning")) == (200, "ranked", None), answer
    assert answer["ranking"] == ["a", "b"]
    assert answer["impression_id"] in records_of(served, answer["query_id"], 1)


def test_feedback_is_in_kafka_once_it_is_accepted(served):
    ubi = {"action_name": "order", "query_id": 1, "event_attributes": {"object": {"object_id": 2}}}
    events = [{"impression_id": 1, "item": "a"}, ubi, {"action_name": "login"}]
    assert served.gateway.post("/v1/feedback", events) == (202, {"accepted": 2})
    assert served.gateway.post("/v1/feedback", [events[0], {}])[0] == 400
    assert [
        event for event in served.read_json(served.feedback) if event["impression_id"] == "1"
    ] == [
        {"impression_id": "1", "item": "a", "action": "click"},
        {"impression_id": "1", "item": "2", "action": "order"},
    ]


def test_the_node_example(served):
    if not shutil.which("node"):
        missing("This test runs the Node.js example: install Node.js 18 or later.")
    command = ["node", ROOT / "examples/search.mjs", f"http://127.0.0.1:{served.gateway.port}"]
    status, *page = subprocess.check_output(command, text=True, timeout=PATIENCE).split()
    (record,) = records_of(served, "red shoes", 1).values()
    assert (status, page) == ("ranked", record["ranking"])
    click = {"impression_id": record["impression_id"], "item": page[0], "action": "click"}
    assert click in served.read_json(served.feedback)


def test_it_keeps_to_its_openapi_document(served, tmp_path):
    # A schema cannot say that ids are distinct or that pins fit, so valid data may get 400.
    command = [sys.executable, "-m", "schemathesis.cli", "run", "--seed=1", "--max-examples=40"]
    command += ["--exclude-checks=positive_data_acceptance", "--phases=examples,coverage,fuzzing"]
    command += ["--suppress-health-check=all", f"--request-timeout={PATIENCE}"]
    command += [f"http://127.0.0.1:{served.gateway.port}/openapi.json"]
    env = os.environ | {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
    before = served.gateway.metric("gateway_responses_total", route="rank")
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert served.gateway.metric("gateway_responses_total", route="rank") > before + 40


def test_with_no_worker_the_page_is_late_and_obeys_the_published_rules(stack, tmp_path):
    stack.create_topics()
    rules = tmp_path / "rules.toml"
    rules.write_text("[default]\ndepth = 3\n[profiles.app]\ndepth = 2\n")
    assert stack.run("rules", "apply", rules).returncode == 0

    def page(**policy):
        answer = gateway.rank(candidates=SCORES, policy=policy, timeout_ms=20)
        assert answer["status"] == "late"
        return answer["ranking"]

    with gateway_of(stack, "--depth", 1) as gateway:
        gateway.wait_connected().until(lambda: page() == ["a", "b", "c"], "the rules")
        assert (page(profile="app"), page(profile="app", depth=4)) == (["a", "b"], [*SCORES])


def test_no_reply_is_crossed_and_no_request_fails_while_processes_restart(stack):
    def serve_some():
        before = crowd.ranked_by.copy()
        wait_for(lambda: all(crowd.ranked_by[p] > before[p] + 100 for p in ports), "fair pages")

    def restart():
        serve_some()
        gateways[0].process.terminate()
        workers[0].process.terminate()
        wait_for(lambda: crowd.has_left(ports[0]), "the callers to follow its readiness")
        assert gateways[0].stop() == 0  # the second signal ends its drain
        processes.enter_context(gateway_of(stack, port=ports[0]))
        workers[0].wait_exit()
        stack.start(name="w0")
        workers[1].kill()
        stack.start(name="w1")
        serve_some()

    workers = [stack.start(), stack.start()]
    with ExitStack() as processes:
        # With one partition, both gateways read all of each other's replies.
        stack.create_topic(f"{stack.group}-replies", 1)
        flags = ("--drain-seconds", 3600)
        gateways = [processes.enter_context(gateway_of(stack, *flags)) for _ in range(2)]
        ports = [gateway.port for gateway in gateways]
        crowd = Crowd(ports, callers=100, timeout_ms=1_000, pause=0.2)
        asyncio.run(crowd.during(restart))
        counted = gateways[1].metric("gateway_answers_total", status="ranked")
    assert (crowd.crossed, crowd.failed) == ([], [])
    assert crowd.statuses.keys() & {"late", "expired"}, "the restarts were never felt"
    assert counted == crowd.ranked_by[ports[1]]


@pytest.mark.kafka
@pytest.mark.slow
def test_it_serves_through_an_outage_of_kafka(tmp_path):
    def page():
        return gateway.rank(candidates={"b": 0, "a": 1}, timeout_ms=1_000)

    with Broker() as broker, Stack(broker.bootstrap, tmp_path) as stack:
        stack.start()
        with gateway_of(stack) as gateway:
            gateway.until(lambda: page()["status"] == "ranked", "a fair page")
            broker.stop()
            gateway.until(lambda: not gateway.metric("gateway_connected"), "it to notice")
            answer = page()
            assert (answer["is_fallback"], answer["ranking"]) == (True, ["a", "b"])
            assert gateway.get("/readyz")[0] == 200
            broker.start()
            gateway.wait_connected().until(lambda: page()["status"] == "ranked", "fair pages again")
            assert gateway.post("/v1/feedback", {"impression_id": "r", "item": "a"})[0] == 202
            assert gateway.stop() == 0
