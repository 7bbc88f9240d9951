"""What callers with 100 ms to spend feel when one of three workers restarts, or is killed."""

import argparse
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.tables import print_table

from .live import RATE, Timings, timings
from .rig import Deployment, broker
from .workload import Workload

QUERIES, WORKERS, BUDGET_MS = 10_000, 3, 100
MEMBERSHIPS = {
    "handover": ["--static-membership", "--hand-over"],
    "static": ["--static-membership"],
    "classic": [],
    "consumer": ["--group-protocol=consumer"],
}
# As Kafka ships: scripts/local-kafka shortens them.
KAFKA_DEFAULTS = {"group.consumer.heartbeat.interval.ms": 5000}
KAFKA_DEFAULTS |= {"group.consumer.session.timeout.ms": 45_000}


def await_shares(deployment: Deployment, seconds: float = 2.0) -> None:
    """Until every worker has served its third of the partitions for so long."""
    share, since = deployment.partitions / WORKERS, time.monotonic()
    while time.monotonic() - since < seconds:
        for worker in range(WORKERS):
            ready = deployment.metric("ready", worker)
            if not ready or deployment.metric("assigned_partitions", worker) != share:
                since = time.monotonic()
        deployment.pause(0.5)


def lateness(taken: Timings, began: float, ended: float) -> list[str]:
    """Lateness lasts through each tenth of a second in which a late request was sent."""
    sent = taken.sent[(taken.sent >= began) & (taken.sent <= ended)]
    tenths, late = (sent * 10).astype(int), taken.between(began, ended) > BUDGET_MS
    bad = np.unique(tenths[late])
    share = late.sum() / max(np.isin(tenths, bad).sum(), 1)
    return [f"{late.sum():,}", f"{len(bad) / 10:.1f}", f"{share:.0%}", f"{late.mean():.1%}"]


def measure(bootstrap: str, name: str, downtime: float) -> list[list[str]]:
    workload, over, spans = Workload(QUERIES), threading.Event(), {}
    with Deployment(bootstrap) as deployment, ThreadPoolExecutor(1) as timer:
        flags = [*deployment.reply_flags, *MEMBERSHIPS[name]]
        deployment.send(workload.all_relevance())
        for _ in range(WORKERS):
            deployment.start_worker(*flags, patient=False)
        await_shares(deployment)
        deployment.feed(workload.one_impression_each(), "impressions")
        taken = timer.submit(timings, deployment, workload.traffic(150 * RATE), BUDGET_MS, over)
        try:
            time.sleep(6)
            spans["Nothing"] = (time.monotonic() - 3, time.monotonic())
            for event, how, wait in (
                ("Restart", signal.SIGTERM, downtime),
                ("kill -9", signal.SIGKILL, 0),
            ):
                began = time.monotonic()
                deployment.replace_worker(1, how, wait)
                await_shares(deployment)
                spans[event] = (began, time.monotonic())
        finally:
            over.set()
        rows = [
            [name, event, *lateness(taken.result(), *span), f"{span[1] - span[0]:.0f}"]
            for event, span in spans.items()
        ]
    print(*rows, sep="\n", file=sys.stderr)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    # With `consumer`, a killed member alone takes the brokers 45 s to notice.
    chosen = ["handover", "static", "classic"]
    parser.add_argument("--only", nargs="+", choices=MEMBERSHIPS, default=chosen)
    parser.add_argument(
        "--downtime", type=float, default=3, help="seconds that it takes to replace a stopped pod"
    )
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    with broker(KAFKA_DEFAULTS) as bootstrap:
        measure(bootstrap, "classic", options.downtime)  # the broker's JIT takes a core for so long
        names = options.only * options.rounds
        rows = [row for name in names for row in measure(bootstrap, name, options.downtime)]
    late = ("Late requests", "For seconds", "Share in those", "Share of the event")
    print_table(("Membership", "Event", *late, "Event's seconds"), rows)


if __name__ == "__main__":
    main()
