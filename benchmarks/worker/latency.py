"""Impression to committed ranking at 1,000 a second, beside the copy loop at several settings."""

import argparse
import sys
from contextlib import ExitStack

import numpy as np

from benchmarks.tables import print_table

from .live import RATE, latencies, summary
from .rig import PARTITIONS, Deployment, broker
from .workload import Workload

QUERIES = 10_000
COPY_TUNINGS = (
    {"linger.ms": 5, "retry.backoff.ms": 1},
    {"linger.ms": 0, "retry.backoff.ms": 1, "fetch.wait.max.ms": 10},
    {"linger.ms": 1, "retry.backoff.ms": 1, "rest.ms": 2},
)


def prepare(deployment: Deployment, tuning: dict[str, int] | None, workload: Workload) -> None:
    if tuning is None:
        deployment.send(workload.all_relevance())
        deployment.start_worker()
    else:
        deployment.start_copy_loop(tuning)
    deployment.feed(workload.one_impression_each(), "impressions")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=3, help="of each turn")
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--partitions", type=int, default=PARTITIONS, help="of every topic")
    options = parser.parse_args()
    peers = {"stream-ranker": None} | {
        "copy loop, " + ", ".join(f"{k}={v}" for k, v in t.items()): t for t in COPY_TUNINGS
    }
    taken: dict[str, list[float]] = {name: [] for name in peers}
    workload = Workload(QUERIES)
    with broker() as bootstrap, ExitStack() as stack:
        deployments = {
            name: stack.enter_context(Deployment(bootstrap, options.partitions)) for name in peers
        }
        for name, deployment in deployments.items():
            prepare(deployment, peers[name], workload)
            latencies(deployment, workload.traffic(10 * RATE))  # warms the broker's JIT
        # Short turns, so that the peers share the machine's good and bad minutes.
        for _ in range(options.rounds):
            for name, deployment in deployments.items():
                turn = latencies(deployment, workload.traffic(options.seconds * RATE))
                print(name, *summary(turn), file=sys.stderr)
                taken[name] += turn.tolist()
    tails = {name: np.percentile(values, 99) for name, values in taken.items()}
    best = min(tail for name, tail in tails.items() if peers[name])
    print_table(
        ("", "p50 ms", "p99 ms", "Worst ms", "p99 over the best copy loop's"),
        [(n, *summary(np.array(taken[n])), f"{tails[n] / best:.2f}") for n in peers],
    )


if __name__ == "__main__":
    main()
