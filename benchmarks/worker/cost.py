"""CPU time of an impression with 50 fresh candidates, bytes to bytes, beside sorting it."""

import argparse
import gc
import time
from collections.abc import Callable
from functools import partial

import msgspec

from benchmarks.tables import print_table
from stream_ranker.engine import Engine, Limits, Policy, warm_up
from stream_ranker.messages import Reader

from .sorters import PARSERS
from .workload import DEPTH, Workload

BATCH, TRANSACTION = 200, 2_000  # impressions
ROOM, LIMITS = 1 << 20, Limits(max_state_bytes=4 << 20)  # as on the topics that a worker creates
READ = Reader(LIMITS).impression
TRAFFIC = {"one query": 1, "Zipf over a million": 1_000_000}


def by_engine(values: list[bytes]) -> None:
    """It includes encoding the state of every query that a batch has touched."""
    engine, encode = Engine(Policy(depth=DEPTH), limits=LIMITS), msgspec.json.Encoder().encode
    for start in range(0, len(values), BATCH):
        for value in values[start : start + BATCH]:
            engine.admit(READ(value)[0], ROOM)
        for ranking in engine.answers().rankings:
            encode(ranking)
        if (start + BATCH) % TRANSACTION == 0:
            engine.seal()
    engine.seal()


def by_sorting(sort: Callable[[bytes], bytes], values: list[bytes]) -> None:
    for value in values:
        sort(value)


def microseconds(values: list[bytes], rounds: int) -> list[float]:
    """The engine's and then each parser's best round. They take turns, so as to share noise."""
    peers = [by_engine, *(partial(by_sorting, sort) for sort in PARSERS.values())]
    best = [float("inf")] * len(peers)
    for _ in range(rounds):
        for number, peer in enumerate(peers):
            began = time.process_time()
            peer(values)
            best[number] = min(best[number], time.process_time() - began)
    return [seconds / len(values) * 1e6 for seconds in best]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    warm_up()
    gc.freeze()  # both as in the worker
    gc.set_threshold(100_000)
    rows = []
    for traffic, queries in TRAFFIC.items():
        for shape in ("list", "mapping"):
            records = Workload(queries).searches(options.impressions, mapping=shape == "mapping")
            ours, *peers = microseconds([value for _, _, value in records], options.rounds)
            rows.append([traffic, shape, ours, *peers, *(ours / peer for peer in peers)])
    costs = [f"{name} µs" for name in ("stream-ranker", *PARSERS)]
    print_table(["traffic", "candidates", *costs, *(f"over {name}" for name in PARSERS)], rows)


if __name__ == "__main__":
    main()
