"""The alert rules under promtool: each fault fires its alert alone, and health fires none."""

import json
import re

import pytest

from tests.deploy.tools import ALERTS, alerts, run
from tests.support import ROOT

MINUTES = 60
LAG = 'consumer_lag{topic="impressions", partition="0"}'
DEBT = 'query_exposure_debt{query_id="shoes"}'
RANKED = 'impressions_total{status="ranked"}'
UNKNOWN = 'impressions_total{status="unknown_query"}'
COMMITTED = 'transactions_total{result="committed"}'
ABORTED = 'transactions_total{result="aborted"}'
DEAD = 'dead_letters_total{reason="invalid_json"}'
EXPIRED = 'expired_offsets_total{topic="impressions"}'
LATE = 'impressions_total{status="expired"}'
SENT = 'replies_total{result="sent"}'
FAILED = 'replies_total{result="failed"}'
NOT_ALLOWED = 'replies_total{result="not_allowed"}'
LOW_GAIN, SAMPLED = 'gain_kept_bucket{le="0.5"}', "gain_kept_count"
TARGET = 'provider_target_exposure_total{provider="acme"}'
DELIVERED = 'provider_delivered_exposure_total{provider="acme"}'
WARNED = 'warnings_total{reason="near_miss"}'
NO_MARKET, NO_RULES = 'feature_off{feature="market"}', 'feature_off{feature="rules"}'
POLICY, OTHER_POLICY = 'policy_info{digest="a"}', 'policy_info{digest="b"}'
SHOWN, WANTED = 'group_exposure_total{group="new"}', 'group_wanted_share{group="new"}'
FAIR, FALLBACK = 'gateway_answers_total{status="ranked"}', 'gateway_answers_total{status="late"}'
RESPONSES = 'gateway_responses_total{{route="{}", code="{}"}}'.format
STARTED = "process_start_time_seconds"

# A worker's series, each a function of the minute. None is no sample.
HEALTHY = {
    "up": lambda t: 1,
    STARTED: lambda t: -86400,
    "ready": lambda t: 1,
    "restoring_partitions": lambda t: 0,
    LAG: lambda t: 10 + t % 3 * 40,
    DEBT: lambda t: 0.8,
    RANKED: lambda t: 6000 * t,
    UNKNOWN: lambda t: 1500 * t,
    COMMITTED: lambda t: 600 * t,
    ABORTED: lambda t: 0,
    DEAD: lambda t: 0,
    EXPIRED: lambda t: 0,
    LATE: lambda t: 6 * t,
    SENT: lambda t: 6000 * t,
    FAILED: lambda t: 0,
    NOT_ALLOWED: lambda t: 0,
    LOW_GAIN: lambda t: 40 * t,
    SAMPLED: lambda t: 1000 * t,
    TARGET: lambda t: 500 * t,
    DELIVERED: lambda t: 490 * t,
    "stalled": lambda t: 0,
    "schema_registry_waiting": lambda t: 0,
    **dict.fromkeys([WARNED, NO_MARKET, NO_RULES, "overloaded", "paused"], lambda t: 0),
    **dict.fromkeys(["throttled_seconds_total", "rules_unreadable"], lambda t: 0),
    **dict.fromkeys([POLICY, "market_age_seconds", "rules_age_seconds"], lambda t: 1),
    "exposure_total": lambda t: 27_000 * t,
    SHOWN: lambda t: 2690 * t,
    WANTED: lambda t: 0.1,
}
# A gateway's, likewise.
GATEWAY = {
    "up": lambda t: 1,
    "gateway_connected": lambda t: 1,
    FAIR: lambda t: 6000 * t,
    FALLBACK: lambda t: 30 * t,
    RESPONSES("rank", 200): lambda t: 6030 * t,
    RESPONSES("feedback", 202): lambda t: 600 * t,
}
IDLE = dict.fromkeys([RANKED, UNKNOWN, COMMITTED, LATE, SENT, LOW_GAIN, SAMPLED], lambda t: 0)
NOT_READY = IDLE | {"ready": lambda t: 0, LAG: lambda t: None}
GONE = dict.fromkeys(HEALTHY, lambda t: None)
UNREACHABLE = GONE | {"up": lambda t: 0}

