"""Requests that take over 100 ms while three workers restart in turn, beside the last release.

Both run as their charts have them: static members that hand over, replaced from the last to the
first, each once the one before has been ready for `minReadySeconds`.
"""

import argparse
import signal
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.tables import print_table
from tests.support import COMMAND

from .live import timings
from .restarts import BUDGET_MS, KAFKA_DEFAULTS, MEMBERSHIPS, WORKERS, await_shares
from .rig import Deployment, broker, last_release
from .workload import Workload

THIS_RELEASE: Mapping[str, Any] = {"command": COMMAND, "env": {}}  # no state format is forced


def late_requests(
    bootstrap: str, release: Mapping[str, Any], options: argparse.Namespace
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
            for worker in reversed(range(WORKERS)):
                deployment.replace_worker(worker, signal.SIGTERM, options.downtime)
                await_shares(deployment, options.min_ready)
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
    parser.add_argument("--min-ready", type=float, default=10, help="seconds between two pods")
    parser.add_argument("--alone", action="store_true", help="skip the last release")
    options = parser.parse_args()
    # This one goes first, so that the broker's cold JIT cannot count against the other.
    releases = {"this": THIS_RELEASE} | ({} if options.alone else {"57ec05f": last_release()})
    with broker(KAFKA_DEFAULTS) as bootstrap:
        found = {name: late_requests(bootstrap, each, options) for name, each in releases.items()}
    print_table(
        ("Release", "Late requests", "Of", "Seconds"),
        [(name, *figures) for name, figures in found.items()],
    )
    if not options.alone and found["57ec05f"][0]:
        print(f"{found['this'][0] / found['57ec05f'][0]:.0%} of the last release's late requests")


if __name__ == "__main__":
    main()
