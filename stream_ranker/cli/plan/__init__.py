"""`stream-ranker plan`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from stream_ranker.settings import groups

from .. import fileio
from ..options import rules_option
from ..progress import progress, watched
from ..settings import Settings, command

if TYPE_CHECKING:
    from stream_ranker.engine import Candidates, Limits
    from stream_ranker.files import Options
    from stream_ranker.forecast.judgments import Labels
    from stream_ranker.messages.policy import Rulebook


@command(groups.Policy, groups.Providers, "partitions", groups.Reading, groups.Limits)
@rules_option
@click.option("--query", metavar="ID", help="Only this query, with all its items.")
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each query.")
@click.option(
    "--report",
    type=fileio.DESTINATION,
    metavar="OUT.html",
    help="Also write a self-contained page with charts.",
)
@click.option(
    "--judgments",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Also score each policy against these labels, such as TREC qrels.",
)
@click.option(
    "--impressions",
    type=click.IntRange(1, 1_000_000),
    default=10_000,
    metavar="N",
    help="How much traffic a forecast for providers or rules runs. Default: 10000.",
)
@fileio.relevance_file
def plan(
    settings: Settings,
    file: BinaryIO,
    query: str | None,
    as_json: bool,
    report: Path | None,
    judgments: Path | None,
    impressions: int,
    rules: "Rulebook",
    options: "Options",
) -> None:
    """Show what a policy would do to a relevance file.

    FILE ('-' is standard input) holds relevance messages as JSON, a table of query, item
    and score (CSV, TSV, JSON rows, Parquet or Excel), a mapping from queries to their items,
    a TREC run or qrels, or RankLib or OpenSearch judgments. It may be compressed. Its
    content tells which.
    """
    from stream_ranker.expohedron import jit
    from stream_ranker.files import read_file
    from stream_ranker.forecast.gain import GainCheck
    from stream_ranker.forecast.query import Forecast, is_small, without_page_rules
    from stream_ranker.forecast.report import Report
    from stream_ranker.forecast.simulation import Simulation
    from stream_ranker.forecast.summary import Summary, weights_of

    from .json_lines import providers_line, query_line, rules_line
    from .output import Printout

    flags, limits, path = settings.policy(), settings.limits(), Path(fileio.name_of(file))
    policy = without_page_rules(flags.overridden_by(rules.default))
    if report:
        inputs = [("FILE", path), ("the judgments", judgments)] if judgments else [("FILE", path)]
        fileio.check_destination("--report", report, inputs)
    with fileio.plain_failures(), jit.interpreting():
        with watched(file) as stream:
            contents = read_file(stream, flags, limits, options, rules)
        queries = contents.queries
        if query is not None:
            queries = {query: _chosen(queries, query)}
        labels = _labels(judgments, queries, limits, options) if judgments else {}
        # Over the whole file even with --query, since all queries share the ledgers.
        simulation = Simulation(
            contents, labels, flags, rules, options.provider_fairness, impressions
        )
        if simulation.most_runs or report or not is_small(queries):
            jit.stop_interpreting()
        with progress("Serving traffic", simulation.most_runs, simulation.most_runs > 0) as show:
            for done, _ in enumerate(simulation.run(), start=1):
                show(done)
        providers, costs = simulation.providers, simulation.rules

        printout = None if as_json else Printout(policy, len(queries))
        page = Report(path.name, policy) if report else None
        weights = weights_of(queries, contents.weights)
        summary = Summary(weighted=len(set(weights.values())) > 1)
        check = GainCheck(policy, tilted=bool(providers))
        readers = [each.add for each in (printout, page) if each]
        if readers:  # --json alone needs no summary, whose alternatives take time
            readers.append(summary.add)
        # On a terminal, the lines that appear are the progress.
        with progress("Planning", len(queries), not sys.stdout.isatty()) as show:
            for done, (query_id, candidates) in enumerate(queries.items(), start=1):
                weight = weights[query_id]
                forecast = Forecast(query_id, candidates, policy, weight, labels.get(query_id))
                goal = providers.as_served(forecast) if providers else forecast.goal
                check.add(query_id, candidates, goal, weight)
                if as_json:
                    sys.stdout.buffer.write(query_line(forecast, bool(judgments)))
                for reader in readers:
                    reader(forecast)
                show(done)
        if printout:
            printout.finish(summary, providers, costs)
        if as_json and providers:
            sys.stdout.buffer.write(providers_line(providers, settings.config().partitions))
        if as_json and costs:
            sys.stdout.buffer.write(rules_line(costs))
        finding = check.finding()
    warnings = [*contents.warnings, *simulation.warnings()]
    fileio.warn(warnings)
    if finding:
        click.echo(finding, err=True)
    if report and page:
        fileio.write_report(report, page.html(summary, finding, warnings, providers, costs))


def _chosen(queries: dict[str, "Candidates"], query: str) -> "Candidates":
    import difflib

    from stream_ranker.messages.errors import quoted

    if query not in queries:
        close = difflib.get_close_matches(query, queries) or list(queries)[:3]
        hint = f"; it has {', '.join(map(quoted, close))}" if close else ""
        raise click.ClickException(f"--query: the file has no query {quoted(query)}{hint}")
    return queries[query]


def _labels(
    path: Path, queries: dict[str, "Candidates"], limits: "Limits", options: "Options"
) -> dict[str, "Labels"]:
    from stream_ranker.files import FileError
    from stream_ranker.forecast.judgments import mismatch, read_judgments

    try:
        labels = read_judgments(path, limits, options)
    except FileError as error:
        cause = f"--judgments: {error}"
        if "-column" in error.cause or "--sheet" in error.cause:
            cause += " (but --sheet and column flags apply to FILE only, so change the file)"
        raise click.ClickException(cause) from None
    if fault := mismatch(labels, queries):
        raise click.ClickException(f"--judgments and FILE have {fault}")
    return labels