QUIET = {
    "steady": {},
    "idle, with markers left as lag": IDLE | {LAG: lambda t: 3},
    "idle, but for one unknown query a minute": IDLE | {UNKNOWN: lambda t: t, LAG: lambda t: 0},
    "a start that restores for 8 minutes, then drains a backlog": {
        STARTED: lambda t: 0,
        "ready": lambda t: int(t >= 10),
        "restoring_partitions": lambda t: 6 if 2 <= t < 10 else 0,
        COMMITTED: lambda t: 600 * max(t - 10, 0),
        LAG: lambda t: None if t < 2 else min(6000 * t, max(100_000 - 4000 * t, 0)),
    },
    "a first start, with relevance loaded after 20 minutes": {
        RANKED: lambda t: 6000 * max(t - 20, 0),
        UNKNOWN: lambda t: 6000 * min(t, 20),
    },
    "a bulk re-scoring, sent in 10 minutes and drained in 30": {
        LAG: lambda t: max(min(300_000 * (t - 10), 100_000 * (50 - t)), 0),
        DEBT: lambda t: 4 if 10 <= t < 50 else 0.8,
    },
    "the largest query on its way to its bound": {DEBT: lambda t: 22.4 * (t / MINUTES) ** 0.5},
    "one peak of debt": {DEBT: lambda t: 80 if t == 20 else 1},
    "debt being repaid": {DEBT: lambda t: 500 - 5 * t},
    "a rebalance that aborts a few": {ABORTED: lambda t: 5 * (t >= 20)},
    "a restart that resets the counters": {
        COMMITTED: lambda t: 600 * (t % 30),
        RANKED: lambda t: 6000 * (t % 30),
        UNKNOWN: lambda t: 1500 * (t % 30),
    },
    "one stall that new clients cure": {"stalled": lambda t: int(t == 20)},
    "a restart that expires its backlog and loses some replies": {
        LATE: lambda t: 20_000 * (t >= 20),
        FAILED: lambda t: 3000 * (t >= 20),
    },
    "a few queries a day with little gain": {LOW_GAIN: lambda t: t, SAMPLED: lambda t: t},
    "a provider with a tiny target that got nothing": {
        TARGET: lambda t: t / 10,
        DELIVERED: lambda t: 0,
    },
    "the unnamed providers together": {
        "provider_target_exposure_total": lambda t: 500 * t,
        "provider_delivered_exposure_total": lambda t: 100 * t,
    },
    "a provider that is short for 10 minutes, and then repaid": {
        DELIVERED: lambda t: 500 * t - 250 * max(min(t, 20 - t), 0)
    },
    "a registry that fails for a minute": {"schema_registry_waiting": lambda t: int(t == 20)},
    "a restart that sheds its backlog": {"overloaded": lambda t: int(20 <= t < 22)},
    "a pause of half an hour": {"paused": lambda t: int(10 <= t < 40)},
    "a minimum share that takes 10 minutes to reach": {SHOWN: lambda t: 2700 * max(t - 10, 0)},
    "a minimum share of next to no traffic": {"exposure_total": lambda t: t, SHOWN: lambda t: 0},
    "a rollout that changes the policy": {
        POLICY: lambda t: 1 if t < 25 else None,
        OTHER_POLICY: lambda t: 1 if t >= 20 else None,
    },
    "errors of long ago": {DEAD: lambda t: 7, EXPIRED: lambda t: 7, ABORTED: lambda t: 7},
}

