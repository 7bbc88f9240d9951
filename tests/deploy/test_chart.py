"""The chart's core: valid Kubernetes, and the worker configured as the values say."""

import json
import shutil
import tomllib

import pytest
import yaml

import stream_ranker
from stream_ranker.settings import Config
from stream_ranker.settings.sources import read
from tests.deploy import control_plane
from tests.deploy.tools import (
    CHART,
    EVERYTHING,
    RELEASES,
    Release,
    attempt,
    run,
    template_arguments,
    unpack,
)

CUSTOM = set(control_plane.CUSTOM)


@pytest.fixture(scope="module")
def default():
    return Release()


@pytest.fixture(scope="module")
def everything():
    return Release(yaml.safe_load(EVERYTHING.read_text()))


@pytest.mark.parametrize("values", [[], ["--values", EVERYTHING]], ids=["default", "everything"])
def test_helm_lint(values):
    assert "0 chart(s) failed" in run("helm", "lint", "--strict", CHART, *values)


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_manifests_fit_the_kubernetes_schemas(default, everything, version, tmp_path):
    built_in = [r for r in default.resources + everything.resources if r["kind"] not in CUSTOM]
    manifests = tmp_path / "manifests.yaml"
    manifests.write_text(yaml.safe_dump_all(built_in))
    report = run("kubernetes-validate", "--strict", "-k", version, manifests)
    # A kind with no schema only draws a warning, so count what was really checked.
    assert report.count("INFO") == len(built_in), report


def test_custom_resources_are_off_until_switched_on(default, everything):
    assert not CUSTOM & {resource["kind"] for resource in default.resources}
    assert not CUSTOM - {resource["kind"] for resource in everything.resources}


def test_the_chart_and_its_image_have_the_packages_version(default):
    version = stream_ranker.__version__
    chart = default["StatefulSet"]["metadata"]["labels"]["helm.sh/chart"]
    assert chart == f"stream-ranker-{version}", "run scripts/write-version"
    assert default.container["image"] == f"stream-ranker:{version}", "run scripts/write-version"


@pytest.mark.parametrize("commit", RELEASES)
@pytest.mark.parametrize("every_part", [False, True])
def test_what_a_released_charts_values_lack_gets_its_default(commit, every_part, tmp_path):
    """Under --reuse-values, the old values.yaml takes the place of this one."""
    old = yaml.safe_load(unpack(commit, "deploy/chart/values.yaml", tmp_path).read_text())
    # These two defaults have changed, and such an upgrade rightly keeps the old ones.
    new = yaml.safe_load((CHART / "values.yaml").read_text())
    old["resources"] = new["resources"]
    old["strimzi"]["topics"]["state"] = new["strimzi"]["topics"]["state"]
    mixed = shutil.copytree(CHART, tmp_path / "mixed")
    (mixed / "values.yaml").write_text(json.dumps(old))
    values = yaml.safe_load(EVERYTHING.read_text()) if every_part else {}
    assert Release(values, chart=mixed).resources == Release(values).resources


def test_the_added_values_are_those_of_values_yaml():
    added = yaml.safe_load((CHART / "files/added-values.yaml").read_text())
    values = yaml.safe_load((CHART / "values.yaml").read_text())
    topics = added.pop("strimzi")["topics"]
    assert added.items() <= values.items()
    assert topics.items() <= values["strimzi"]["topics"].items()


def test_a_default_that_is_set_to_null_stays_away():
    gateway = {"enabled": True, "noAuth": True, "resources": {"limits": None}}
    release = Release({"gateway": gateway, "podSecurityContext": {"runAsUser": None}})
    pod = release["Deployment"]["spec"]["template"]["spec"]
    assert "runAsUser" not in pod["securityContext"]
    assert pod["containers"][0]["resources"].keys() == {"requests"}


def test_rules_reach_the_job_as_they_were_given(everything):
    def applied(release):
        (job,) = [job for job in release.all("Job") if job["metadata"]["name"].endswith("-rules")]
        path = job["spec"]["template"]["spec"]["containers"][0]["args"][2]
        return release.all("ConfigMap")[0]["data"][path.removeprefix("/etc/stream-ranker/")]

    rules = yaml.safe_load(EVERYTHING.read_text())["rules"]
    assert json.dumps(tomllib.loads(applied(everything)), sort_keys=True) == json.dumps(
        rules, sort_keys=True
    )
    text = '  # é\n[minimum_shares]\n"a \\"b\\" <c>" = 0.1\n'
    assert applied(Release({"rules": text})) == text
    assert applied(Release({"rules": {}})) == ""
    assert not Release().all("Job")


