"""Seconds for a small job with no compiled kernels, as after an install, beside a full cache."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import stream_ranker
from benchmarks.tables import print_table
from stream_ranker.engine import warm_up

PACKAGE = Path(stream_ranker.__file__).parent
JOBS = {"plan": "shop.csv", "replay": "events.jsonl"}


def run(command: str, home: Path, environment: dict[str, str]) -> tuple[float, bytes]:
    arguments = [sys.executable, "-m", "stream_ranker", command]
    began = time.perf_counter()
    output = subprocess.check_output(
        [*arguments, PACKAGE.parent / "examples" / JOBS[command]], cwd=home, env=environment
    )
    return time.perf_counter() - began, output


def main() -> None:
    warm_up()
    rows = []
    for command, file in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / PACKAGE.name
            shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
            subprocess.run([sys.executable, "-m", "compileall", "-q", copy], check=True)  # as pip
            empty = dict(os.environ, NUMBA_CACHE_DIR=folder, XDG_CACHE_HOME=folder)
            cold, first = run(command, Path(folder), empty)
        warm, later = run(command, PACKAGE.parent, dict(os.environ))
        rows.append([f"{command} {file}", cold, warm, first == later])
    print_table(["command", "first run", "with a cache", "same output"], rows)


if __name__ == "__main__":
    main()
