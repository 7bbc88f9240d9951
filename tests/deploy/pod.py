"""Runs the chart's pod as a kubelet would, with no container engine.

The process gets the pod's command, environment, volumes and user, in a read-only root of its
own. The image is this interpreter with a fresh copy of the package, prepared as the Dockerfile
prepares it.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.deploy.tools import unpack
from tests.kafka.process import Worker
from tests.support import ROOT, free_port, missing

SYSTEM = ["/usr", "/bin", "/lib", "/lib64", sys.base_prefix, sys.prefix]


def instructions(keyword):
    """The arguments of each such instruction in the Dockerfile."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    return re.findall(rf"^{keyword} (.*)$", text, re.MULTILINE)


def build_image(folder, commit=None):
    """Install the package into `folder` with its kernels, and return the image's environment.

    With `commit`, the package is that release's.
    """
    if subprocess.run(["sh", "-c", "unshare --mount true"], capture_output=True).returncode:
        missing("running the pod needs Linux, util-linux and root, for a mount namespace")
    if commit:
        unpack(commit, "stream_ranker", folder)
    else:
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "stream_ranker", folder / "stream_ranker", ignore=ignore)
    # Each release has an entry point of its own.
    (folder / "stream-ranker").write_text('#!/bin/sh\nexec python -P -m stream_ranker "$@"\n')
    (folder / "stream-ranker").chmod(0o755)
    env = dict(pair.split("=", 1) for line in instructions("ENV") for pair in line.split())
    env |= {"PATH": f"/image:{sys.prefix}/bin:/usr/bin:/bin", "PYTHONPATH": str(folder)}
    (warm_up,) = re.findall(r"python (?:-P )?-c .*", "\n".join(instructions("RUN")))
    # As in the build, the working directory holds a second copy of the package.
    subprocess.run(warm_up, shell=True, env=env, cwd=ROOT, check=True)
    if not commit:
        (audit,) = [line for line in instructions("RUN") if "stream-ranker audit" in line]
        subprocess.run(audit, shell=True, env=env, cwd=folder, check=True)
    subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
    return env


class Pod(Worker):
    """The pod `name`, by its `spec`. Pods share the loopback address, so each gets a free port.

    `data` maps a ConfigMap's or a Secret's name to its keys and values. `env` is what the
    cluster adds.
    """

    def __init__(self, name, spec, image, folder, data, env=None):
        self.name, self._spec, self._data = name, spec, data
        (self._container,) = spec["containers"]
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        self.port = free_port()
        self.log_path = self.folder / f"{name}.log"
        (self.folder / "root").mkdir()

        variables = image | {"PYTHONPATH": "/image", "PYTHONFAULTHANDLER": "1"}
        variables["STREAM_RANKER_METRICS_HOST"] = "127.0.0.1"
        variables |= (env or {}) | dict(map(self._variable, self._container["env"]))
        arguments = [
            re.sub(r"\$\((\w+)\)", lambda reference: variables[reference[1]], argument)
            for argument in self._container["args"]
        ]
        # Of two equal flags, the later one holds.
        if arguments[0] == "serve":
            arguments += ["--host", "127.0.0.1", "--port", self.port]
        elif arguments[0] == "run":
            arguments += ["--metrics-port", self.port]
        context = self._spec["securityContext"]
        command = [
            *["chroot", f"--userspec={context['runAsUser']}:{context['runAsGroup']}"],
            *[f"--groups={context['fsGroup']}", self.folder / "root"],
            *["env", "-i", *map("=".join, variables.items())],
            *self._container["command"],
            *arguments,
        ]
        steps = [*self._mounts(image["PYTHONPATH"]), ["exec", *command]]
        script = "\n".join(shlex.join(map(str, step)) for step in steps)
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                ["unshare", "--mount", "sh", "-ec", script],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                umask=0o022,
            )

    def _variable(self, variable):
        if "value" in variable:
            return variable["name"], variable["value"]
        fields = {"metadata.name": self.name}
        return variable["name"], fields[variable["valueFrom"]["fieldRef"]["fieldPath"]]

    def _mounts(self, install):
        root = self.folder / "root"
        volumes = {volume["name"]: volume for volume in self._spec["volumes"]}
        binds = [
            (self._volume(volumes[mount["name"]]), mount["mountPath"], mount.get("readOnly"))
            for mount in self._container["volumeMounts"]
        ]
        binds += [(path, path, True) for path in [*SYSTEM, "/dev", "/proc"] if Path(path).exists()]
        yield ["mount", "-t", "tmpfs", "-o", "mode=755", "root", root]
        for source, target, read_only in [*binds, (install, "/image", True)]:
            yield ["mkdir", "-p", f"{root}{target}"]
            yield ["mount", "-o", "bind,ro" if read_only else "bind", source, f"{root}{target}"]
        yield ["mount", "-o", "remount,ro", root]

    def _volume(self, volume):
        folder = self.folder / volume["name"]
        folder.mkdir()
        folder.chmod(0o777 if volume.keys() & {"emptyDir", "persistentVolumeClaim"} else 0o755)
        if "configMap" in volume:
            for name, text in self._data[volume["configMap"]["name"]].items():
                self._write(folder / name, text, 0o644)
        for source in volume.get("projected", {}).get("sources", []):
            for item in source["secret"]["items"]:
                text = self._data[source["secret"]["name"]][item["key"]]
                self._write(folder / item["path"], text, volume["projected"]["defaultMode"])
        return folder

    def _write(self, path, text, mode):
        path.write_text(text)
        path.chmod(mode)
        os.chown(path, 0, self._spec["securityContext"]["fsGroup"])
