"""Real etcd, kube-apiserver and kube-controller-manager on loopback, and Helm against them."""

import base64
import contextlib
import json
import secrets
import ssl
import subprocess
import urllib.error
import urllib.request

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.deploy.tools import CHART, attempt, find
from tests.kafka.certificates import Authority
from tests.kafka.process import PATIENCE, wait_for
from tests.support import free_port

NODE = "here"
CONTROLLERS = (
    "statefulset,deployment,replicaset,job,cronjob,disruption,endpointslice,"
    "serviceaccount,garbagecollector,namespace"
)
# Their operators do not run here, so the definitions check nothing.
CUSTOM = {
    "ScaledObject": "keda.sh/v1alpha1",
    "TriggerAuthentication": "keda.sh/v1alpha1",
    "KafkaTopic": "kafka.strimzi.io/v1",
    "ServiceMonitor": "monitoring.coreos.com/v1",
    "PrometheusRule": "monitoring.coreos.com/v1",
}
VERSIONS = CUSTOM | {"StatefulSet": "apps/v1", "Deployment": "apps/v1", "Job": "batch/v1"}
VERSIONS |= {"CronJob": "batch/v1", "EndpointSlice": "discovery.k8s.io/v1"}


class ControlPlane(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.kubeconfig = folder, folder / "kubeconfig"
        self._port, self._token = free_port(), secrets.token_hex()
        self._processes = {}

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def request(self, method, path, body=None):
        """Return the answer, or None for what is not there. A PATCH is a merge patch."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": kind}
        data = None if body is None else json.dumps(body).encode()
        url = f"https://127.0.0.1:{self._port}{path}"
        try:
            with self._opener.open(
                urllib.request.Request(url, data, headers, method=method), timeout=PATIENCE
            ) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            with error:
                if error.code != 404:
                    raise OSError(f"{method} {path}: {error.read().decode()}") from None

    def _start(self):
        authority = Authority("cluster authority")
        identity = authority.issue("kube-apiserver", "127.0.0.1")
        trust = urllib.request.HTTPSHandler(
            context=ssl.create_default_context(cadata=authority.pem)
        )
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trust)
        signing_key = ec.generate_private_key(ec.SECP256R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.TraditionalOpenSSL,
            serialization.NoEncryption(),
        )
        signer = self._save("signing.key", signing_key.decode())
        self._save(self.kubeconfig.name, json.dumps(self._client_settings(authority)))

        etcd, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self._run(
            "etcd",
            f"--data-dir={self.folder}/etcd",
            f"--listen-client-urls={etcd}",
            f"--advertise-client-urls={etcd}",
            f"--listen-peer-urls={peer}",
        )
        self._run(
            "kube-apiserver",
            f"--etcd-servers={etcd}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--secure-port={self._port}",
            f"--tls-cert-file={self._save('server.crt', identity.certificate)}",
            f"--tls-private-key-file={self._save('server.key', identity.key)}",
            f"--token-auth-file={self._save('tokens', f'{self._token},admin,1,system:masters')}",
            "--authorization-mode=RBAC",
            "--service-cluster-ip-range=10.96.0.0/16",
            f"--service-account-key-file={signer}",
            f"--service-account-signing-key-file={signer}",
            "--service-account-issuer=test",
        )
        self._await("/api/v1/namespaces/default")
        self.request("POST", "/api/v1/nodes", {"metadata": {"name": NODE}})
        for kind, version in CUSTOM.items():
            self._define(kind, version)
        self._run(
            "kube-controller-manager",
            f"--kubeconfig={self.kubeconfig}",
            "--secure-port=0",
            "--leader-elect=false",
            f"--controllers={CONTROLLERS}",
        )
        self._await("/api/v1/namespaces/default/serviceaccounts/default")

    def _client_settings(self, authority):
        cluster = {
            "server": f"https://127.0.0.1:{self._port}",
            "certificate-authority": str(self._save("ca.crt", authority.pem)),
        }
        return {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": self._token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }

    def _define(self, kind, api_version):
        (group, version), plural = api_version.split("/"), f"{kind.lower()}s"
        anything = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
        served = {"name": version, "served": True, "storage": True}
        spec = {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [served | {"schema": {"openAPIV3Schema": anything}}],
        }
        definition = {"metadata": {"name": f"{plural}.{group}"}, "spec": spec}
        self.request("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)
        self._await(f"/apis/{api_version}/{plural}")

    def _save(self, name, text):
        path = self.folder / name
        path.touch(0o600)
        path.write_text(text)
        return path

    def _run(self, tool, *arguments):
        with (self.folder / f"{tool}.log").open("wb") as log:
            process = subprocess.Popen([find(tool), *arguments], stdout=log, stderr=log)
        self._processes[tool] = process
        self.callback(process.wait)
        self.callback(process.kill)

    def _await(self, path):
        def there():
            for tool, process in self._processes.items():
                assert process.poll() is None, (self.folder / f"{tool}.log").read_text()[-3000:]
            with contextlib.suppress(OSError):
                return self.request("GET", path)

        wait_for(there, path, timeout=2 * PATIENCE, interval=0.25)


class Namespace:
    """A new namespace that enforces the restricted Pod Security level, with one Helm release."""

    def __init__(self, control_plane, release="stream-ranker"):
        self.name, self.release = f"test-{secrets.token_hex(4)}", release
        self._plane = control_plane
        labels = {
            f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")
        }
        metadata = {"name": self.name, "labels": labels}
        control_plane.request("POST", "/api/v1/namespaces", {"metadata": metadata})

    def request(self, method, kind, name="", body=None):
        prefix = f"/apis/{VERSIONS[kind]}" if kind in VERSIONS else "/api/v1"
        path = f"{prefix}/namespaces/{self.name}/{kind.lower()}s/{name}"
        return self._plane.request(method, path.rstrip("/"), body)

    def get(self, kind, name=None):
        return self.request("GET", kind, name or self.release)

    def all(self, kind):
        return {each["metadata"]["name"]: each for each in self.request("GET", kind)["items"]}

    def add_secret(self, name, data):
        self.request("POST", "Secret", body={"metadata": {"name": name}, "stringData": data})

    def data(self):
        """The keys and values of every ConfigMap and plain Secret, by its name."""
        found = {name: each.get("data", {}) for name, each in self.all("ConfigMap").items()}
        for name, secret in self.all("Secret").items():
            if secret["type"] == "Opaque":
                found[name] = {k: base64.b64decode(v).decode() for k, v in secret["data"].items()}
        return found

    def attempt(self, tool, *arguments, input=None):
        where = ["--kubeconfig", self._plane.kubeconfig, "--namespace", self.name]
        cache = ["--cache-dir", self._plane.folder / "cache"] if tool == "kubectl" else []
        return attempt(tool, *where, *cache, *arguments, input=input)

    def run(self, tool, *arguments, input=None):
        result = self.attempt(tool, *arguments, input=input)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "PodSecurity" not in result.stderr
        return result.stdout

    def install(self, values, *flags, chart=CHART):
        arguments = ["install", self.release, chart, "--values", "-", *flags]
        return self.run("helm", *arguments, input=json.dumps(values))

    def upgrade(self, values, *flags):
        """To this checkout's chart, keeping the values as the manual's commands do."""
        return self.run("helm", *self.upgrade_arguments(*flags), input=json.dumps(values))

    def upgrade_arguments(self, *flags):
        return ["upgrade", self.release, CHART, "--reuse-values", "--values", "-", *flags]

    def roll_back(self, *arguments):
        self.run("helm", "rollback", self.release, *arguments)

    def rolled_out(self, kind="StatefulSet", name=None):
        """The count of pods, once all are ready and of the newest revision. Else None."""
        resource = self.get(kind, name)
        status, wanted = resource["status"], resource["spec"]["replicas"]
        counts = {status.get(key, 0) for key in ("replicas", "updatedReplicas", "readyReplicas")}
        seen = status.get("observedGeneration") == resource["metadata"]["generation"]
        return wanted if seen and counts == {wanted} else None
