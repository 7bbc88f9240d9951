"""One release's life under traffic: real controllers make its pods, which run on real Kafka."""

import json
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deploy.control_plane import Namespace
from tests.deploy.kubelet import Kubelet
from tests.deploy.pod import Pod, build_image
from tests.deploy.tools import RELEASES, unpack
from tests.kafka import acls
from tests.kafka.checker import Setup, check
from tests.kafka.evidence import settle
from tests.kafka.harness import Stack
from tests.kafka.process import PATIENCE, wait_for
from tests.kafka.secured import PASSWORD, SecuredBroker
from tests.kafka.traffic import SearchTraffic

pytestmark = [pytest.mark.kafka, pytest.mark.timeout(1500)]

KEY = "key-4Rt8wq2LmZ0c7Vx1"
# The last release counted merit without a limit, so only equal targets mean the same in both.
SETUP = Setup(depth=5, providers="demographic")
# All that the last release's manual told its users to grant.
RELEASED_ACLS = {
    ("Group", "<group>", "Read"),
    ("TransactionalId", "<group>-", "Write"),
    *(("Topic", name, "Read") for name in ("relevance", "impressions", "state", "reroute")),
    *(
        ("Topic", name, operation)
        for name in ("rankings", "state", "reroute", "dead-letters")
        for operation in ("Write", "DescribeConfigs")
    ),
}
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Deployment:
    def __init__(self, stack, namespace, images):
        self.stack, self.namespace, self._images = stack, namespace, images
        self.kubelet = Kubelet(namespace, self._start)

    def _start(self, pod):
        released = pod["spec"]["containers"][0]["image"].endswith(":0.1.0")
        name, data = pod["metadata"]["name"], self.namespace.data()
        started = Pod(name, pod["spec"], self._images[released], self.stack.folder, data)
        self.stack.workers.append(started)
        return started

    def pods(self, container):
        return [life.container for life in self.kubelet.running(container)]

    def each_worker(self, metric, **labels):
        return [worker.metric(metric, **labels) for worker in self.pods("worker")]

    def until(self, condition, what):
        def met():
            assert not self.kubelet.faults
            return condition()

        return wait_for(met, what, 3 * PATIENCE, 0.5)

    def await_workers(self, count):
        self.until(lambda: self.namespace.rolled_out() == count, f"{count} workers")
        self.until(lambda: all(self.each_worker("impressions_total")), "each worker to rank")

    def post(self, route, body):
        (gateway,) = self.pods("gateway")
        headers = {"Authorization": f"Bearer {KEY}", "Content-Type": "application/json"}
        url = f"http://127.0.0.1:{gateway.port}/v1/{route}"
        with _direct.open(urllib.request.Request(url, json.dumps(body).encode(), headers)) as reply:
            return reply.status, json.loads(reply.read() or "null")

    def ask_until_ranked(self):
        """A busy machine or a rebalance may give a fallback first."""
        request = {
            "query_id": "over http",
            "candidates": {"a": 0.9, "b": 0.8},
            "timeout_ms": 10_000,
        }

        def ranked():
            _, answer = self.post("rank", request)
            return answer["status"] == "ranked" and answer

        return self.until(ranked, "a ranking from the gateway")


@pytest.fixture
def deployment(request, control_plane, tmp_path):
    with ThreadPoolExecutor() as pool, SecuredBroker() as broker:
        released = pool.submit(build_image, tmp_path / "released", RELEASES[-1])
        images = {False: request.getfixturevalue("image"), True: released.result()}
        with Stack(broker.bootstrap, tmp_path) as stack:
            made = Deployment(stack, Namespace(control_plane), images)
            made.namespace.add_secret("login", {"password": PASSWORD})
            made.namespace.add_secret("callers", {"keys": KEY})
            made.address = broker.address("BARESASL")
            with made.kubelet:
                yield made


def upgrade_from_the_last_release(deployment):
    stack, namespace = deployment.stack, deployment.namespace
    settings = {
        name.removeprefix("STREAM_RANKER_").lower(): value for name, value in stack.env.items()
    }
    del settings["bootstrap_servers"]
    settings |= {"partitions": stack.partitions, "depth": 5, "provider_fairness": SETUP.providers}
    sasl = {"mechanism": "PLAIN", "secret": "login", "username": "limited"}
    kafka = {"bootstrapServers": deployment.address, "sasl": sasl}
    values = {"settings": settings, "kafka": kafka, "minReadySeconds": 0}
    namespace.install(values, chart=unpack(RELEASES[-1], "deploy/chart", stack.folder))
    deployment.await_workers(2)

    namespace.upgrade({})
    deployment.await_workers(2)
    assert len(deployment.kubelet.started("worker")) == 4
    deployment.until(lambda: deployment.each_worker("feature_off") == [2, 2], "both features off")


