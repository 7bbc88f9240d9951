"""Exposure among providers: the provider ledger beside sorting, the per-item policy and FairCo."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.tables import print_table

from . import made_up, methods, public
from .log import Floats, Log

PARTITIONS, WORKERS = 12, (1, 3, 12)
LAG = 1_000  # impressions between the workers' exchanges


def run(log: Log, floors: Sequence[float]) -> Iterator[tuple[str, Floats]]:
    """The first floor shows what more workers cost, and the others what a higher floor does."""
    first = floors[0]
    yield "sorting", methods.sorting(log)
    yield f"per item, {first}", methods.stream_ranker(log, first)
    alone = methods.stream_ranker(log, first, "meritocratic", PARTITIONS, WORKERS[-1])
    yield f"stream-ranker, {first}, {WORKERS[-1]} workers, no market", alone
    for floor, workers in [(first, n) for n in WORKERS] + [(floor, 1) for floor in floors[1:]]:
        setting = f"{floor}, {workers} worker{'s' * (workers > 1)}"
        ours = methods.stream_ranker(log, floor, "meritocratic", PARTITIONS, workers, LAG)
        yield f"stream-ranker, {setting}", ours
        for name, by_debt in (("FairCo", False), ("FairCo by debt", True)):
            fairco = methods.fairco(log, PARTITIONS, workers, by_debt=by_debt)
            yield f"{name}, {setting}", methods.at_ndcg(log, fairco, log.ndcgs(ours).mean())


def report(title: str, log: Log, floors: Sequence[float]) -> None:
    print(f"{title}: {len(log.requests):,} impressions, {log.provider.max() + 1:,} providers\n")
    print_table(
        ("method", "nDCG", "worst 1%", "misallocated among providers", "among a query's items"),
        (
            (name, *log.quality(given), f"{log.among_providers(given):.4f}",
             f"{log.misallocation(given, log.row):.3f}")
            for name, given in run(log, floors)
        ),
    )  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=30_000, help="where they are drawn")
    parser.add_argument("--min-ndcg", type=float, nargs="+", default=[0.95, 0.98])
    parser.add_argument("--ranklens", type=Path, metavar="EVENTS", help="add its directors")
    parser.add_argument(
        "--trec", type=Path, nargs=2, metavar=("QUERIES", "GROUPS"), help="add its author groups"
    )
    options = parser.parse_args()
    report("sellers", Log(made_up.sellers(options.impressions)), options.min_ndcg)
    if options.ranklens:
        report("ranklens", Log(public.ranklens(options.ranklens)), options.min_ndcg)
    if options.trec:
        log = Log(public.trec_fair(*options.trec, "DocHLevel", options.impressions))
        # Its labels tie, so that fairness is to be had at no cost in nDCG.
        report("TREC Fair 2020", log, [options.min_ndcg[0], 1.0])


if __name__ == "__main__":
    main()
