"""CPU time of `replay` for 50 fresh candidates, file to file, beside parsing and sorting them."""

import argparse
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path

from benchmarks.tables import print_table
from benchmarks.worker.sorters import by_msgspec
from benchmarks.worker.workload import DEPTH, Workload
from stream_ranker.cli import main as stream_ranker

TRAFFIC = {"one query": 1, "Zipf over a million": 1_000_000}


def by_replay(events: Path, rankings: Path) -> None:
    """The whole command, but for starting Python and loading the kernels."""
    with rankings.open("w") as output, redirect_stdout(output), suppress(SystemExit):
        stream_ranker(["replay", str(events), "--depth", str(DEPTH)])


def by_sorting(events: Path, rankings: Path) -> None:
    with events.open("rb") as lines, rankings.open("wb") as output:
        for line in lines:
            output.write(by_msgspec(line) + b"\n")


def microseconds(peer: Callable[[Path, Path], None], events: Path, count: int) -> float:
    rankings = events.with_name("rankings")
    began = time.process_time()
    peer(events, rankings)
    spent = time.process_time() - began
    if (answered := rankings.read_bytes().count(b'"ranking":["')) != count:
        raise SystemExit(f"{peer.__name__} ranked {answered} of {count} impressions")
    return spent / count * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    rows, count = [], options.impressions
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events"
        for traffic, queries in TRAFFIC.items():
            for shape in ("list", "mapping"):
                records = Workload(queries).searches(count, mapping=shape == "mapping")
                events.write_bytes(
                    b"".join(b'{"type":"impression",%s\n' % value[1:] for *_, value in records)
                )
                rounds = [
                    [microseconds(peer, events, count) for peer in (by_replay, by_sorting)]
                    for _ in range(options.rounds)
                ]
                ours, theirs = map(min, zip(*rounds, strict=True))
                rows.append([traffic, shape, ours, theirs, ours / theirs])
    print_table(["traffic", "candidates", "replay µs", "msgspec µs", "over msgspec"], rows)


if __name__ == "__main__":
    main()
