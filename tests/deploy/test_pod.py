"""The rendered pod on real Kafka: not root, on a read-only install, among service links."""

import base64
import re
from pathlib import Path

import pytest
from confluent_kafka.admin import ConfigResource, ConfigSource, ResourceType
from llvmlite.binding import get_host_cpu_name

from tests.deploy.pod import Pod
from tests.deploy.tools import Release
from tests.formats.registry import Registry
from tests.kafka.harness import Stack, wait_for
from tests.kafka.secured import KEY_PASSWORD, PASSWORD, SecuredBroker
from tests.kafka.traffic import Traffic

COMPILING = 400  # Seconds. A busy machine can take minutes over the kernels.


def service_links(service):
    """The variables that Kubernetes gives every pod in the namespace of this Service."""
    prefix, address = service.upper().replace("-", "_"), "127.0.0.1"
    return {
        f"{prefix}_SERVICE_HOST": address,
        f"{prefix}_SERVICE_PORT": "9464",
        f"{prefix}_SERVICE_PORT_METRICS": "9464",
        f"{prefix}_PORT": f"tcp://{address}:9464",
        f"{prefix}_PORT_9464_TCP": f"tcp://{address}:9464",
        f"{prefix}_PORT_9464_TCP_PROTO": "tcp",
        f"{prefix}_PORT_9464_TCP_PORT": "9464",
        f"{prefix}_PORT_9464_TCP_ADDR": address,
    }


def render(stack, values):
    settings = {
        "group_id": stack.group,
        "impressions_topic": stack.impressions,
        "relevance_topic": stack.relevance,
        "rankings_topic": stack.rankings,
        "partitions": stack.partitions,
        "depth": 3,
    }
    values = values | {"settings": settings | values.get("settings", {})}
    return Release({"kafka": {"bootstrapServers": stack.bootstrap}} | values)


@pytest.fixture
def start(image, tmp_path):
    """Render the chart for a stack, start a worker's pod, and wait for its probes."""

    def start(stack, values=None, secrets=None, env=None):
        release = render(stack, values or {})
        data = {"stream-ranker": release["ConfigMap"]["data"]} | (secrets or {})
        pod = Pod("stream-ranker-0", release.pod, image, tmp_path, data, env)
        stack.workers.append(pod)
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
            path = release.container[probe]["httpGet"]["path"]
            pod.until(lambda path=path: pod.get(path)[0] == 200, probe, COMPILING)
        return pod, release

    return start


def assert_serves(stack):
    Traffic(stack, queries=5).load().send(50)
    rankings = stack.read_json(stack.rankings, 50)
    assert {(ranking["status"], len(ranking["ranking"])) for ranking in rankings} == {("ranked", 3)}


def compiled_kernels(pod):
    """A kernel that the image's cache lacks is compiled, and then saved in /tmp."""
    return list((pod.folder / "tmp").rglob("*.nbc"))


def test_the_pod_serves_without_compiling_and_stops_within_its_grace_period(start, stack):
    # The chart turns service links off, but the worker must not depend on that.
    links = {}
    for service in ["stream-ranker", "stream-ranker-metrics", "stream-ranker-kafka"]:
        links |= service_links(service)
    pod, release = start(stack, env=links)
    assert_serves(stack)
    assert compiled_kernels(pod) == []

    process = Path(f"/proc/{pod.process.pid}")
    assert re.search(r"Uid:\s+10001\s+10001", (process / "status").read_text())
    mounts = [line.split() for line in (process / "mounts").read_text().splitlines()]
    assert [mount[1] for mount in mounts if mount[3].startswith("rw")] == ["/tmp"]
    assert {event["instance"] for event in pod.events() if "instance" in event} == {pod.name}

    with Traffic(stack, queries=5).flowing():
        pod.until(lambda: pod.metric("impressions_total") > 100, "traffic")
        pod.process.terminate()
        assert pod.wait_exit(release.pod["terminationGracePeriodSeconds"]) == 0


def test_the_pod_compiles_for_a_cpu_that_the_cache_does_not_fit(start, stack):
    pod, _ = start(stack, {"extraEnv": [{"name": "NUMBA_CPU_NAME", "value": get_host_cpu_name()}]})
    assert_serves(stack)
    assert compiled_kernels(pod)


def test_strimzi_would_create_the_topics_that_the_worker_does(start, stack):
    _, release = start(
        stack,
        {
            "strimzi": {"enabled": True, "cluster": "main"},
            "settings": {"provider_fairness": "meritocratic"},
        },
    )
    specs = {topic["spec"]["topicName"]: topic["spec"] for topic in release.all("KafkaTopic")}
    assert set(specs) == {*stack.topics, stack.control, stack.market}
    wait_for(lambda: specs.keys() <= stack.admin.list_topics().topics.keys(), "every topic")
    resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in specs]
    for resource, answer in stack.admin.describe_configs(resources).items():
        own = ConfigSource.DYNAMIC_TOPIC_CONFIG.value
        created = {key: e.value for key, e in answer.result().items() if e.source == own}
        assert created == {key: str(value) for key, value in specs[resource.name]["config"].items()}


@pytest.mark.parametrize(
    ("way", "key", "header"),
    [
        ("basicAuth", "user-info", "Basic " + base64.b64encode(b"ranker:hunter2").decode()),
        ("bearerToken", "token", "Bearer ranker:hunter2"),
    ],
    ids=["basic", "bearer"],
)
def test_the_pod_signs_in_to_the_registry_with_a_mounted_secret(start, stack, way, key, header):
    with Registry() as registry:
        registry.authorization = header
        values = {
            "schemaRegistry": {"url": registry.url, way: {"secret": "login"}},
            "settings": {"rankings_format": "avro"},
        }
        start(stack, values, secrets={"login": {key: "ranker:hunter2"}})
        Traffic(stack, queries=1).load().send(1)
        (ranking,) = stack.read(stack.rankings, 1)
        registered = registry.client.get_latest_version(f"{stack.rankings}-value")
        assert ranking.value()[:5] == b"\0" + registered.schema_id.to_bytes(4)


@pytest.fixture(scope="module")
def secured():
    with SecuredBroker() as broker:
        yield broker


@pytest.mark.kafka
@pytest.mark.parametrize("listener", ["SASL", "MUTUAL"])
def test_the_pod_signs_in_with_mounted_secrets(start, secured, listener, tmp_path):
    identity = secured.authority.issue("root", password=KEY_PASSWORD)
    secrets = {
        "authority": {"ca.crt": secured.authority.pem},
        "login": {"username": "root", "password": PASSWORD},
        "client": {"tls.crt": identity.certificate, "tls.key": identity.key, "pin": KEY_PASSWORD},
    }
    tls = {"enabled": True, "ca": {"secret": "authority"}}
    kafka = {
        "SASL": {"tls": tls, "sasl": {"mechanism": "SCRAM-SHA-512", "secret": "login"}},
        "MUTUAL": {
            "tls": tls | {"client": {"secret": "client"}},
            "secretProperties": {"ssl.key.password": {"secret": "client", "key": "pin"}},
        },
    }[listener] | {"bootstrapServers": secured.address(listener)}
    with Stack(secured.bootstrap, tmp_path) as stack:
        start(stack, {"kafka": kafka}, secrets=secrets)
        assert_serves(stack)
