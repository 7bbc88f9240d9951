"""Impressions a second through a backlog: the worker beside bare loops and Quix Streams."""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.tables import print_table
from tests.support import ROOT

from .rig import Deployment, broker
from .workload import Record, Workload

STORED_QUERIES, FRESH_QUERIES, PROVIDERS = 10_000, 1_000_000, 200
QUIX = "quixstreams==3.28.1"
WARMING = 5_000  # searches before the clock starts
FULL_LEDGERS = "--ledger-bytes=8000000"  # so few that the worker forgets as it goes

Start = Callable[[Deployment], None]
Traffic = tuple[list[Record], list[Record]]  # before the clock starts, and after


@dataclass(frozen=True)
class Peer:
    name: str
    start: Start
    traffic: Callable[[int], Traffic]
    share: float = 1.0  # of --impressions, so that slow peers take no longer than the others


@cache
def stored(impressions: int, updates: float = 0.0, providers: int = 0) -> Traffic:
    workload = Workload(STORED_QUERIES, providers)
    warming = [*workload.all_relevance(), *workload.one_impression_each()]
    return warming, workload.traffic(impressions, updates)


@cache
def fresh(impressions: int, providers: int = 0) -> Traffic:
    workload = Workload(FRESH_QUERIES, providers)
    return workload.searches(WARMING), workload.searches(impressions)


def quix_python() -> Path:
    """Quix Streams pins an older Kafka client, so it gets an environment of its own."""
    home = ROOT / ".venv-quix"
    if not (home / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        install = [home / "bin/python", "-m", "pip", "install", "--quiet"]
        subprocess.run([*install, QUIX, "numba", "msgspec"], check=True)
        (home / "installed").touch()
    return home / "bin/python"


def measure(bootstrap: str, peer: Peer, impressions: int) -> tuple[float, float]:
    """Impressions a second once it is warm, and the mean bytes of an output."""
    impressions = int(impressions * peer.share)
    warming, records = peer.traffic(impressions)
    with Deployment(bootstrap) as deployment:
        deployment.send(warming)
        peer.start(deployment)
        deployment.await_commits(deployment.ends("impressions"))
        time.sleep(1)  # until no transaction is open
        with deployment.frozen():
            deployment.send(records)
            ends = deployment.ends("impressions")
        began = time.monotonic()
        deployment.await_commits(ends)
        seconds = time.monotonic() - began
        asked = sum(end.offset for end in ends)
        return impressions / seconds, output_size(deployment, asked)


def output_size(deployment: Deployment, expected: int) -> float:
    """A rate counts only if every impression got exactly one real answer."""
    sizes = [len(r) for r in deployment.read("rankings") if b"unknown_query" not in r.value()]
    count, size = len(sizes), sum(sizes)
    if count != expected:
        sys.exit(f"{count} rankings for {expected} impressions")
    return size / count


def two_workers(deployment: Deployment) -> None:
    deployment.start_worker()
    deployment.start_worker()
    while deployment.metric("assigned_partitions") != deployment.partitions / 2:
        time.sleep(0.1)


def worker(*flags: str) -> Start:
    return lambda deployment: deployment.start_worker(*flags)


def loop(**tuning: int | str) -> Start:
    return lambda deployment: deployment.start_copy_loop(tuning)


def quix(deployment: Deployment) -> None:
    deployment.start_quix(quix_python())


updated = partial(stored, updates=0.01)
stored_sellers = partial(stored, providers=PROVIDERS)
fresh_sellers = partial(fresh, providers=PROVIDERS)
for_providers = worker("--provider-fairness=meritocratic")

# In each group the fastest peer is the yardstick.
GROUPS = {
    "fresh": [
        Peer("sorting loop, msgspec", loop(parser="msgspec", batch=20_000), fresh, 0.15),
        Peer("sorting loop, json", loop(parser="json", batch=20_000), fresh, 0.15),
        Peer("stream-ranker", worker(), fresh, 0.15),
        Peer("stream-ranker, forgetting", worker(FULL_LEDGERS), fresh, 0.15),
    ],
    "stored": [
        Peer("copy loop, batches of 20,000", loop(batch=20_000), stored),
        Peer("copy loop, batches of 80,000", loop(batch=80_000), stored),
        Peer("stream-ranker", worker(), stored),
        Peer("stream-ranker, 1% updates", worker(), updated),
    ],
    "fresh-providers": [
        Peer("providers off", worker(), fresh_sellers, 0.1),
        Peer("providers on", for_providers, fresh_sellers, 0.1),
    ],
    "stored-providers": [
        Peer("providers off", worker(), stored_sellers),
        Peer("providers on", for_providers, stored_sellers, 0.3),
    ],
    "details": [
        Peer("details off", worker(), fresh, 0.1),
        Peer("details on", worker("--record-details"), fresh, 0.1),
    ],
    "scaling": [Peer("one worker", worker(), stored), Peer("two workers", two_workers, stored)],
    "quix": [
        Peer("stream-ranker", worker(), stored),
        Peer("stream-ranker, 1% updates", worker(), updated),
        Peer("Quix Streams", quix, stored, 0.2),
        Peer("Quix Streams, 1% updates", quix, updated, 0.2),
    ],
}


def compare(bootstrap: str, group: str, impressions: int, rounds: int) -> None:
    rates: dict[str, list[float]] = {peer.name: [] for peer in GROUPS[group]}
    sizes = {}
    for peer in GROUPS[group] * rounds:
        rate, sizes[peer.name] = measure(bootstrap, peer, impressions)
        print(f"{group}, {peer.name}: {rate:,.0f}/s", file=sys.stderr)
        rates[peer.name].append(rate)
    medians = {name: statistics.median(taken) for name, taken in rates.items()}
    best = max(medians.values())
    print_table(
        (group, "Impressions a second", "Range", "Of the fastest", "Bytes an output"),
        [
            (name, f"{rate:,.0f}", f"{min(rates[name]):,.0f} to {max(rates[name]):,.0f}",
             f"{rate / best:.0%}", f"{sizes[name]:.0f}")
            for name, rate in medians.items()
        ],
    )  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=600_000, help="slow peers get fewer")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    options = parser.parse_args()
    with broker() as bootstrap:
        measure(bootstrap, Peer("warms the broker's JIT", loop(), stored), options.impressions)
        for group in options.only:
            compare(bootstrap, group, options.impressions, options.rounds)


if __name__ == "__main__":
    main()
