"""What a worker writes for queries with ever new candidates, and how it fares under a quota."""

import argparse
import time
from collections.abc import Mapping
from typing import Any

from benchmarks.tables import print_table
from tests.kafka.quotas import limit_writes

from .live import PATIENT_MS, timings
from .rig import Deployment, broker, last_release
from .workload import Workload

QUERIES, RATE = 100, 500
QUOTA = 1 << 20  # bytes a second
BURST_SECONDS = 10  # of its quota, which a broker lets a client use at once

Release = Mapping[str, Any] | None


def state(bootstrap: str, release: Release, seconds: int) -> list[object]:
    """Once the ledgers are as long as they get, and with callers who wait for replies."""
    workload = Workload(QUERIES)
    with Deployment(bootstrap, release=release) as deployment:
        deployment.start_worker(*deployment.reply_flags)
        deployment.feed([workload.novel(n % QUERIES) for n in range(25 * QUERIES)], "impressions")
        before = deployment.written("state")
        records = [workload.novel(n % QUERIES) for n in range(seconds * RATE)]
        timings(deployment, records, PATIENT_MS, rate=RATE)
        deployment.await_commits(deployment.ends("impressions"))
        written = deployment.written("state") - before
    asked = sum(len(key) + len(value) for _, key, value in records)
    return [f"{written / len(records):,.0f}", written / asked]


def under_quota(bootstrap: str, release: Release, impressions: int) -> list[object]:
    """A backlog of searches that are each a new query's, so every release has as much to write."""
    workload = Workload(impressions)
    with Deployment(bootstrap, release=release) as deployment:
        limit_writes(bootstrap, f"stream-ranker-{deployment.group}", QUOTA)
        deployment.start_worker(f"--instance-id={deployment.group}", f"--deadline-ms={10**7}")
        with deployment.frozen():
            deployment.send(map(workload.search, range(impressions)))
            ends = deployment.ends("impressions")
        began = time.monotonic()
        deployment.await_commits(ends)
        seconds = time.monotonic() - began
        own = (deployment.written("state") + deployment.written("rankings")) / QUOTA
        aborts = deployment.metric("transactions_total", result="aborted")
        named = "yes" if "throttl" in deployment.log() else "no"
    return [seconds, own, seconds / own, seconds / max(own - BURST_SECONDS, 1), int(aborts), named]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", choices=["state", "quota"])
    parser.add_argument("--seconds", type=int, default=20, help="of the state's traffic")
    parser.add_argument("--impressions", type=int, default=30_000, help="under the quota")
    parser.add_argument("--alone", action="store_true", help="leave out the last release")
    options = parser.parse_args()
    releases = {"this": None} | ({} if options.alone else {"57ec05f": last_release()})
    with broker() as bootstrap:
        if options.only == "state":
            print_table(
                ("Release", "State bytes an impression", "Times the input"),
                ([n, *state(bootstrap, r, options.seconds)] for n, r in releases.items()),
            )
        else:
            times = ("Seconds", "The quota's own", "Over that", "Over that less its burst")
            print_table(
                ("Release", *times, "Aborts", "Throttling named"),
                ([n, *under_quota(bootstrap, r, options.impressions)] for n, r in releases.items()),
            )


if __name__ == "__main__":
    main()
