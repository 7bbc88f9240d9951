"""Impression to committed ranking at 1,000 a second, beside the copy loop at several settings."""

import argparse
import sys

import numpy as np

from .live import RATE, latencies, summary
from .rig import Deployment, broker, print_table
from .workload import Workload

QUERIES = 10_000
COPY_TUNINGS = (
    {"linger.ms": 5, "retry.backoff.ms": 1},
    {"linger.ms": 0, "retry.backoff.ms": 1, "fetch.wait.max.ms": 10},
    {"linger.ms": 1, "retry.backoff.ms": 2},
)


def measure(bootstrap: str, tuning: dict[str, int] | None, seconds: int) -> list[float]:
    workload = Workload(QUERIES)
    with Deployment(bootstrap) as deployment:
        if tuning is None:
            deployment.send(workload.all_relevance())
            deployment.start_worker()
        else:
            deployment.start_copy_loop(tuning)
        deployment.feed(workload.one_impression_each(), "impressions")
        taken = latencies(deployment, workload.traffic((seconds + 2) * RATE))
        return list(taken[2 * RATE :])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=15, help="of each round")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    peers = {"stream-ranker": None} | {
        "copy loop, " + ", ".join(f"{k}={v}" for k, v in t.items()): t for t in COPY_TUNINGS
    }
    taken: dict[str, list[float]] = {name: [] for name in peers}
    with broker() as bootstrap:
        measure(bootstrap, None, 30)  # warms the broker's JIT
        for _ in range(options.rounds):
            for name, tuning in peers.items():
                this_round = measure(bootstrap, tuning, options.seconds)
                print(name, *summary(np.array(this_round)), file=sys.stderr)
                taken[name] += this_round
    tails = {name: np.percentile(values, 99) for name, values in taken.items()}
    best = min(tail for name, tail in tails.items() if peers[name])
    print_table(
        ("", "p50 ms", "p99 ms", "Worst ms", "p99 over the best copy loop's"),
        [(n, *summary(np.array(taken[n])), f"{tails[n] / best:.2f}") for n in peers],
    )


if __name__ == "__main__":
    main()
