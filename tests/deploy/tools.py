"""The outside tools, and the files that they check."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import pytest
import yaml

from tests.support import ROOT, missing

CHART = ROOT / "deploy/chart"
COMPOSE = ROOT / "deploy/compose"
ALERTS = CHART / "files/alerts.yaml"
DASHBOARD = CHART / "files/dashboard.json"
EVERYTHING = Path(__file__).with_name("everything.yaml")

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
_SEARCHED = [_CACHE / "stream-ranker/bin", Path(sys.executable).parent, *os.get_exec_path()]
RELEASES = ["4866815", "57ec05f"]


def find(tool):
    path = shutil.which(tool, path=os.pathsep.join(map(str, _SEARCHED)))
    return path or missing(f"{tool} is missing: run scripts/setup and scripts/install-deploy-tools")


def attempt(tool, *arguments, input=None):
    command = [find(tool), *map(str, arguments)]
    return subprocess.run(command, input=input, capture_output=True, text=True, check=False)


def run(tool, *arguments, input=None):
    """Return the output of a tool that has to succeed."""
    result = attempt(tool, *arguments, input=input)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def unpack(commit, path, folder):
    """Write `path` as it was at `commit` into `folder`, and return where it now is."""
    archive = subprocess.run(["git", "archive", commit, path], cwd=ROOT, capture_output=True)
    if archive.returncode:
        # No installer can give a shallow clone or a source archive its history.
        pytest.skip(f"this test needs the commit {commit}: run git fetch --unshallow")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(files.extractfile(member).read())
    return folder / path


def template_arguments(release="stream-ranker", chart=CHART):
    """Arguments for `helm`, which then reads values from its standard input."""
    return ["template", release, chart, "--namespace", "search", "--values", "-"]


class Release:
    """The chart rendered with `values`. Indexing by kind gives the one resource of that kind."""

    def __init__(self, values=None, name="stream-ranker", chart=CHART):
        self.text = run("helm", *template_arguments(name, chart), input=json.dumps(values or {}))
        self.resources = [resource for resource in yaml.safe_load_all(self.text) if resource]

    def all(self, kind):
        return [resource for resource in self.resources if resource["kind"] == kind]

    def __getitem__(self, kind):
        (resource,) = self.all(kind)
        return resource

    @property
    def template(self):
        return self["StatefulSet"]["spec"]["template"]

    @property
    def pod(self):
        return self.template["spec"]

    @property
    def container(self):
        return self.pod["containers"][0]

    @property
    def toml(self):
        (text,) = filter(None, (map_["data"].get("config.toml") for map_ in self.all("ConfigMap")))
        return text

    @property
    def config(self):
        return tomllib.loads(self.toml)


def alerts():
    (group,) = yaml.safe_load(ALERTS.read_text())["groups"]
    return group["rules"]


def panels():
    return [p for p in json.loads(DASHBOARD.read_text())["panels"] if p["type"] != "row"]


def metric_names(text):
    """The worker's metrics that `text` mentions, a histogram under its own name."""
    names = re.findall(r"\bstream_ranker_\w+", text)
    return {re.sub(r"_(bucket|sum|count)$", "", name) for name in names}
