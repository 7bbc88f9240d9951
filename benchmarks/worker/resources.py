"""What one worker with default settings takes of a pod: the source of the chart's requests."""

import argparse
import time

from benchmarks.tables import print_table

from .rig import Deployment, broker
from .workload import Workload

RATES, SECONDS, TICK = (0, 100, 1_000, 5_000), 12, 0.002


def memory(bootstrap: str) -> list[tuple[str, float]]:
    workload = Workload(100_000)
    with Deployment(bootstrap) as deployment:
        deployment.start_worker()
        rows = [("Idle", deployment.peak_memory())]
        deployment.feed(workload.all_relevance(), "relevance")
        rows.append(("100,000 queries loaded", deployment.peak_memory()))
        deployment.feed(workload.one_impression_each(), "impressions")
        rows.append(("Each of them served", deployment.peak_memory()))
        deployment.stop()
        for _ in range(2):
            deployment.send(workload.one_impression_each())
        deployment.start_worker()
        deployment.await_commits(deployment.ends("impressions"))
        rows.append(("A restore, then a backlog of 200,000", deployment.peak_memory()))
    return [(stage, size / 2**20) for stage, size in rows]


def cores(deployment: Deployment, workload: Workload, rate: int) -> float:
    records, sent = workload.traffic(rate * SECONDS), 0
    used, began = deployment.metric("process_cpu_seconds_total"), time.monotonic()
    while (elapsed := time.monotonic() - began) < SECONDS:
        for name, key, value in records[sent : (due := int(elapsed * rate))]:
            deployment.producer.produce(deployment.topic(name), value, key)
        sent = due
        time.sleep(TICK)
    deployment.producer.flush()
    return (deployment.metric("process_cpu_seconds_total") - used) / elapsed


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with broker() as bootstrap:
        print_table(("One worker", "Peak memory MiB"), memory(bootstrap))
        workload = Workload(10_000)
        with Deployment(bootstrap) as deployment:
            deployment.start_worker()
            deployment.send(workload.all_relevance())
            deployment.feed(workload.one_impression_each(), "impressions")
            rows = [(rate, cores(deployment, workload, rate)) for rate in RATES]
        print_table(("Impressions a second", "Cores"), rows)


if __name__ == "__main__":
    main()
