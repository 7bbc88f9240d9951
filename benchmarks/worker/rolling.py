"""Requests that take over 100 ms while three workers restart in turn, beside the last release."""

import argparse
import signal
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.tables import print_table

from .live import timings
from .restarts import BUDGET_MS, KAFKA_DEFAULTS, MEMBERSHIPS, WORKERS, await_shares
from .rig import Deployment, broker, last_release
from .workload import Workload


def late_requests(
    bootstrap: str, release: Mapping[str, Any] | None, options: argparse.Namespace
) -> tuple[int, int, float]:
    """How many were late, of how many, and the seconds that the restart took."""
    workload, over = Workload(options.queries), threading.Event()
    with Deployment(bootstrap, release=release) as deployment, ThreadPoolExecutor(1) as timer:
        flags = [*deployment.reply_flags, *MEMBERSHIPS[options.membership]]
        for _ in range(WORKERS):
            deployment.start_worker(*flags, patient=False)
        await_shares(deployment)
        deployment.feed(workload.all_relevance(), "relevance")
        deployment.feed(workload.one_impression_each(), "impressions")
        traffic = workload.traffic(300 * options.rate)
        taken = timer.submit(timings, deployment, traffic, BUDGET_MS, over, options.rate)
        try:
            time.sleep(5)
            began = time.monotonic()
            for worker in reversed(range(WORKERS)):  # as a StatefulSet does
                deployment.replace_worker(worker, signal.SIGTERM, options.downtime)
                await_shares(deployment)
            ended = time.monotonic()
        finally:
            over.set()
        late = taken.result().between(began, ended) > BUDGET_MS
    return int(late.sum()), len(late), ended - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=100_000)
    parser.add_argument("--rate", type=int, default=200, help="requests a second")
    parser.add_argument("--membership", choices=MEMBERSHIPS, default="handover")
    parser.add_argument("--downtime", type=float, default=1, help="seconds to replace a pod")
    options = parser.parse_args()
    with broker(KAFKA_DEFAULTS) as bootstrap:
        old, new = (late_requests(bootstrap, r, options) for r in (last_release(), None))
    print_table(
        ("Release", "Late requests", "Of", "Seconds", "Of the last release's late"),
        [("57ec05f", *old, "100%"), ("this", *new, f"{new[0] / max(old[0], 1):.0%}")],
    )


if __name__ == "__main__":
    main()
