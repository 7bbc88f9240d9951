"""With many providers: the memory that a worker reports, and its first seconds after /readyz."""

import argparse
from collections.abc import Mapping
from typing import Any

from benchmarks.tables import print_table

from .live import PATIENT_MS, timings
from .rig import Deployment, broker, last_release
from .workload import Workload

QUERIES, RATE, SECONDS, BUDGET_MS = 20_000, 500, 4, 100


def measure(bootstrap: str, release: Mapping[str, Any] | None, providers: int) -> list[object]:
    workload = Workload(QUERIES)
    with Deployment(bootstrap, release=release) as deployment:
        flags = (*deployment.reply_flags, "--provider-fairness=meritocratic")
        deployment.start_worker(*flags)
        idle = deployment.memory()
        numbers = iter(range(10**9))

        def searches(count: int) -> list[Any]:
            return [
                workload.novel(next(numbers) % QUERIES, providers=providers) for _ in range(count)
            ]

        for _ in range(providers // 4_000 + 1):  # in steps, as a backlog would add its buffers
            deployment.feed(searches(1_000), "impressions")
        held = deployment.memory() - idle
        reported = deployment.metric("state_bytes") + deployment.metric("plan_cache_bytes")

        first = searches(RATE * SECONDS)
        deployment.stop()
        deployment.start_worker(*flags)
        late = timings(deployment, first, PATIENT_MS, rate=RATE).milliseconds > BUDGET_MS
    return [held / 2**20, reported / 2**20, held / reported, f"{late.mean():.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--providers", type=int, default=100_000)
    options = parser.parse_args()
    releases = {"this": None, "57ec05f": last_release()}
    columns = (
        "Resident over idle, MiB",
        "Reported, MiB",
        "Factor",
        f"Late in the first {SECONDS} s",
    )
    with broker() as bootstrap:
        rows = ([name, *measure(bootstrap, r, options.providers)] for name, r in releases.items())
        print_table(("Release", *columns), rows)


if __name__ == "__main__":
    main()
