"""One gateway's fair pages a second, beside the same server when it only parses and sorts.

It needs wrk, and Linux. The gateway shares the machine with the broker and the worker, so the
table also has the rate that each server would reach on a core of its own, from its CPU time.
"""

import argparse
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from benchmarks.tables import print_table
from benchmarks.worker.rig import Deployment, broker
from benchmarks.worker.sorters import PARSERS
from benchmarks.worker.workload import Workload
from tests.support import ROOT, free_port

from .rig import start_gateway

QUERIES, BODIES = 1_000, 5_000
SCRIPT = """
local requests, turn = {}, 0
function init(args)
  for body in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("POST", "/v1/rank", nil, body)
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
"""


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def load(folder: Path, port: int, pid: int, seconds: int, callers: int) -> tuple[float, float]:
    """Responses a second, and for each second of the server's CPU time."""
    command = ["wrk", "-t1", f"-c{callers}", f"-d{seconds}", "--timeout=30", "-s", "load.lua"]
    command += [f"http://127.0.0.1:{port}", "--", "bodies"]
    before = cpu_seconds(pid)
    report = subprocess.check_output(command, cwd=folder, text=True)
    figures = re.search(r"(\d+) requests in.*Requests/sec: *([\d.]+)", report, re.DOTALL)
    if not figures or "Non-2xx" in report or "Socket errors" in report:
        sys.exit(report)
    return float(figures[2]), int(figures[1]) / (cpu_seconds(pid) - before)


def start_sorter(deployment: Deployment, parser: str) -> tuple[int, int]:
    port = free_port()
    command = [sys.executable, "-m", "benchmarks.gateway.sorter", parser, str(port)]
    process = deployment.enter_context(subprocess.Popen(command, cwd=ROOT))
    deployment.callback(process.kill)
    while process.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return port, process.pid
        time.sleep(0.1)
    sys.exit("the sorter did not start")


def compare(bootstrap: str, seconds: int, rounds: int, warming: int, callers: int) -> None:
    with Deployment(bootstrap) as deployment:
        bodies = [value for *_, value in Workload(QUERIES).searches(BODIES)]
        (deployment.folder / "bodies").write_bytes(b"\n".join(bodies))
        (deployment.folder / "load.lua").write_text(SCRIPT)
        deployment.start_worker()
        gateway = start_gateway(deployment, "--timeout-ms=20000")
        peers = {"gateway": (gateway.port, gateway.process.pid)}
        peers |= {f"parse and sort, {name}": start_sorter(deployment, name) for name in PARSERS}
        for _ in range(warming):
            load(deployment.folder, *peers["gateway"], seconds, callers)
        turns: dict[str, list[tuple[float, float]]] = {name: [] for name in peers}
        for _ in range(rounds):
            for name, peer in peers.items():
                turns[name].append(load(deployment.folder, *peer, seconds, callers))
        answers = Counter(
            {
                sample.labels["status"]: sample.value
                for sample in gateway.samples()
                if sample.name.endswith("gateway_answers_total")
            }
        )
    if answers["ranked"] != answers.total():
        sys.exit(f"not every page was fair: {+answers}")
    rates = {
        name: [*map(statistics.median, zip(*each, strict=True))] for name, each in turns.items()
    }
    rate, per_core = rates["gateway"]
    print_table(
        ("", "A second", "The gateway's share", "A second of its own CPU", "The gateway's share"),
        [(name, a, f"{rate / a:.0%}", b, f"{per_core / b:.0%}") for name, (a, b) in rates.items()],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=4, help="of each turn")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--warming", type=int, default=6, help="turns for the broker's JIT")
    parser.add_argument("--callers", type=int, default=500)
    options = parser.parse_args()
    if not shutil.which("wrk"):
        sys.exit("this benchmark needs wrk: apt install wrk")
    with broker() as bootstrap:
        compare(bootstrap, options.seconds, options.rounds, options.warming, options.callers)


if __name__ == "__main__":
    main()