def test_the_network_policy_covers_every_pod_and_admits_only_whom_it_names(everything):
    policy = everything["NetworkPolicy"]["spec"]
    (names,) = policy["podSelector"]["matchExpressions"]
    owners = [r["spec"] for r in everything.resources if "template" in r.get("spec", {})]
    owners.append(everything["CronJob"]["spec"]["jobTemplate"]["spec"])
    labels = [owner["template"]["metadata"]["labels"] for owner in owners]
    assert {each[names["key"]] for each in labels} == set(names["values"])
    assert all(policy["podSelector"]["matchLabels"].items() <= each.items() for each in labels)

    given = yaml.safe_load(EVERYTHING.read_text())["networkPolicy"]
    assert policy["ingress"] == [
        {"ports": [{"port": "metrics"}], "from": given["metricsFrom"]},
        {"ports": [{"port": "http"}], "from": given["gatewayFrom"] + given["metricsFrom"]},
    ]
    assert policy["egress"][1:] == given["egress"] and "Egress" in policy["policyTypes"]

    plain = Release({"networkPolicy": {"enabled": True}})["NetworkPolicy"]["spec"]
    assert plain["policyTypes"] == ["Ingress"]
    assert [rule["from"] for rule in plain["ingress"]] == [[{"podSelector": {}}]]


def test_without_helms_upgrade_a_repartition_stops_the_workers_until_it_is_unset():
    release = Release({"repartition": True})
    assert release["StatefulSet"]["spec"]["replicas"] == 0
    assert "annotations" not in release["Job"]["metadata"]


def test_a_digest_replaces_the_tag():
    digest = "sha256:" + "0" * 64
    release = Release({"image": {"repository": "search/ranker", "tag": "1", "digest": digest}})
    assert release.container["image"] == f"search/ranker@{digest}"


def test_the_pod_meets_the_restricted_standard(default):
    context = default.pod["securityContext"] | default.container["securityContext"]
    assert context["runAsNonRoot"] and context["runAsUser"] > 0
    assert context["readOnlyRootFilesystem"] and not context["allowPrivilegeEscalation"]
    assert context["capabilities"] == {"drop": ["ALL"]}
    assert context["seccompProfile"] == {"type": "RuntimeDefault"}
    assert default.pod["automountServiceAccountToken"] is False
    assert default.pod["enableServiceLinks"] is False


def test_selectors_find_the_pods_of_their_own_release():
    release = Release({"podLabels": {"app.kubernetes.io/name": "other"}, "repartition": True})
    job = release["Job"]["spec"]["template"]["metadata"]["labels"]
    labels = release.template["metadata"]["labels"]
    others = Release(name="second").template["metadata"]["labels"]
    for selector in [
        release["StatefulSet"]["spec"]["selector"]["matchLabels"],
        release["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"],
        release["Service"]["spec"]["selector"],
    ]:
        assert selector.items() <= labels.items()
        assert not selector.items() <= others.items()
        assert not selector.items() <= job.items()


def test_a_long_release_name_leaves_room_for_the_revision_label():
    release = Release(name="a" * 53)
    name = release["StatefulSet"]["metadata"]["name"]
    assert len(name) <= 52
    audited = {"audit": {"enabled": True}, "settings": {"record_details": True}}
    assert len(Release(audited, name="a" * 53)["CronJob"]["metadata"]["name"]) <= 52
    assert release["StatefulSet"]["spec"]["serviceName"] == release["Service"]["metadata"]["name"]


def test_changed_settings_restart_the_pods_and_scaling_does_not(default):
    assert Release({"settings": {"depth": 5}}).template != default.template
    assert Release({"kafka": {"properties": {"client.rack": "a"}}}).template != default.template
    assert Release({"replicas": 5}).template == default.template


