"""The Dockerfile and the Compose stack, as far as they can be checked with no container engine."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path, PurePosixPath

import yaml

from tests.deploy.pod import instructions
from tests.deploy.tools import ALERTS, COMPOSE, DASHBOARD, Release, run
from tests.kafka.process import PATIENCE
from tests.support import ROOT, missing

SERVICES = yaml.safe_load((COMPOSE / "compose.yaml").read_text())["services"]


def mounted(service):
    """Map each path in the container to the file that is mounted there."""
    pairs = [volume.split(":")[:2] for volume in SERVICES[service]["volumes"]]
    return {PurePosixPath(to): (COMPOSE / source).resolve(strict=True) for source, to in pairs}


def test_hadolint():
    assert run("hadolint", "--failure-threshold", "style", ROOT / "Dockerfile") == ""


def test_the_build_context_is_what_the_dockerfile_copies():
    copies = [line.split()[:-1] for line in instructions("COPY") if "--from" not in line]
    copied = {source for sources in copies for source in sources}
    ignored = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in ignored
    assert {line[1:] for line in ignored if line.startswith("!")} == copied
    assert all((ROOT / source).exists() for source in copied)


def test_the_chart_runs_the_images_user_and_command():
    release = Release()
    context, container = release.pod["securityContext"], release.container
    assert instructions("USER") == [f"{context['runAsUser']}:{context['runAsGroup']}"]
    (entry,) = map(json.loads, instructions("ENTRYPOINT"))
    assert entry[-1:] == container["command"]
    assert instructions("EXPOSE") == [f"8080 {container['ports'][0]['containerPort']}"]


def test_as_pid_1_the_entry_point_keeps_a_sigterm_that_comes_before_its_handler(tmp_path):
    as_pid_1 = ["unshare", "--pid", "--kill-child"]
    if subprocess.run(["sh", "-c", "unshare --pid --fork true"], capture_output=True).returncode:
        missing("a process becomes PID 1 only with Linux, util-linux and root")
    # This holds the interpreter at its start, until standard input is closed.
    (tmp_path / "sitecustomize.py").write_text("import sys; print(flush=True); sys.stdin.read()")
    ((*entry, _),) = map(json.loads, instructions("ENTRYPOINT"))
    command = [*as_pid_1, *entry, sys.executable, "-m", "stream_ranker", "run", "--help"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, **pipes
    ) as outer:
        outer.stdout.readline()
        first = Path(f"/proc/{outer.pid}/task/{outer.pid}/children").read_text()
        os.kill(int(first), signal.SIGTERM)
        printed, _ = outer.communicate(timeout=PATIENCE)
    assert (outer.returncode, printed) == (0, b""), "it went on to run the command"


def test_compose_prometheus_scrapes_every_worker_with_the_shared_rules():
    files = mounted("prometheus")
    path = PurePosixPath("/etc/prometheus/prometheus.yml")
    run("promtool", "check", "config", "--syntax-only", files[path])
    config = yaml.safe_load(files[path].read_text())
    assert [files[path.parent / name] for name in config["rule_files"]] == [ALERTS.resolve()]
    workers = [name for name, service in SERVICES.items() if service.get("command") == ["run"]]
    targets = {job["job_name"]: job["static_configs"] for job in config["scrape_configs"]}
    assert targets == {
        "stream-ranker": [{"targets": [f"{name}:9464" for name in workers]}],
        "stream-ranker-gateway": [{"targets": ["gateway:8080"]}],
    }
    assert len({SERVICES[name]["hostname"] for name in workers}) == 2


def test_compose_grafana_opens_on_the_shared_dashboard():
    files = mounted("grafana")
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert files[PurePosixPath(home)] == DASHBOARD.resolve()
    (provider,) = yaml.safe_load((COMPOSE / "grafana-dashboards.yaml").read_text())["providers"]
    assert provider["options"]["path"] == str(PurePosixPath(home).parent)


def test_compose_publishes_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
