"""True misallocation among sellers, before and after serving with the curve that was measured."""

import argparse
from collections.abc import Iterator

from benchmarks.tables import print_table
from stream_ranker.audit import text
from stream_ranker.audit.visitors import CURVES, Visitors

from . import shop


def rows(workload: str, impressions: int) -> Iterator[tuple[str, ...]]:
    before = shop.serve(workload, impressions, seed=0)
    for name, curve in CURVES.items():
        found = shop.audited(before, Visitors(curve))
        if found.misallocation is None:
            raise SystemExit(text.verdict(found))
        after = shop.serve(workload, impressions, 0, text.rule(found.profiles[0]).split('"')[1])
        figures = (
            found.misallocation_by_assumed,
            found.misallocation,
            shop.true_misallocation(before, curve),
            shop.true_misallocation(after, curve),
        )
        yield (name, *(f"{figure:.4f}" for figure in figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=40_000)
    parser.add_argument("--workload", choices=shop.WORKLOADS, default=shop.WORKLOADS[0])
    options = parser.parse_args()
    header = ("curve", "by the assumed curve", "by the audit", "true", "true, after refitting")
    print_table(header, rows(options.workload, options.impressions))


if __name__ == "__main__":
    main()