@pytest.mark.parametrize(
    ("values", "static", "hands_over"),
    [
        ({}, True, True),
        ({"settings": {"static_membership": True}}, True, False),
        ({"settings": {"static_membership": False}}, False, False),
        ({"settings": {"hand_over": False}}, False, False),
        ({"settings": {"group_protocol": "consumer"}}, False, False),
        ({"kafka": {"properties": {"group.protocol": "consumer"}}}, False, False),
    ],
)
def test_pods_hand_over_unless_a_membership_is_chosen(values, static, hands_over):
    config = Release(values).config
    assert config.get("static_membership", False) is static
    assert config.get("hand_over", False) is hands_over


def test_settings_keep_their_types_and_text():
    settings = {"plan_cache_bytes": 2**33, "min_ndcg": 0, "static_membership": False}
    properties = {"client.id": 'a "b" \\ <é>\n[c]', "fetch.max.bytes": 52428800, "client.rack": "1"}
    config = Release({"settings": settings, "kafka": {"properties": properties}}).config
    assert {name: repr(config[name]) for name in settings} == {
        name: repr(value) for name, value in settings.items()
    }
    assert json.dumps(config["kafka"], sort_keys=True) == json.dumps(properties, sort_keys=True)


def test_a_decimal_can_be_given_with_set():
    flag = "--set=settings.min_ndcg=0.9"  # Helm passes this as text, which the worker reads.
    assert 'min_ndcg = "0.9"' in run("helm", *template_arguments(), flag, input="")


def test_a_bare_off_reaches_the_worker_as_the_word():
    text = run("helm", *template_arguments(), input="settings: {provider_fairness: off}")
    assert 'provider_fairness = "off"' in text


def mounted_secrets(release, folder="kafka", table="kafka_file"):
    """Follow each property of the TOML file to the Secret and key that the pod finds there."""
    (mount,) = [m for m in release.container["volumeMounts"] if m["name"] == f"{folder}-secrets"]
    (volume,) = [v for v in release.pod["volumes"] if v["name"] == f"{folder}-secrets"]
    files = {
        f"{mount['mountPath']}/{item['path']}": (source["secret"]["name"], item["key"])
        for source in volume["projected"]["sources"]
        for item in source["secret"]["items"]
    }
    return {name: files.get(value, value) for name, value in release.config[table].items()}


def test_mutual_tls_comes_from_secrets():
    tls = {"enabled": True, "ca": {"secret": "authority"}, "client": {"secret": "user"}}
    release = Release({"kafka": {"tls": tls}})
    assert release.config["kafka"] == {"security.protocol": "SSL"}
    assert mounted_secrets(release) == {
        "ssl.ca.pem": ("authority", "ca.crt"),
        "ssl.certificate.pem": ("user", "tls.crt"),
        "ssl.key.pem": ("user", "tls.key"),
    }


@pytest.mark.parametrize(("tls", "protocol"), [(True, "SASL_SSL"), (False, "SASL_PLAINTEXT")])
def test_sasl_credentials_come_from_a_secret(tls, protocol):
    sasl = {"mechanism": "PLAIN", "secret": "user"}
    release = Release({"kafka": {"sasl": sasl, "tls": {"enabled": tls}}})
    assert release.config["kafka"] == {"security.protocol": protocol, "sasl.mechanism": "PLAIN"}
    assert mounted_secrets(release) == {
        "sasl.username": ("user", "username"),
        "sasl.password": ("user", "password"),
    }


def test_the_registrys_credentials_come_from_secrets(everything):
    assert everything.config["schema_registry_url"] == "https://registry.kafka.svc:8081"
    assert mounted_secrets(everything, "registry", "schema_registry") == {
        "timeout": 5,
        "ssl.ca.location": ("registry-ca", "ca.crt"),
        "ssl.certificate.location": ("ranker-tls", "tls.crt"),
        "ssl.key.location": ("ranker-tls", "tls.key"),
    }
    assert mounted_secrets(everything, "registry", "schema_registry_file") == {
        "basic.auth.user.info": ("registry-login", "user-info"),
        "ssl.key.password": ("ranker-tls", "passphrase"),
    }


def test_the_worker_reads_every_value_as_it_was_meant(everything, tmp_path):
    (tmp_path / "config.toml").write_text(everything.toml)
    config = Config.of(read((), {}, tmp_path / "config.toml")[0])
    assert (config.reply_topics, config.deadline_ms) == (("replies", "shop-*"), 500)
    assert (config.ledger_ttl, config.ledger_bytes) == (12 * 3600, 512 << 20)
    assert (config.rankings_format, config.register_schemas) == ("avro", False)


