"""Everyday Helm against a real control plane, with pods that only pretend to run."""

import contextlib
import json
import re
import shlex

import pytest
import yaml

import stream_ranker
from tests.deploy.control_plane import Namespace
from tests.deploy.kubelet import Kubelet, Pretence
from tests.deploy.tools import EVERYTHING, RELEASES, unpack
from tests.kafka.process import wait_for

QUICK = {"minReadySeconds": 0}
GATEWAY = {"gateway": {"enabled": True, "noAuth": True, "replicas": 1}}
AUTOSCALING = {"autoscaling": {"enabled": True, "minReplicas": 3}}
GROWN = {"repartition": True, "settings": {"partitions": 24}}
# Helm 4 applies on the server. With this flag it patches from the client, as Helm 3 does.
BOTH_WAYS = pytest.mark.parametrize("way", ["--server-side=true", "--server-side=false"])


@pytest.fixture
def namespace(control_plane):
    return Namespace(control_plane)


@pytest.fixture
def kubelet(namespace):
    with Kubelet(namespace) as running:
        yield running


def await_workers(namespace, count):
    wait_for(lambda: namespace.rolled_out() == count, f"{count} workers")


def replicas(namespace):
    return namespace.get("StatefulSet")["spec"]["replicas"]


def scale(namespace, count, what="statefulset/stream-ranker"):
    namespace.run("kubectl", "scale", what, f"--replicas={count}")


def config(namespace):
    return namespace.get("ConfigMap")["data"]["config.toml"]


def test_every_part_is_admitted_and_uninstalls(control_plane):
    namespace = Namespace(control_plane, release="2026.shop")
    name = "sr-2026-shop-stream-ranker"
    values = yaml.safe_load(EVERYTHING.read_text()) | QUICK
    values |= {"repartition": False, "priorityClassName": ""}
    values["strimzi"]["namespace"] = ""
    with Kubelet(namespace) as kubelet:
        namespace.install(values)
        namespace.run("kubectl", "create", "job", "now", f"--from=cronjob/{name}-audit")
        wait_for(lambda: namespace.rolled_out("StatefulSet", name), "the workers")
        wait_for(lambda: namespace.rolled_out("Deployment", f"{name}-gateway"), "the gateway")
        wait_for(lambda: kubelet.started("audit"), "the audit")
        assert len(kubelet.started("rules")) == 1

        def served():
            return {
                each["metadata"]["labels"]["kubernetes.io/service-name"]: {
                    endpoint["addresses"][0] for endpoint in each["endpoints"] or []
                }
                for each in namespace.all("EndpointSlice").values()
            }

        expected = {
            service: {life.address for life in kubelet.running(container)}
            for service, container in [(name, "worker"), (f"{name}-gateway", "gateway")]
        }
        wait_for(lambda: served() == expected, "each Service to have its own pods alone")

        topics = namespace.all("KafkaTopic").keys()
        namespace.run("helm", "uninstall", namespace.release)
        left = ["Pod", "Job", "StatefulSet", "Deployment", "Service", "ConfigMap", "ScaledObject"]
        wait_for(lambda: not any(map(namespace.all, left)), "everything to go")
        assert topics and namespace.all("KafkaTopic").keys() == topics


def test_the_namespace_does_refuse_a_pod_that_is_not_restricted(namespace):
    pod = {"metadata": {"name": "plain"}, "spec": {"containers": [{"name": "a", "image": "a"}]}}
    wait_for(lambda: namespace.get("ServiceAccount", "default"), "the default account")
    with pytest.raises(OSError, match="violates PodSecurity"):
        namespace.request("POST", "Pod", body=pod)


@pytest.mark.parametrize("commit", RELEASES)
def test_a_released_chart_upgrades_with_its_values_and_rolls_back(
    commit, namespace, kubelet, tmp_path
):
    def images():
        return {life.pod["spec"]["containers"][0]["image"] for life in kubelet.running("worker")}

    values = QUICK | {"settings": {"depth": 7}, "strimzi": {"enabled": True, "cluster": "main"}}
    namespace.install(values, chart=unpack(commit, "deploy/chart", tmp_path))
    await_workers(namespace, 2)
    namespace.upgrade({})
    await_workers(namespace, 2)
    assert images() == {f"stream-ranker:{stream_ranker.__version__}"}
    assert "depth = 7" in config(namespace)

    namespace.upgrade(GATEWAY | {"rules": "", "networkPolicy": {"enabled": True}})
    wait_for(lambda: namespace.rolled_out("Deployment", "stream-ranker-gateway"), "the gateway")
    assert {"stream-ranker-control", "feedback"} < namespace.all("KafkaTopic").keys()

    namespace.roll_back(1)
    await_workers(namespace, 2)
    assert images() == {"stream-ranker:0.1.0"}


@BOTH_WAYS
@pytest.mark.parametrize("commit", [RELEASES[-1], None], ids=["released", "this"])
def test_switching_autoscaling_on_keeps_the_pods(way, commit, namespace, tmp_path):
    chart = {"chart": unpack(commit, "deploy/chart", tmp_path)} if commit else {}
    namespace.install({"replicas": 6}, way, **chart)
    for values in [AUTOSCALING, {"settings": {"depth": 5}}]:
        namespace.upgrade(values)
        assert replicas(namespace) == 6
    scale(namespace, 4)  # as the autoscaler does
    namespace.upgrade({"settings": {"depth": 6}})
    assert replicas(namespace) == 4


