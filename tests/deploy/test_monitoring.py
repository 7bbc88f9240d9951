"""The dashboard and the alerts in a real Prometheus that scrapes two workers and a gateway."""

import json
import math
import re
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import yaml

from tests.deploy.prometheus import Prometheus
from tests.deploy.tools import COMPOSE, DASHBOARD, alerts, metric_names, panels, run
from tests.gateway.support import Gateway
from tests.kafka.harness import Stack, wait_for
from tests.kafka.traffic import Traffic
from tests.support import ROOT

SERVICES = yaml.safe_load((COMPOSE / "compose.yaml").read_text())["services"]
VARIABLES = {"$namespace": ".*", "$job": "stream-ranker"}
VARIABLES |= {"$__rate_interval": "10m", "$__range": "10m"}
TARGETS = {
    f"{panel['title']}/{target['refId']}": target["expr"]
    for panel in panels()
    for target in panel["targets"]
}


def expanded(expression):
    return re.sub(r"\$\w+", lambda variable: VARIABLES[variable[0]], expression)


def series_of(prometheus, worker):
    selector = f'{{__name__=~"stream_ranker_.+", instance="127.0.0.1:{worker.port}"}}'
    return [labels for labels, _ in prometheus.query(selector)]


@pytest.fixture(scope="module")
def live(bootstrap, tmp_path_factory):
    """With the Compose stack's settings: one worker serves alone, then a second takes half."""
    folder = tmp_path_factory.mktemp("live")
    with ExitStack() as running:
        stack = running.enter_context(Stack(bootstrap, folder))
        prometheus = running.enter_context(Prometheus(folder))
        replies = f"replies-{stack.group}"
        settings = SERVICES["worker-0"]["environment"] | stack.env
        settings["STREAM_RANKER_FEEDBACK_TOPIC"] = f"{stack.group}-feedback"
        (folder / "rules.toml").write_text("[minimum_shares]\nnew = 0.001\n")
        assert stack.run("rules", "apply", folder / "rules.toml").returncode == 0
        first = stack.start(env=settings)
        prometheus.scrape([first])
        wait_for(lambda: prometheus.values("up") == [1], "the first scrape")
        traffic = Traffic(stack, queries=10).load()

        def shown(name):
            return prometheus.query(f"stream_ranker_{name}")

        with traffic.flowing(rate=200):
            first.until(
                lambda: len(shown("query_exposure_debt")) == 10, "the first worker's queries"
            )
            first.until(lambda: len(shown("consumer_lag")) == 3 * stack.partitions, "its lag")
        before = series_of(prometheus, first)

        second = stack.start(env=settings)
        prometheus.scrape([first, second])
        halves = [stack.partitions / 2] * 2
        settled = "stream_ranker_assigned_partitions and stream_ranker_ready == 1"
        second.until(lambda: prometheus.values(settled) == halves, "each to own half")
        after = series_of(prometheus, first)

        command = [*SERVICES["traffic"]["command"], "--seconds", 5, "--reply-topic", replies]
        sent = stack.run(*command, "--timeout", 60, env=settings)  # however busy the machine is
        assert sent.returncode == 0, sent.stderr
        stack.admin.delete_topics([replies])[replies].result()

        gateway = running.enter_context(Gateway(folder / "gateway.log", env=settings))
        prometheus.scrape([gateway.wait_connected()], "stream-ranker-gateway")
        items = [{"id": n, "score": 1 - n / 10, "groups": ["new"]} for n in range(9)]

        def answers_are_rising():
            gateway.post("/v1/rank", {"query_id": "q", "candidates": items, "timeout_ms": 20_000})
            return prometheus.query("increase(stream_ranker_gateway_responses_total[10m]) > 50")

        gateway.until(answers_are_rising, "the gateway's answers")
        with traffic.flowing(rate=200):
            busy = "rate(stream_ranker_exposure_debt_count[10m]) > 0"
            second.until(lambda: len(prometheus.query(busy)) == 2, "both to serve")
        servers = [first, second, gateway]
        yield SimpleNamespace(
            stack=stack, prometheus=prometheus, servers=servers, before=before, after=after
        )


def test_promtool_finds_no_fault_in_the_metrics(live):
    texts = [server.get("/metrics")[1] for server in live.servers]
    assert all("stream_ranker_query_exposure_debt{" in text for text in texts[:2])
    for text in texts:
        run("promtool", "check", "metrics", input=text)


def test_every_panel_shows_numbers(live):
    results = {name: live.prometheus.values(expanded(expr)) for name, expr in TARGETS.items()}
    assert [name for name, got in results.items() if not got or any(map(math.isnan, got))] == []


