"""What live traffic at 1,000 a second feels of a bulk re-scoring, and of one very large query."""

import argparse
import threading
import time

import numpy as np

from benchmarks.tables import print_table

from .live import RATE, latencies, summary
from .rig import Deployment, broker
from .workload import Record, Workload

QUERIES, LARGE_ITEMS = 10_000, 2_000
LARGE = QUERIES - 1  # the number of the query that is made large


def bulk_rescoring(deployment: Deployment, workload: Workload, count: int) -> list[str]:
    """Every query is re-scored `count / QUERIES` times over, as fast as a producer can send."""
    updates = [workload.relevance(number % QUERIES) for number in range(count)]
    traffic, seconds = workload.traffic(15 * RATE), []

    def load() -> None:
        time.sleep(3)
        began = time.monotonic()
        deployment.feed(updates, "relevance")
        seconds.append(time.monotonic() - began)

    loader = threading.Thread(target=load)
    loader.start()
    taken = latencies(deployment, traffic)
    loader.join()
    return [f"{count:,} updates at once, applied in {seconds[0]:.1f} s", *summary(taken)]


def with_large_query(workload: Workload, depth: str) -> list[Record]:
    """One impression in a hundred is the large query's, and it is re-scored every second."""
    records: list[Record] = []
    for index, record in enumerate(workload.traffic(15 * RATE)):
        if index % RATE == 0:
            topic, key, value = workload.relevance(LARGE, LARGE_ITEMS)
            records.append(
                (topic, key, value[:-1] + b', "policy": {"depth": "%b"}}' % depth.encode())
            )
        records.append(workload.impression(LARGE) if index % 100 == 0 else record)
    return records


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    workload, rows = Workload(QUERIES), []
    with broker() as bootstrap, Deployment(bootstrap) as deployment:
        deployment.send(workload.all_relevance())
        deployment.start_worker()
        deployment.feed(workload.one_impression_each(), "impressions")
        latencies(deployment, workload.traffic(30 * RATE))  # warms the broker's JIT
        rows.append(["Nothing else", *summary(latencies(deployment, workload.traffic(15 * RATE)))])
        for depth in ("10", "all"):
            records = with_large_query(workload, depth)
            small = [
                key != workload.names[LARGE] for topic, key, _ in records if topic != "relevance"
            ]
            taken = latencies(deployment, records)[np.array(small)]
            rows.append([f"A query of {LARGE_ITEMS:,} items at depth {depth}", *summary(taken)])
        rows += [bulk_rescoring(deployment, workload, count) for count in (QUERIES, 10 * QUERIES)]
        if deployment.metric("dead_letters_total"):
            raise SystemExit(f"records were refused\n{deployment.log()}")
    print_table(("Beside the traffic", "p50 ms", "p99 ms", "Worst ms"), rows)


if __name__ == "__main__":
    main()
