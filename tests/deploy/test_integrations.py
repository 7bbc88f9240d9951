"""The chart's resources for the Prometheus Operator, Grafana, KEDA and Strimzi."""

import json
import re

import pytest
import yaml

from tests.deploy.tools import DASHBOARD, Release, alerts, run


def rules_of(release):
    (group,) = release["PrometheusRule"]["spec"]["groups"]
    return {rule["alert"]: rule for rule in group["rules"]}


def test_the_service_monitor_finds_the_metrics_port():
    release = Release({"serviceMonitor": {"enabled": True}, "settings": {"metrics_port": 9000}})
    monitor, service = release["ServiceMonitor"]["spec"], release["Service"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    (endpoint,), (port,) = monitor["endpoints"], service["spec"]["ports"]
    assert endpoint["port"] == port["name"]
    assert release.container["ports"] == [{"name": port["targetPort"], "containerPort": 9000}]
    assert release.config["metrics_port"] == 9000


def test_the_gateway_is_scraped_under_the_job_that_its_alerts_select():
    values = {"serviceMonitor": {"enabled": True}, "prometheusRule": {"enabled": True}}
    release = Release(values | {"gateway": {"enabled": True, "noAuth": True}}, name="a" * 53)
    _, monitor = [each["spec"] for each in release.all("ServiceMonitor")]
    (service,) = [
        each
        for each in release.all("Service")
        if monitor["selector"]["matchLabels"].items() <= each["metadata"]["labels"].items()
    ]
    (endpoint,), (port,) = monitor["endpoints"], service["spec"]["ports"]
    assert endpoint["port"] == port["name"] == "http"
    (job,) = [step["replacement"] for step in endpoint["relabelings"] if "replacement" in step]
    assert f'job="{job}"' in rules_of(release)["StreamRankerFallbacks"]["expr"]


def test_the_rules_are_the_shared_ones_narrowed_to_the_release():
    release = Release({"prometheusRule": {"enabled": True}}, name="shop")
    # The Operator names a job after its Service.
    narrow = f'namespace="search", job="{release["Service"]["metadata"]["name"]}'
    rules = list(rules_of(release).values())
    for rule in rules:
        selectors = re.findall(r"\b(?:stream_ranker_\w+|process_\w+|up)(\{.*?\})?", rule["expr"])
        assert selectors and all(narrow in selector for selector in selectors), rule["alert"]
        rule["expr"] = rule["expr"].replace(narrow, 'job="stream-ranker')
    assert rules == alerts()


def test_alerts_can_be_tuned_and_switched_off(tmp_path):
    tunable = [rule["alert"] for rule in alerts() if "# threshold" in rule["expr"]]
    overrides = {name: {"threshold": 2_000_000} for name in tunable} | {
        "StreamRankerUnknownQueries": {"threshold": "0.8", "for": "1h", "severity": "info"},
        "StreamRankerSlowRestore": {"enabled": False},
    }
    options = {"alertLabels": {"team": "search"}, "runbookUrl": "https://wiki.example/ranker"}
    release = Release({"prometheusRule": {"enabled": True, "overrides": overrides} | options})
    rules = rules_of(release)
    assert "StreamRankerSlowRestore" not in rules
    assert "> 2000000 #" in rules["StreamRankerLagGrowing"]["expr"]
    unknown = rules["StreamRankerUnknownQueries"]
    assert "> 0.8 #" in unknown["expr"] and "> 0.1" in unknown["expr"]
    assert (unknown["for"], unknown["labels"]) == ("1h", {"severity": "info", "team": "search"})
    assert unknown["annotations"]["runbook_url"].endswith("/ranker#streamrankerunknownqueries")

    path = tmp_path / "rules.yaml"
    path.write_text(yaml.safe_dump(release["PrometheusRule"]["spec"]))
    assert f"{len(rules)} rules found" in run("promtool", "check", "rules", path)


def test_the_dashboard_is_shipped_unchanged():
    maps = Release({"dashboard": {"enabled": True}}).all("ConfigMap")
    (shipped,) = [m["data"] for m in maps if "grafana_dashboard" in m["metadata"]["labels"]]
    assert json.loads(shipped["stream-ranker.json"]) == json.loads(DASHBOARD.read_text())


@pytest.mark.parametrize(("asked", "allowed"), [(None, 6), (4, 4), (50, 6)])
def test_scaling_is_capped_at_the_partition_count(asked, allowed):
    autoscaling = {"enabled": True, "maxReplicas": asked}
    release = Release({"autoscaling": autoscaling, "settings": {"partitions": 6}})
    assert release["ScaledObject"]["spec"]["maxReplicaCount"] == allowed


def test_keda_owns_the_replica_count_and_watches_both_ways_in():
    autoscaling = {"enabled": True, "lagThreshold": 1_000_000}
    release = Release({"autoscaling": autoscaling, "settings": {"group_id": "007"}})
    scaled, workers = release["ScaledObject"]["spec"], release["StatefulSet"]
    assert "replicas" not in workers["spec"]
    assert scaled["scaleTargetRef"]["name"] == workers["metadata"]["name"]
    triggers = [trigger["metadata"] for trigger in scaled["triggers"]]
    assert [trigger["topic"] for trigger in triggers] == ["impressions", "007-reroute"]
    assert {(t["consumerGroup"], t["lagThreshold"]) for t in triggers} == {("007", "1000000")}
    assert not release.all("TriggerAuthentication")


def test_keda_holds_the_workers_at_zero_during_a_repartition():
    release = Release({"autoscaling": {"enabled": True}, "repartition": True})
    paused = {"autoscaling.keda.sh/paused-replicas": "0"}
    assert release["ScaledObject"]["metadata"]["annotations"] == paused
    assert (
        "annotations" not in Release({"autoscaling": {"enabled": True}})["ScaledObject"]["metadata"]
    )


def test_keda_connects_as_the_workers_do():
    kafka = {
        "tls": {"enabled": True, "ca": {"secret": "authority"}},
        "sasl": {"mechanism": "SCRAM-SHA-512", "secret": "user", "username": "ranker"},
    }
    release = Release({"autoscaling": {"enabled": True}, "kafka": kafka})
    authentication = release["TriggerAuthentication"]
    for trigger in release["ScaledObject"]["spec"]["triggers"]:
        assert trigger["metadata"].items() >= {"sasl": "scram_sha512", "tls": "enable"}.items()
        assert trigger["authenticationRef"] == {"name": authentication["metadata"]["name"]}
    assert authentication["spec"]["secretTargetRef"] == [
        {"parameter": "password", "name": "user", "key": "password"},
        {"parameter": "ca", "name": "authority", "key": "ca.crt"},
    ]
    (username,) = authentication["spec"]["configMapTargetRef"]
    assert username["name"] == release["ConfigMap"]["metadata"]["name"]
    assert release["ConfigMap"]["data"][username["key"]] == "ranker"


def test_keda_can_use_another_authentication():
    reference = {"name": "iam", "kind": "ClusterTriggerAuthentication"}
    autoscaling = {"authenticationRef": reference, "triggerMetadata": {"sasl": "oauthbearer"}}
    iam = {"kafka": {"sasl": {"mechanism": "OAUTHBEARER"}}, "settings": {"oauth_callback": "a:b"}}
    release = Release({"autoscaling": {"enabled": True} | autoscaling} | iam)
    trigger = release["ScaledObject"]["spec"]["triggers"][0]
    assert (trigger["authenticationRef"], trigger["metadata"]["sasl"]) == (reference, "oauthbearer")
    assert not release.all("TriggerAuthentication")


def test_strimzi_topics_are_co_partitioned_and_outlive_the_release():
    topics = {"impressions": {"enabled": False}, "rankings": {"config": {"retention.ms": 86400000}}}
    strimzi = {"enabled": True, "cluster": "main", "topics": topics}
    release = Release({"strimzi": strimzi, "settings": {"group_id": "g", "partitions": 24}})
    specs = {topic["spec"]["topicName"]: topic["spec"] for topic in release.all("KafkaTopic")}
    assert {name: spec["config"]["cleanup.policy"] for name, spec in specs.items()} == {
        "relevance": "delete",
        "rankings": "delete",
        "g-dead-letters": "delete",
        "g-reroute": "delete",
        "g-state": "compact",
        "g-market": "compact",
        "g-control": "compact",
    }
    assert [specs.pop(name)["partitions"] for name in ("g-market", "g-control")] == [1, 1]
    assert {spec["partitions"] for spec in specs.values()} == {24}
    assert specs["rankings"]["config"]["retention.ms"] == 86400000
    for topic in release.all("KafkaTopic"):
        assert topic["metadata"]["labels"]["strimzi.io/cluster"] == "main"
        assert topic["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"


def test_any_topic_name_gives_a_valid_and_distinct_resource_name():
    settings = {"impressions_topic": "A_b", "relevance_topic": "a-b", "rankings_topic": "__"}
    release = Release({"strimzi": {"enabled": True, "cluster": "main"}, "settings": settings})
    names = {topic["metadata"]["name"] for topic in release.all("KafkaTopic")}
    assert len(names) == 8
    assert all(re.fullmatch(r"[a-z0-9]([-a-z0-9]*[a-z0-9])?", name) for name in names)


def test_strimzi_makes_each_reply_topic_that_has_a_plain_name():
    settings = {"reply_topics": ["replies", "shop-*", "app-[ab]"]}
    release = Release({"strimzi": {"enabled": True, "cluster": "main"}, "settings": settings})
    specs = {topic["spec"]["topicName"]: topic["spec"] for topic in release.all("KafkaTopic")}
    assert len(specs) == 9
    assert (specs["replies"]["partitions"], specs["rankings"]["partitions"]) == (48, 12)
    assert specs["replies"]["config"]["retention.ms"] == 600_000