# The alert, what the first worker shows, and a minute by which the alert fires.
FAULTS = [
    ("ExposureDebtGrowing", {DEBT: lambda t: 4 * t}, 32),
    ("LagGrowing", {LAG: lambda t: 500 * t + t % 2 * 900}, 25),
    ("NoProgress", {COMMITTED: lambda t: 600 * min(t, 10), LAG: lambda t: 200}, 17),
    ("WorkerNotReady", NOT_READY, 10),
    ("WorkerNotReady", UNREACHABLE, 10),
    ("WorkerNotReady", NOT_READY | {"up": lambda t: t % 2}, 10),
    ("DeadLetters", {DEAD: lambda t: int(t >= 10)}, 11),
    ("UnknownQueries", {UNKNOWN: lambda t: 60_000 * t}, 32),
    ("TransactionsAborting", {ABORTED: lambda t: t}, 15),
    ("SlowRestore", NOT_READY | {"restoring_partitions": lambda t: 3, LAG: lambda t: 200}, 10),
    ("InputExpired", {EXPIRED: lambda t: int(t >= 10)}, 10),
    ("InputExpired", {EXPIRED: lambda t: 1, STARTED: lambda t: 0}, 1),
    ("Stalled", {"stalled": lambda t: 1}, 5),
    ("Stalled", {"stalled": lambda t: [1, 1, None, 0][t % 4], "ready": lambda t: t % 4 // 3}, 9),
    ("RepliesLost", {FAILED: lambda t: 600 * t}, 12),
    ("RepliesLost", {NOT_ALLOWED: lambda t: 6000 * t, SENT: lambda t: 0}, 12),
    ("ImpressionsExpiring", {LATE: lambda t: 3000 * t}, 12),
    ("LowGainKept", {LOW_GAIN: lambda t: 800 * t}, 17),
    ("ProviderShort", {DELIVERED: lambda t: 100 * t}, 62),
    ("RegistryUnavailable", NOT_READY | {"schema_registry_waiting": lambda t: 1}, 2),
    ("Warnings", {WARNED: lambda t: int(t >= 10)}, 11),
    ("Overloaded", {"overloaded": lambda t: t % 2}, 12),
    ("Throttled", {"throttled_seconds_total": lambda t: 30 * t}, 12),
    ("FeatureOff", {NO_MARKET: lambda t: 1, "market_age_seconds": lambda t: 60 * t}, 15),
    ("FeatureOff", {NO_RULES: lambda t: 1, "rules_age_seconds": lambda t: 60 * t}, 15),
    ("MarketStale", {"market_age_seconds": lambda t: 60 * t}, 11),
    ("RulesUnreadable", {"rules_unreadable": lambda t: 1}, 1),
    ("RulesStale", {"rules_age_seconds": lambda t: 60 * t}, 7),
    ("Paused", {"paused": lambda t: 1}, 60),
    ("WorkersDisagree", {POLICY: lambda t: None, OTHER_POLICY: lambda t: 1}, 15),
    ("ShareOutOfReach", {SHOWN: lambda t: 2000 * t}, 32),
]
GATEWAY_FAULTS = [
    ("Fallbacks", {FALLBACK: lambda t: 1000 * t}, 12),
    ("GatewayDown", {"gateway_connected": lambda t: 0}, 3),
    ("GatewayDown", dict.fromkeys(GATEWAY, lambda t: None) | {"up": lambda t: 0}, 3),
    ("GatewayErrors", {RESPONSES("rank", 401): lambda t: 600 * t}, 12),
    ("GatewayErrors", {RESPONSES("feedback", 503): lambda t: 60 * t}, 12),
]


def series(instance, changes, healthy=HEALTHY, job="stream-ranker"):
    for selector, value_at in (healthy | changes).items():
        name, _, labels = selector.rstrip("}").partition("{")
        name = name if name in ("up", STARTED) else f"stream_ranker_{name}"
        values = map(value_at, range(2 * MINUTES + 1))
        yield {
            "series": f'{name}{{namespace="search", job="{job}", instance="{instance}", {labels}}}',
            "values": " ".join("_" if value is None else str(value) for value in values),
        }


def check(folder, workers, minute, expected, gateways=()):
    """Assert that, up to `minute`, exactly the `expected` alerts have fired."""
    fired = f'group by (alertname) (last_over_time(ALERTS{{alertstate="firing"}}[{minute + 1}m]))'
    samples = [{"labels": f'{{alertname="StreamRanker{name}"}}', "value": 1} for name in expected]
    inputs = [s for n, worker in enumerate(workers) for s in series(f"w{n}", worker)]
    for number, gateway in enumerate(gateways):
        inputs += series(f"g{number}", gateway, GATEWAY, "stream-ranker-gateway")
    test = {
        "interval": "1m",
        "input_series": inputs,
        "promql_expr_test": [{"expr": fired, "eval_time": f"{minute}m", "exp_samples": samples}],
    }
    unit_test(folder, test)


def unit_test(folder, test):
    path = folder / "test.json"
    path.write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [test]}))
    assert "SUCCESS" in run("promtool", "test", "rules", path)


