"""Public search logs, replayed in order, beside sorting, sampling and the controller."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table

from . import methods, public
from .log import DEPTH, Log
from .made_up import PHONE_DEPTH

OFTEN = 10  # impressions of a query


def report(title: str, log: Log) -> None:
    asked = np.bincount(log.query[log.starts[:-1]])
    once, often = np.count_nonzero(asked == 1), asked >= OFTEN
    print(
        f"{title}: {len(log.requests):,} requests of {len(asked):,} queries; {once:,} are asked "
        f"once and {often.sum():,} at least {OFTEN} times\n"
    )
    served = {
        "the plan": log.point,
        "stream-ranker": methods.stream_ranker(log),
        "each item its own provider": methods.stream_ranker(log, providers="items"),
        "controller": methods.controller(log),
        "sampling": methods.sampling(log),
        "sorting": methods.sorting(log),
    }
    header = ["method", "nDCG", "worst 1%", "misallocated among items", "among a query's items"]
    print_table(
        [*header, f"debt of queries asked {OFTEN}× or more"],
        (
            (name, *log.quality(given),
             *(f"{log.misallocation(given, among):.4f}" for among in (log.item, log.row)),
             log.debts(given)[often].mean() if often.any() else "")
            for name, given in served.items()
        ),
    )  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphcm", type=Path, metavar="SEARCHES")
    parser.add_argument("--ranklens", type=Path, metavar="EVENTS")
    options = parser.parse_args()
    if not (options.graphcm or options.ranklens):
        parser.error("give --graphcm, --ranklens or both")
    if options.graphcm:
        requests = public.graphcm(options.graphcm)
        for depth in (DEPTH, PHONE_DEPTH):  # a page of ten shows all of its candidates
            report(f"GraphCM, depth {depth}", Log(replace(r, depth=depth) for r in requests))
    if options.ranklens:
        report("ranklens", Log(public.ranklens(options.ranklens)))


if __name__ == "__main__":
    main()