def switch_the_new_parts_on(deployment):
    values = {
        "kafka": {"sasl": {"username": "root"}},
        "settings": {"record_details": True, "feedback_topic": f"{deployment.stack.group}-clicks"},
        "rules": {"profiles": {"app": {"depth": 3}}},
        "gateway": {"enabled": True, "replicas": 1, "apiKeys": {"secret": "callers"}},
        "audit": {"enabled": True, "reportsClaim": "reports", "extraArgs": ["--json"]},
        "networkPolicy": {"enabled": True},
    }
    deployment.namespace.upgrade(values, "--wait")
    deployment.await_workers(2)
    deployment.until(lambda: deployment.each_worker("rules_version") == [1, 1], "the rules")
    assert deployment.each_worker("feature_off") == [0, 0]
    click = {"impression_id": deployment.ask_until_ranked()["impression_id"], "item": "a"}
    assert deployment.post("feedback", click)[0] == 202


def upgrade_during_a_pause(deployment):
    stack = deployment.stack
    (stack.folder / "later.toml").write_text("[profiles.app]\ndepth = 4\n")
    for command in [("rules", "apply", stack.folder / "later.toml"), ("pause",)]:
        assert stack.run(*command).returncode == 0
    before = stack.run("rules", "history").stdout
    deployment.namespace.upgrade({})
    assert len(deployment.kubelet.started("rules")) == 2
    assert stack.run("rules", "history").stdout == before
    deployment.until(lambda: deployment.each_worker("paused") == [1, 1], "the pause to hold")
    assert stack.run("resume").returncode == 0
    deployment.until(lambda: deployment.each_worker("paused") == [0, 0], "the pause to end")


def scale_repartition_and_roll_back(deployment):
    namespace = deployment.namespace
    namespace.run("kubectl", "scale", "statefulset/stream-ranker", "--replicas=3")
    deployment.await_workers(3)
    deployment.stack.partitions = 7
    namespace.upgrade({"repartition": True, "settings": {"partitions": 7}})
    namespace.upgrade({"repartition": False})
    namespace.roll_back()
    deployment.await_workers(3)
    deployment.until(lambda: sum(deployment.each_worker("assigned_partitions")) == 7, "all seven")
    assert len(deployment.kubelet.started("repartition")) == 1
    deployment.ask_until_ranked()


def run_the_audit(deployment):
    deployment.namespace.run(
        "kubectl", "create", "job", "now", "--from=cronjob/stream-ranker-audit"
    )
    (audit,) = deployment.until(lambda: deployment.pods("audit"), "the audit")
    assert audit.wait_exit() == 0, audit.log()
    assert '"misallocation"' in audit.log()
    assert "<html" in (audit.folder / "reports" / f"{audit.name}.html").read_text()


def test_nothing_is_lost_or_repeated_from_the_last_release_to_uninstall(deployment):
    stack = deployment.stack
    stack.create_topics()
    acls.grant_only(stack, RELEASED_ACLS)
    traffic = SearchTraffic(stack, depth=5).load()
    with traffic.flowing(rate=100):
        upgrade_from_the_last_release(deployment)
        switch_the_new_parts_on(deployment)
    settle(stack)
    upgrade_during_a_pause(deployment)
    traffic.updates = 0  # A repartition does not keep the order of records that wait.
    with traffic.flowing(rate=100):
        scale_repartition_and_roll_back(deployment)
    run_the_audit(deployment)

    evidence = check(stack, setup=SETUP)
    assert evidence.providers and len(evidence.rankings) > traffic.sent
    print(f"{len(evidence.rankings)} impressions in {len(deployment.kubelet.lives)} pods")
    assert not list(stack.folder.glob("*/tmp/**/*.nbc")), "a pod compiled a kernel"
    deployment.namespace.run("helm", "uninstall", "stream-ranker")
    deployment.until(lambda: not deployment.namespace.all("Pod"), "every pod to stop")