@pytest.mark.parametrize("scenario", QUIET)
def test_healthy_workers_fire_nothing(scenario, tmp_path):
    check(tmp_path, [QUIET[scenario]] * 2, 90 if "provider" in scenario else MINUTES, [])


@pytest.mark.parametrize(("alert", "fault", "minute"), FAULTS, ids=[f[0] for f in FAULTS])
def test_a_fault_in_one_worker_fires_its_alert_alone(alert, fault, minute, tmp_path):
    check(tmp_path, [fault, {}], minute, [alert])


@pytest.mark.parametrize("fault", [NOT_READY, UNREACHABLE, GONE], ids=["unready", "down", "gone"])
def test_losing_every_worker_fires_down(fault, tmp_path):
    check(tmp_path, [fault] * 2, 5, ["Down"])


@pytest.mark.parametrize(
    ("alert", "fault", "minute"), GATEWAY_FAULTS, ids=[f[0] for f in GATEWAY_FAULTS]
)
def test_a_fault_in_one_gateway_fires_its_alert_alone(alert, fault, minute, tmp_path):
    check(tmp_path, [{}], minute, [alert], [fault, {}])


def test_a_gateway_is_quiet_through_a_restart_and_strangers_paths(tmp_path):
    restart = {"gateway_connected": lambda t: int(t != 20), FALLBACK: lambda t: 6000 * (t >= 20)}
    check(tmp_path, [{}], MINUTES, [], [restart | {RESPONSES("other", 404): lambda t: 600 * t}])


def test_an_alert_says_what_happened(tmp_path):
    (rule,) = [rule for rule in alerts() if rule["alert"] == "StreamRankerDeadLetters"]
    labels = {"namespace": "search", "job": "stream-ranker", "reason": "invalid_json"}
    description = "About 30 records were refused as invalid_json in 15 minutes."
    alert = {
        "exp_labels": labels | {"severity": "warning"},
        "exp_annotations": rule["annotations"] | {"description": description},
    }
    test = {
        "interval": "1m",
        "input_series": list(series("w0", {DEAD: lambda t: 2 * t})),
        "alert_rule_test": [
            {"alertname": rule["alert"], "eval_time": "20m", "exp_alerts": [alert]}
        ],
    }
    unit_test(tmp_path, test)


def test_every_alert_has_a_scenario_and_a_runbook_entry():
    names = {rule["alert"] for rule in alerts()}
    tested = {f"StreamRanker{fault[0]}" for fault in FAULTS + GATEWAY_FAULTS}
    assert names == tested | {"StreamRankerDown"}
    runbook = (ROOT / "docs/monitoring.md").read_text()
    assert names == set(re.findall(r"^### (StreamRanker\w+)$", runbook, re.MULTILINE))
    for rule in alerts():
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{rule['alert'].lower()}"