@BOTH_WAYS
def test_upgrades_and_rollbacks_leave_the_count_to_the_autoscaler(way, namespace):
    namespace.install(AUTOSCALING, way)
    scale(namespace, 4)
    namespace.upgrade({"settings": {"depth": 5}})
    scale(namespace, 5)
    namespace.roll_back()
    assert replicas(namespace) == 5 and "depth" not in config(namespace)


def test_a_count_set_by_hand_outlasts_upgrades(namespace):
    namespace.install(GATEWAY)
    scale(namespace, 3)
    scale(namespace, 4, "deployment/stream-ranker-gateway")
    for depth in (5, 6):
        assert "The workers stay at 3" in namespace.upgrade({"settings": {"depth": depth}})
    namespace.roll_back()
    assert replicas(namespace) == 3 and "depth = 5" in config(namespace)
    assert namespace.get("Deployment", "stream-ranker-gateway")["spec"]["replicas"] == 4

    # A rollback replays a stored manifest, which no chart can fit to the live count.
    namespace.roll_back(1, "--force-conflicts")
    assert replicas(namespace) == 2 and "depth" not in config(namespace)


def test_a_second_opinion_on_the_count_changes_nothing_and_says_what_to_do(namespace):
    namespace.install({})
    scale(namespace, 3)
    values = {"replicas": 5, "settings": {"depth": 5}}
    refusal = namespace.attempt("helm", *namespace.upgrade_arguments(), input=json.dumps(values))
    assert refusal.returncode and replicas(namespace) == 3 and "depth" not in config(namespace)

    namespace.run(*shlex.split(re.search(r"upgrade again: (kubectl .*)", refusal.stderr)[1]))
    namespace.upgrade(values)
    assert replicas(namespace) == 5
    namespace.upgrade({"replicas": 4})
    assert replicas(namespace) == 4


def test_from_the_client_an_upgrade_restores_the_count(namespace):
    namespace.install({}, "--server-side=false")
    scale(namespace, 0)
    namespace.upgrade({})
    assert replicas(namespace) == 2


@pytest.mark.parametrize(
    ("values", "way"),
    [({}, "--server-side=true"), (AUTOSCALING, "--server-side=true"), ({}, "--server-side=false")],
    ids=["by hand", "autoscaled", "client"],
)
def test_a_repartition_stops_the_workers_once_and_is_safe_to_roll_back_to(
    values, way, namespace, kubelet
):
    namespace.install(QUICK | values | {"replicas": 3 if way.endswith("false") else 2}, way)
    scale(namespace, 3)
    await_workers(namespace, 3)
    seen = []

    class Move(Pretence):
        """Like the command, it waits for the last worker to go."""

        def poll(self):
            if namespace.all("Pod").keys() & {life.name for life in kubelet.started("worker")}:
                return None
            if not seen:
                scaled = namespace.all("ScaledObject").values()
                seen.extend(each["metadata"]["annotations"] for each in scaled)
            return 0

    kubelet.start = lambda pod: (Move if "repartition" in pod["metadata"]["name"] else Pretence)(
        pod
    )
    namespace.upgrade(GROWN)
    await_workers(namespace, 3)
    parts = [life.pod["spec"]["containers"][0]["name"] for life in kubelet.lives]
    assert parts == [*["worker"] * 3, "repartition", *["worker"] * 3]
    assert [each["autoscaling.keda.sh/paused-replicas"] for each in seen] == ["0"] * bool(values)
    assert "paused-replicas" not in json.dumps(namespace.all("ScaledObject"))

    namespace.upgrade({})  # with repartition still true
    namespace.upgrade({"repartition": False})
    namespace.roll_back()
    await_workers(namespace, 3)
    assert len(kubelet.lives) == len(parts)


def test_a_repartition_that_fails_can_be_tried_again(namespace, kubelet):
    class Endless(Pretence):
        def __init__(self, pod):
            super().__init__(pod, status=None)

    namespace.install(QUICK)
    await_workers(namespace, 2)
    kubelet.start = Endless
    arguments = namespace.upgrade_arguments("--timeout=3s")
    assert namespace.attempt("helm", *arguments, input=json.dumps(GROWN)).returncode
    wait_for(lambda: not kubelet.running("worker"), "the workers to stop")

    kubelet.start = Pretence
    namespace.upgrade(GROWN)
    await_workers(namespace, 2)
    assert "partitions = 24" in config(namespace)


def test_new_rules_restart_no_pod_and_a_rollback_applies_the_old_ones(namespace, kubelet):
    applied = []

    def start(pod):
        with contextlib.suppress(ValueError):
            _, _, path, _ = pod["spec"]["containers"][0]["args"]
            applied.append(namespace.data()["stream-ranker"][path.rpartition("/")[2]])
        return Pretence(pod)

    kubelet.start = start
    first, second = "[default]\ndepth = 5\n", "[default]\ndepth = 6\n"
    namespace.install(QUICK | {"rules": first})
    namespace.upgrade({"rules": second})
    namespace.roll_back()
    await_workers(namespace, 2)
    assert applied == [first, second, first]
    assert len(kubelet.started("worker")) == 2
