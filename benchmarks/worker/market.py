"""Misallocation among sellers on a few busy queries: one worker, and four with a market or none.

The figures come from the rankings topic alone. Lag matters most here, since each worker sees
only a few queries, which move its debts quickly.
"""

import argparse
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from benchmarks.tables import print_table
from benchmarks.traffic import made_up
from benchmarks.traffic.log import Log, Request

from . import rig

QUERIES = 30
_TICK_SECONDS = 0.01
# The workers, whether they share a market, and how one of them is ended halfway.
SCENARIOS: dict[str, tuple[int, bool, signal.Signals | None]] = {
    "one worker": (1, True, None),
    "four, each alone": (4, False, None),
    "four": (4, True, None),
    "four, one restarted": (4, True, signal.SIGTERM),
    "four, one killed": (4, True, signal.SIGKILL),
}


def busy_queries(impressions: int, sellers: str = "alike") -> list[Request]:
    """Equally popular queries.

    Sellers that are "alike" in size and quality can nearly all get their targets. The "unequal"
    ones of the other benchmarks cannot on so few queries, not even from one worker.
    """
    rng, count = np.random.default_rng(0), made_up.SELLER_ITEMS
    if sellers == "unequal":
        queries = list({request.query: request for request in made_up.sellers(1_000)}.values())
    else:
        queries = []
        for number in range(QUERIES):
            owners = [f"seller {n}" for n in rng.choice(made_up.SELLERS, count)]
            ids, scores = [f"{number}-{n}" for n in range(count)], rng.normal(0.4, 0.06, count)
            queries.append(Request(f"query {number}", ids, scores, owners))
    return [queries[n] for n in rng.integers(QUERIES, size=impressions)]


def measure(bootstrap: str, log: Log, scenario: str, rate: int) -> tuple[str, ...]:
    workers, shared, ending = SCENARIOS[scenario]
    with rig.Deployment(bootstrap) as deployment:
        flags = ["--provider-fairness=meritocratic"]
        if not shared:  # a worker leaves the topic alone if a setting has taken its name
            flags.append(f"--dead-letter-topic={deployment.topic('market')}")
        for _ in range(workers):
            deployment.start_worker(*flags, patient=False)
        each = rig.PARTITIONS // workers
        while any(
            (deployment.metric("assigned_partitions", n), deployment.metric("ready", n))
            != (each, 1)
            for n in range(workers)
        ):
            deployment.pause(0.1)
        deployment.feed(_relevance(log.requests), "relevance")

        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(_send, deployment, log.requests, rate)
            if ending:
                time.sleep(len(log.requests) / rate / 3)
                deployment.replace_worker(0, ending, downtime=0)
            sending.result()
        pages = _pages(deployment, len(log.requests))
    given = log.given_by(pages)
    return scenario, *log.quality(given), f"{log.misallocation(given, log.provider):.4f}"


def _relevance(requests: Sequence[Request]) -> Iterator[tuple[str, str, bytes]]:
    for query, request in {request.query: request for request in requests}.items():
        columns = zip(request.ids, request.relevance.tolist(), request.providers or (), strict=True)
        items = [{"id": item, "score": score, "provider": name} for item, score, name in columns]
        yield "relevance", query, msgspec.json.encode({"items": items})


def _send(deployment: rig.Deployment, requests: Sequence[Request], rate: int) -> None:
    began, topic = time.monotonic(), deployment.topic("impressions")
    for number, request in enumerate(requests):
        if (early := began + number / rate - time.monotonic()) > _TICK_SECONDS:
            time.sleep(early)
        deployment.producer.produce(topic, b'{"impression_id":"%d"}' % number, request.query)
    deployment.producer.flush()


def _pages(deployment: rig.Deployment, count: int) -> list[list[str]]:
    """The committed rankings, in the order asked."""
    deployment.await_commits(deployment.ends("impressions"))
    consumer, topic = deployment.consumer(), deployment.topic("rankings")
    consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(rig.PARTITIONS)])
    pages: dict[int, list[str]] = {}
    while len(pages) < count:
        for record in consumer.consume(1_000, 0.1):
            ranking = msgspec.json.decode(record.value() or b"")
            pages[int(ranking["impression_id"])] = ranking["ranking"]
    return [pages[number] for number in range(count)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of each scenario")
    parser.add_argument("--rate", type=int, default=400, help="impressions a second")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=list(SCENARIOS)[:4])
    parser.add_argument("--sellers", choices=["alike", "unequal"], default="alike")
    options = parser.parse_args()
    log = Log(busy_queries(round(options.seconds * options.rate), options.sellers))
    print(f"{len(log.requests):,} impressions of {QUERIES} queries, {options.rate} a second\n")
    with rig.broker() as bootstrap:
        rows = [measure(bootstrap, log, scenario, options.rate) for scenario in options.only]
    print_table(("workers", "nDCG", "worst 1%", "misallocated among sellers"), rows)


if __name__ == "__main__":
    main()
