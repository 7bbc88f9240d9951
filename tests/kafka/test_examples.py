"""The example front end, as a user runs it."""

import subprocess
import sys

import pytest

from tests.kafka.process import PATIENCE, clean_environment
from tests.support import ROOT

pytestmark = pytest.mark.kafka

BY_SCORE = "scarlet-runner cherry-loafer ruby-pump brick-boot"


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
