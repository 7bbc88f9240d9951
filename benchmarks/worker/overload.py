"""Three times more requests than a worker can rank, from callers who wait 100 ms."""

import argparse
import itertools
import statistics
import time
from collections.abc import Mapping
from typing import Any

import msgspec

from benchmarks.tables import print_table

from .live import PATIENT_MS
from .rig import Deployment, broker, last_release
from .workload import Workload

QUERIES, BODIES, BUDGET_MS = 10_000, 2_000, 100
# The load's producer and the broker share the worker's cores. They take less of them where each
# request is more work.
REQUESTS = {"50 candidates, page of 10": "10", "50 candidates, all ranked": "all"}
COLUMNS = {
    "Capacity a second": ",.0f",
    "Load offered": ".1f",
    "In time a second": ",.0f",
    "Of capacity": ".0%",
    "Booked but late": ".1%",
    "Cores that it got": ".2f",
}


class Answer(msgspec.Struct):
    impression_id: str
    status: str


class Callers:
    """Each impression's id is its number and the time at which it was sent."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment, self.sent = deployment, 0
        # Fewer, larger writes leave more of the cores to the worker. The wait counts against it.
        self._producer = deployment.new_producer(**{"linger.ms": 10})
        searches = Workload(QUERIES).searches(BODIES)
        self._bodies = itertools.cycle(
            [(key, value[value.index(b'"candidates"') :]) for _, key, value in searches]
        )

    def ask(self, count: int, deadline_ms: int) -> None:
        deployment, now = self._deployment, int(time.time() * 1000)
        topic, headers = (
            deployment.topic("impressions"),
            [("kafka_replyTopic", deployment.topic("replies"))],
        )
        for key, body in itertools.islice(self._bodies, count):
            self.sent += 1
            head = b'{"impression_id":"%d %d","deadline_ms":%d,' % (self.sent, now, deadline_ms)
            self._producer.produce(topic, head + body, key, timestamp=now, headers=headers)
        self._producer.poll(0)

    def capacity(self, count: int) -> float:
        """Replies a second, through a backlog."""
        with self._deployment.frozen():
            self.ask(count, PATIENT_MS)
            self._producer.flush()
            ends = self._deployment.ends("impressions")
        began = time.monotonic()
        self._deployment.await_commits(ends)
        return count / (time.monotonic() - began)

    def flood(self, rate: float, seconds: float) -> None:
        began, first = time.monotonic(), self.sent
        while (elapsed := time.monotonic() - began) < seconds:
            self.ask(min(int(elapsed * rate) - (self.sent - first), 200), BUDGET_MS)
            time.sleep(0.001)
        self._producer.flush()
        self._deployment.await_commits(self._deployment.ends("impressions"))


def measure(
    bootstrap: str, release: Mapping[str, Any] | None, depth: str, options: argparse.Namespace
) -> list[float]:
    decode = msgspec.json.Decoder(Answer).decode
    with Deployment(bootstrap, release=release) as deployment:
        deployment.start_worker(*deployment.reply_flags, f"--depth={depth}")
        callers = Callers(deployment)
        callers.capacity(options.backlog // 4)
        # The best of three: one slow second would lower the load, and flatter the share.
        capacity = max(callers.capacity(options.backlog) for _ in range(3))
        first = callers.sent
        began, used = time.monotonic(), deployment.metric("process_cpu_seconds_total")
        callers.flood(options.times * capacity, options.seconds)
        cores = (deployment.metric("process_cpu_seconds_total") - used) / (time.monotonic() - began)

        statuses = [decode(record.value()) for record in deployment.read("rankings")]
        if not len({a.impression_id for a in statuses}) == callers.sent == len(statuses):
            raise SystemExit(f"{len(statuses)} records for {callers.sent} impressions")
        booked = sum(
            a.status == "ranked" and int(a.impression_id.split()[0]) > first for a in statuses
        )
        in_time = 0
        for record in deployment.read("replies"):  # its timestamp is when the broker had it
            answer = decode(record.value())
            number, asked = map(int, answer.impression_id.split())
            ranked = answer.status == "ranked" and number > first
            in_time += ranked and record.timestamp()[1] - asked <= BUDGET_MS
    possible = capacity * options.seconds
    offered, late = (callers.sent - first) / possible, 1 - in_time / booked if booked else 0
    return [capacity, offered, in_time / options.seconds, in_time / possible, late, cores]


def summary(rounds: list[list[float]]) -> list[str]:
    """Each column's median and range."""
    return [
        f"{statistics.median(taken):{form}} ({min(taken):{form}} to {max(taken):{form}})"
        for taken, form in zip(zip(*rounds, strict=True), COLUMNS.values(), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6)
    parser.add_argument("--times", type=float, default=3, help="the load, in capacities")
    parser.add_argument("--backlog", type=int, default=20_000, help="that capacity is measured on")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave out the last release")
    options = parser.parse_args()
    releases = ({} if options.alone else {"57ec05f": last_release()}) | {"this": None}
    taken: dict[tuple[str, str], list[list[float]]] = {}
    with broker() as bootstrap:
        for _ in range(2):  # until then the broker's JIT takes half a core
            measure(bootstrap, None, "10", options)
        for _, request, name in itertools.product(range(options.rounds), REQUESTS, releases):
            figures = measure(bootstrap, releases[name], REQUESTS[request], options)
            taken.setdefault((request, name), []).append(figures)
    rows = [[*case, *summary(rounds)] for case, rounds in taken.items()]
    print_table(("Request", "Release", *COLUMNS), rows)


if __name__ == "__main__":
    main()
