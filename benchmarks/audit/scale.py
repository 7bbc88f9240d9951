"""The audit's time and memory on a log, and on one that is ten times as long."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec

from benchmarks.tables import print_table
from stream_ranker.audit.visitors import Visitors

from . import shop

BLOCK = 5_000  # impressions that the engine ranks; the log is copies of them under new names


def renamed(block: bytes, copy: int) -> bytes:
    """With impression and query ids of its own, so that the audit's tables really grow."""
    return block.replace(b'"page ', b'"page %d-' % copy).replace(b'"query ', b'"query %d-' % copy)


def run(records: bytes, feedback: bytes, copies: int) -> tuple[int, float, float, float]:
    """Impressions, seconds, seconds of CPU, and peak MB. The records go through a pipe."""
    with tempfile.TemporaryDirectory() as folder:
        clicks, result = Path(folder, "feedback.jsonl"), Path(folder, "result.json")
        with clicks.open("wb") as file:
            file.writelines(renamed(feedback, copy) for copy in range(copies))
        command = [sys.executable, "-m", "stream_ranker", "audit", "-", "--json"]
        start = time.monotonic()
        with result.open("wb") as out:
            audit = subprocess.Popen(
                [*command, "--feedback", clicks], stdin=subprocess.PIPE, stdout=out
            )
            with audit.stdin as pipe:
                pipe.writelines(renamed(records, copy) for copy in range(copies))
            _, status, usage = os.wait4(audit.pid, 0)
        audit.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.monotonic() - start
        if audit.returncode:
            raise SystemExit("The audit failed.")
        found = json.loads(result.read_bytes())
    if found["feedback"]["matched"] != copies * feedback.count(b"\n") or not found["attention"]:
        raise SystemExit("The audit did not use all of the log.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return found["records"]["ranked"], seconds, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=5_000_000, help="of the longer log")
    copies = max(parser.parse_args().impressions // BLOCK // 10, 1)
    pages = shop.serve("fixed scores", BLOCK, seed=0)
    records = b"".join(page.record + b"\n" for page in pages)
    feedback = msgspec.json.Encoder().encode_lines(shop.feedback(pages, Visitors()))
    short, long = run(records, feedback, copies), run(records, feedback, 10 * copies)
    ratios = (f"{a / b:.1f} times" for a, b in zip(long, short, strict=True))
    print_table(("impressions", "seconds", "seconds of CPU", "peak MB"), (short, long, [*ratios]))


if __name__ == "__main__":
    main()
