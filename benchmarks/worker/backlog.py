"""Peak memory of a worker that starts on a backlog. Linux only."""

import argparse
from collections.abc import Iterator

from benchmarks.tables import print_table

from .rig import Deployment, broker
from .workload import Record, Workload

# Impressions, the bytes of each, and how the producer compresses them.
BACKLOGS = (
    (1_000, 500, "none"),
    (500_000, 500, "none"),
    (2_000_000, 500, "none"),
    (200_000, 10_000, "zstd"),
)


def padded(workload: Workload, count: int, size: int) -> Iterator[Record]:
    for number in range(count):
        topic, key, value = workload.impression(number % len(workload.names))
        yield topic, key, value.ljust(size)


def peak(bootstrap: str, count: int, size: int, codec: str) -> list[str]:
    workload = Workload(1_000)
    with Deployment(bootstrap) as deployment:
        deployment.producer = deployment.new_producer(
            **{"compression.type": codec, "linger.ms": 200}
        )
        deployment.send(workload.all_relevance())
        deployment.send(padded(workload, count, size))
        deployment.start_worker()
        deployment.await_commits(deployment.ends("impressions"))
        most = deployment.peak_memory()
    return [f"{count:,}", f"{count * size / 1e6:,.0f}", codec, f"{most / 1e6:,.0f}"]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with broker() as bootstrap:
        rows = [peak(bootstrap, *backlog) for backlog in BACKLOGS]
    print_table(("Impressions", "Backlog MB", "Compression", "Peak memory MB"), rows)


if __name__ == "__main__":
    main()