REGISTRY = "schemaRegistry: {url: 'http://registry', %s}"
ALERT = "prometheusRule: {enabled: true, overrides: {%s}}"
TOPIC = "strimzi: {enabled: true, cluster: main, topics: {%s}}"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("replicaCount: 3", "replicaCount"),
        ("settings: {minNdcg: 0.9}", "minNdcg"),
        ("settings: {min_ndcg: 95}", "min_ndcg"),
        ("settings: {min_ndcg: 0, alpha: 0.5}", "settings.min_ndcg and settings.alpha"),
        ("settings: {instance_id: shared}", "instance_id"),
        ("settings: {group_id: a b}", "group_id"),
        ("settings: {metrics_host: 127.0.0.1}", "metrics_host"),
        ("settings: {rankings_topic: impressions}", "two topics the same name"),
        ("kafka: {sasl: {mechanism: OAUTHBEARER}}", "needs a source of tokens"),
        ("kafka: {properties: {sasl.oauthbearer.config: key=hunter2}}", "kafka.secretProperties"),
        ("kafka: {properties: {some.url: 'https://me:hunter2@host'}}", "kafka.secretProperties"),
        ("settings: {reply_topics: [rankings]}", "two topics the same name"),
        ("settings: {ledger_ttl: 1y}", "ledger_ttl"),
        ("settings: {rankings_format: avro}", "need schemaRegistry.url"),
        ("schemaRegistry: {basicAuth: {secret: login}}", "need schemaRegistry.url"),
        ("schemaRegistry: {url: 'https://me:hunter2@host'}", "use schemaRegistry.basicAuth"),
        ("schemaRegistry: {url: 'registry:8081'}", "must begin with http"),
        (REGISTRY % "properties: {bearer.auth.token: hunter2}", "secretProperties"),
        (REGISTRY % "basicAuth: {secret: a}, bearerToken: {secret: b}", "not both"),
        (REGISTRY % "tls: {ca: {secret: ca}}", "is not https"),
        ("gateway: {enabled: true}", "gateway.apiKeys.secret must name"),
        ("gateway: {enabled: true, noAuth: true, apiKeys: {secret: a}}", "not both"),
        ("audit: {enabled: true}", "settings.record_details"),
        ("rules: {defaults: {depth: 5}}", "defaults"),
        ("settings: {field: [objectID]}", "field"),
        (TOPIC % "control: {config: {cleanup.policy: delete}}", "must keep cleanup.policy=compact"),
        ("replicas: 13", "above settings.partitions"),
        ("terminationGracePeriodSeconds: 5", "terminationGracePeriodSeconds"),
        ("kafka: {tls: {ca: {secret: ca}}}", "kafka.tls.enabled is false"),
        ("kafka: {sasl: {mechanism: PLAIN}}", "kafka.sasl.secret must name"),
        ("kafka: {sasl: {secret: user}}", "need a kafka.sasl.mechanism"),
        ("kafka: {properties: {sasl.password: hunter2}}", "use kafka.secretProperties"),
        ("autoscaling: {enabled: true, minReplicas: 13}", "autoscaling.minReplicas"),
        (
            "{autoscaling: {enabled: true}, kafka: {sasl: {mechanism: OAUTHBEARER}},"
            " settings: {oauth_callback: 'msk:token'}}",
            "your own",
        ),
        ("strimzi: {enabled: true}", "strimzi.cluster"),
        (TOPIC % "state: {config: {cleanup.policy: delete}}", "must keep cleanup.policy=compact"),
        (TOPIC % "reroute: {config: {cleanup.policy: compact}}", "must keep cleanup.policy=delete"),
        (ALERT % "Typo: {enabled: false}", "no alert named Typo"),
        (ALERT % "StreamRankerDown: {threshold: 1}", "has no threshold"),
    ],
)
def test_wrong_values_are_refused_by_name(values, message):
    result = attempt("helm", *template_arguments(), input=values)
    assert result.returncode != 0
    assert message in result.stderr
    assert "hunter2" not in result.stderr
