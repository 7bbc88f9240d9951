"""What the experiments share: options, data, timing, tables and plots."""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from stream_ranker import expohedron
from stream_ranker.engine import Policy, choose_goal
from stream_ranker.files import FileError, read_relevance

Floats = NDArray[np.float64]
Rankings = NDArray[np.integer[Any]]

# The paper's limit: beyond it the matrix baselines take too long.
MAX_ITEMS = 100


def start(description: str | None, queries: int, *, files: bool, plot: bool) -> argparse.Namespace:
    """Read the command line and load the kernels. `.data` maps each data set to its queries."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--queries", type=int, default=queries, help="queries a data set (default: %(default)s)"
    )
    if files:
        parser.add_argument("files", nargs="*", type=Path, help="relevance files to run as well")
    if plot:
        parser.add_argument("--plot", type=Path, help="write the plot to this image file")
    options = parser.parse_args()
    if options.queries < 1:
        parser.error("--queries must be at least 1")
    if files:
        options.data = {"synthetic": synthetic(options.queries)}
        try:
            options.data |= {path.name: read(path)[: options.queries] for path in options.files}
        except FileError as error:
            parser.error(str(error))
    expohedron.warm_up()
    return options


def synthetic(queries: int, n: int = MAX_ITEMS) -> list[Floats]:
    """Independent uniform relevance, as in section 7.2."""
    return list(np.random.default_rng(n).random((queries, n)))


def read(path: Path) -> list[Floats]:
    """Each query's most relevant items, less the queries in which all are equal (section 7)."""
    policy = Policy(score_transform="clip")
    queries = []
    for candidates in read_relevance(path, policy).values():
        relevance = choose_goal(candidates, policy).relevance
        relevance = relevance[np.sort(np.argsort(-relevance, kind="stable")[:MAX_ITEMS])]
        if len(np.unique(relevance)) > 1:
            queries.append(relevance)
    if not queries:
        raise FileError("no query has two different scores", None, str(path))
    return queries


def race(peers: Mapping[str, Callable[[], object]], rounds: int = 1) -> dict[str, float]:
    """CPU seconds a call: each peer's best of `rounds`, taking turns so that they share noise."""
    best = dict.fromkeys(peers, np.inf)
    for _ in range(rounds):
        for name, peer in peers.items():
            calls, began = 0, time.process_time()
            # Short calls repeat, to rise above the clock's resolution.
            while (spent := time.process_time() - began) < 0.01:
                peer()
                calls += 1
            best[name] = min(best[name], spent / calls)
    return best


def stack(results: Iterable[Mapping[str, Any]]) -> dict[str, Floats]:
    """Turn a result per query into an array per method, with a row per query."""
    rows = list(results)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


@contextmanager
def panels(path: Path | None, titles: Sequence[str], x: str, y: str) -> Iterator[list[Axes]]:
    """A row of plots with one legend, saved to `path`, if there is one, when the block ends."""
    figure = Figure(figsize=(max(8, 4 * len(titles)), 4.6), layout="constrained")
    row = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, parse_math=False)
        axes.set_xlabel(x)
        axes.grid(alpha=0.3)
    row[0].set_ylabel(y)
    yield row
    legend = row[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
    if path:
        figure.savefig(path, dpi=100)
