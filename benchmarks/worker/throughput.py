"""Impressions a second through a backlog: the worker, a bare copy loop, and Quix Streams."""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from benchmarks.tables import print_table
from tests.support import ROOT

from .rig import Deployment, broker
from .workload import Workload

QUERIES = 10_000
QUIX = "quixstreams==3.28.1"
COPY_TUNINGS = ({"batch": 20_000}, {"batch": 80_000})


def quix_python() -> Path:
    """Quix Streams pins an older Kafka client, so it gets an environment of its own."""
    home = ROOT / ".venv-quix"
    if not (home / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        install = [home / "bin/python", "-m", "pip", "install", "--quiet"]
        subprocess.run([*install, QUIX, "numba", "msgspec"], check=True)
        (home / "installed").touch()
    return home / "bin/python"


def measure(
    bootstrap: str, start: Callable[[Deployment], None], impressions: int, update_share: float
) -> tuple[float, float]:
    """Impressions a second with warm plans, and the mean bytes of an output."""
    workload = Workload(QUERIES)
    with Deployment(bootstrap) as deployment:
        deployment.send(workload.all_relevance())
        deployment.send(workload.one_impression_each())
        start(deployment)
        deployment.await_commits(deployment.ends("impressions"))
        records = workload.traffic(impressions, update_share)
        time.sleep(1)  # until no transaction is open
        with deployment.frozen():
            deployment.send(records)
            ends = deployment.ends("impressions")
        began = time.monotonic()
        deployment.await_commits(ends)
        seconds = time.monotonic() - began
        return impressions / seconds, output_size(deployment, QUERIES + impressions)


def output_size(deployment: Deployment, expected: int) -> float:
    """A rate counts only if every impression got exactly one real answer."""
    reader = deployment.consumer(**{"enable.partition.eof": True})
    time.sleep(0.5)  # the last commit's markers
    topic, unread = deployment.topic("rankings"), set(range(deployment.partitions))
    reader.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
    count = size = 0
    while unread:
        for record in reader.consume(10_000, 0.05):
            if record.error():
                unread.discard(record.partition())
            elif b"unknown_query" not in (value := record.value()):
                count, size = count + 1, size + len(value)
    if count != expected:
        sys.exit(f"{count} rankings for {expected} impressions")
    return size / count


def two_workers(deployment: Deployment) -> None:
    deployment.start_worker()
    deployment.start_worker()
    while deployment.metric("assigned_partitions") != deployment.partitions / 2:
        time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", help="run only the rows whose name has this")
    options = parser.parse_args()

    def copy(tuning: dict[str, int]) -> Callable[[Deployment], None]:
        return lambda deployment: deployment.start_copy_loop(tuning)

    def quix(deployment: Deployment) -> None:
        deployment.start_quix(quix_python())

    peers = {f"copy loop, batches of {t['batch']:,}": (copy(t), 0.0) for t in COPY_TUNINGS} | {
        "stream-ranker": (Deployment.start_worker, 0.0),
        "stream-ranker, 1% updates": (Deployment.start_worker, 0.01),
        "stream-ranker, two workers": (two_workers, 0.0),
        "Quix Streams": (quix, 0.0),
        "Quix Streams, 1% updates": (quix, 0.01),
    }
    rates: dict[str, list[float]] = {name: [] for name in peers if options.only in name}
    sizes = {}
    with broker() as bootstrap:
        measure(bootstrap, copy({}), options.impressions, 0.0)  # warms the broker's JIT
        for _ in range(options.rounds):
            for name, taken in rates.items():
                start, update_share = peers[name]
                # A fifth of the records keeps the slow peer's run about as long as the others'.
                impressions = options.impressions // (5 if start is quix else 1)
                rate, sizes[name] = measure(bootstrap, start, impressions, update_share)
                print(f"{name}: {rate:,.0f}/s", file=sys.stderr)
                taken.append(rate)
    medians = {name: statistics.median(taken) for name, taken in rates.items()}
    best = max(medians.values())
    print_table(
        ("", "Impressions a second", "Range", "Of the fastest", "Bytes an output"),
        [
            (name, f"{rate:,.0f}", f"{min(rates[name]):,.0f} to {max(rates[name]):,.0f}",
             f"{rate / best:.0%}", f"{sizes[name]:.0f}")
            for name, rate in medians.items()
        ],
    )  # fmt: skip


if __name__ == "__main__":
    main()