def test_the_first_row_says_that_exposure_is_on_target(live):
    def shown(title):
        (value,) = live.prometheus.values(expanded(TARGETS[f"{title}/A"]))
        return value

    assert 0 < shown("Exposure debt, p99") < 3
    assert 0.9 < shown("Mean nDCG") < 1
    assert shown("nDCG given up") == pytest.approx(1 - shown("Mean nDCG"), abs=0.01)


def test_the_dashboard_offers_the_job(live):
    variables = json.loads(DASHBOARD.read_text())["templating"]["list"]
    (query,) = [variable["query"] for variable in variables if variable["name"] == "job"]
    selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", expanded(query)).groups()
    assert live.prometheus.api(f"label/{label}/values", **{"match[]": selector}) == [
        "stream-ranker"
    ]


@pytest.mark.parametrize("rule", alerts(), ids=lambda rule: rule["alert"])
def test_an_alert_reads_real_series_and_is_quiet(live, rule):
    selectors = re.findall(r"\w+\{.*?\}", rule["expr"])
    assert selectors
    for selector in selectors:
        wait_for(lambda selector=selector: live.prometheus.query(selector), selector, timeout=30)
    # The stored queries name no provider, and with provider fairness on that is rightly a warning.
    expected = ["no_provider"] if rule["alert"] == "StreamRankerWarnings" else []

    def reasons():
        return [labels.get("reason") for labels, _ in live.prometheus.query(rule["expr"])]

    # On a slow machine a worker can be caught between two transactions or two scrapes.
    wait_for(lambda: reasons() == expected, f"the alert to show {expected}", timeout=30)


def test_every_metric_is_documented(live):
    text = "".join(server.get("/metrics")[1] for server in live.servers)
    exported = set(re.findall(r"# TYPE (stream_ranker_\w+)", text))
    page = (ROOT / "docs/metrics.md").read_text()
    assert metric_names("\n".join(re.findall(r"^\| `stream_ranker_\w+", page, re.M))) == exported
    assert metric_names(page + (ROOT / "docs/monitoring.md").read_text()) <= exported


def test_a_revoked_partition_leaves_no_series(live):
    homes = {r.key().decode(): r.partition() for r in live.stack.read(live.stack.relevance)}

    def partitions(series):
        by_lag = {int(labels["partition"]) for labels in series if "partition" in labels}
        return by_lag, {homes[labels["query_id"]] for labels in series if "query_id" in labels}

    members = live.stack.admin.describe_consumer_groups([live.stack.group])
    (kept,) = [
        {place.partition for place in member.assignment.topic_partitions}
        for member in members[live.stack.group].result().members
        if "-w0" in member.client_id
    ]
    everything = set(range(live.stack.partitions))
    assert kept < everything
    assert partitions(live.before) == (everything, everything)
    assert partitions(live.after) == (kept, kept)
    owners = live.prometheus.values("count by (topic, partition) (stream_ranker_consumer_lag)")
    assert owners == [1] * 3 * live.stack.partitions


def test_a_bad_record_raises_the_dead_letter_alert(live):
    live.stack.produce(live.stack.impressions, [("shoes", b"{not json")])
    raised = 'ALERTS{alertname="StreamRankerDeadLetters"}'
    ((labels, _),) = wait_for(lambda: live.prometheus.query(raised), "the alert")
    assert labels["reason"] == "invalid_json"
    (group,) = live.prometheus.api("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}


COSINES = {f"d{n}": 0.8 + n / 10_000 for n in range(50)}


@pytest.mark.parametrize(
    ("alert", "fields", "options"),
    [
        ("RepliesLost", {}, {"headers": [("kafka_replyTopic", b"elsewhere")]}),
        ("ImpressionsExpiring", {"deadline_ms": 1}, {"timestamp": int(time.time() - 60) * 1000}),
        ("LowGainKept", {"candidates": COSINES}, {}),
    ],
    ids=["replies", "expiry", "gain"],
)
def test_a_real_fault_meets_the_condition_of_its_alert(live, alert, fields, options):
    (rule,) = [rule for rule in alerts() if rule["alert"] == f"StreamRanker{alert}"]
    assert not live.prometheus.query(rule["expr"])

    def met_after_more():
        """The conditions are shares, of as much healthy traffic as there has been."""
        records = [(f"{alert}-{n}", fields) for n in range(500)]
        live.stack.produce(live.stack.impressions, records, **options)
        time.sleep(1)
        return live.prometheus.query(rule["expr"])

    wait_for(met_after_more, alert)
