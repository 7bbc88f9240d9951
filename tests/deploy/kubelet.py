"""In place of the scheduler and a kubelet: starts, probes and ends a namespace's pods."""

import contextlib
import itertools
import threading
import time
from dataclasses import dataclass

from tests.deploy.control_plane import NODE


class Pretence:
    """Runs nothing. A server is ready at once, and a command has ended with `status`."""

    def __init__(self, pod, status=0):
        self.process = self
        self._status = status if pod["spec"]["restartPolicy"] == "Never" else None

    def poll(self):
        return self._status

    def terminate(self):
        self._status = 0

    kill = terminate

    def get(self, _):
        return 200, ""


@dataclass
class Life:
    pod: dict
    container: object
    address: str
    state: tuple = ()  # as last reported
    deadline: float | None = None  # of the grace period, once the pod is deleted

    @property
    def name(self):
        return self.pod["metadata"]["name"]


class Kubelet(contextlib.AbstractContextManager):
    """`start(pod)` gives a `tests.deploy.pod.Pod`, or a `Pretence`. `lives` has every pod so far.

    Nothing is restarted: a server that exits unasked, or outstays its grace, is one of `faults`.
    """

    def __init__(self, namespace, start=Pretence):
        self.start, self.lives, self.faults = start, [], []
        self._namespace, self._held = namespace, {}
        self._addresses = (f"10.1.{n // 250}.{n % 250 + 1}" for n in itertools.count())
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        for life in self.lives:
            life.container.kill()
        assert not self.faults, self.faults

    def running(self, container):
        """The pods whose container has this name, and that have not been told to stop."""
        return [life for life in self.started(container) if life.deadline is None]

    def started(self, container):
        return [
            life for life in self.lives if life.pod["spec"]["containers"][0]["name"] == container
        ]

    def _work(self):
        try:
            while not self._done.wait(0.2):
                for pod in self._namespace.all("Pod").values():
                    self._tend(pod)
        except BaseException as error:
            self.faults.append(repr(error))
            raise

    def _tend(self, pod):
        name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
        if uid not in self._held:
            if not self._bind(name, uid):
                return
            self._held[uid] = Life(pod, self.start(pod), next(self._addresses))
            self.lives.append(self._held[uid])
        life = self._held[uid]
        status = life.container.process.poll()
        if "deletionTimestamp" in pod["metadata"]:
            self._end(life, pod, status)
        elif pod["spec"]["restartPolicy"] == "Never":
            self._report(life, {None: "Running", 0: "Succeeded"}.get(status, "Failed"), False)
        elif status is None:
            probe = pod["spec"]["containers"][0]["readinessProbe"]["httpGet"]["path"]
            self._report(life, "Running", life.container.get(probe)[0] == 200)
        else:
            self._fault(f"{name} exited with {status}")
            self._report(life, "Running", False)

    def _bind(self, name, uid):
        """Only a pod that has a node gets its grace period. It may have been deleted meanwhile."""
        binding = {"metadata": {"name": name, "uid": uid}, "target": {"name": NODE}}
        with contextlib.suppress(OSError):
            return self._namespace.request("POST", "Pod", f"{name}/binding", binding)

    def _end(self, life, pod, status):
        if life.deadline is None:
            life.deadline = time.monotonic() + pod["spec"]["terminationGracePeriodSeconds"]
            life.container.process.terminate()
        elif status is not None:
            if status and pod["spec"]["restartPolicy"] != "Never":
                self._fault(f"{life.name} stopped with {status}")
            now = {"gracePeriodSeconds": 0, "preconditions": {"uid": pod["metadata"]["uid"]}}
            with contextlib.suppress(OSError):
                self._namespace.request("DELETE", "Pod", life.name, now)
        elif time.monotonic() > life.deadline:
            self._fault(f"{life.name} outstayed its grace period")
            life.container.kill()

    def _fault(self, fault):
        if fault not in self.faults:
            self.faults.append(fault)

    def _report(self, life, phase, ready):
        if life.state != (phase, ready):
            life.state = (phase, ready)
            now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
            condition = {"type": "Ready", "status": str(ready), "lastTransitionTime": now}
            status = {"phase": phase, "conditions": [condition], "podIPs": [{"ip": life.address}]}
            status["podIP"] = life.address
            self._namespace.request("PATCH", "Pod", f"{life.name}/status", {"status": status})
