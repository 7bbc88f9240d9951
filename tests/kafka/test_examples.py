"""The README's walk and the example front end, as a user runs them."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.kafka.process import PATIENCE, clean_environment
from tests.support import ROOT, free_port

pytestmark = pytest.mark.kafka

BY_SCORE = "scarlet-runner cherry-loafer ruby-pump brick-boot"


def test_the_readme_walk(stack, tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    walk = re.search(r"## On your own Kafka.*?```sh\n(.*?)```", readme, re.DOTALL)[1]
    port = str(free_port())
    walk = walk.replace("localhost:9092", stack.bootstrap).replace("9464", port)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    env = clean_environment() | stack.env
    env |= {"STREAM_RANKER_METRICS_HOST": "127.0.0.1", "STREAM_RANKER_METRICS_PORT": port}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"

    script = f"trap 'kill $!; wait' EXIT\n{walk}"
    shell = subprocess.Popen(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env=env,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        output = shell.communicate(timeout=PATIENCE)[0]
    except subprocess.TimeoutExpired:
        os.killpg(shell.pid, signal.SIGKILL)
        raise
    assert shell.returncode == 0, output
    assert "<svg" in (tmp_path / "report.html").read_text(encoding="utf-8")
    pages = [line.split()[1:] for line in output.splitlines() if line.startswith("fair:")]
    served = [ranking["ranking"] for ranking in stack.read_json(stack.rankings, 5)]
    assert len(served) == 5 and len({page[0] for page in served}) > 1
    # On a loaded machine an answer may come after the front end's timeout.
    assert pages and all(page in served and len(page) == 5 for page in pages)
    assert re.search(r"Query red shoes\n\d impressions?, debt", output)


@pytest.mark.parametrize("situation", ["no worker", "unknown query"])
def test_the_front_end_falls_back(stack, situation):
    stack.create_topics()
    timeout = "0.2"
    if situation == "unknown query":
        stack.start()
        timeout = str(10 * PATIENCE)  # only an answer can end this wait in time
    search = [sys.executable, ROOT / "examples/search.py", "red shoes", "--timeout", timeout]
    done = subprocess.run(
        search,
        env=clean_environment() | stack.env,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert len(lines) == 5 and all(line.startswith(f"fallback: {BY_SCORE}") for line in lines)
