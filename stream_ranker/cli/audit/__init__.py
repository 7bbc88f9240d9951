"""`stream-ranker audit`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from stream_ranker.errors import WorkerError
from stream_ranker.settings import groups

from .. import fileio
from ..options import require_utf8
from ..progress import progress
from ..records import (
    file_entries,
    record_entries,
    records_of_period,
    scope_of,
    short_name,
    topic_entries,
)
from ..settings import Settings, command

if TYPE_CHECKING:
    from stream_ranker.audit.findings import Findings
    from stream_ranker.audit.records import Scope


def _share(_context: click.Context, _option: click.Parameter, value: float) -> float:
    if not 0 < value <= 1:
        raise click.BadParameter(f"{value:g} is not a share above 0 and up to 1")
    return value


@command(groups.Kafka, groups.Registry)
@records_of_period
@click.option(
    "--feedback", type=click.File("rb"), metavar="FILE", help="A file of feedback events."
)
@click.option("--action", default="click", metavar="NAME", help="What to count. Default: click.")
@click.option("--provider", metavar="ID", help="Give this provider's statement, by day.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--csv", "as_csv", is_flag=True, help="Print providers' statements as CSV.")
@click.option("--report", type=fileio.DESTINATION, help="Also write an HTML report.")
@click.option(
    "--export",
    type=fileio.DESTINATION,
    help="Also write each item shown, with whether it was clicked, as Parquet.",
)
@click.option(
    "--sample",
    default=1.0,
    metavar="SHARE",
    callback=_share,
    help="Audit only this share of the impressions, chosen by a hash of their ids.",
)
def audit(
    settings: Settings,
    rankings: BinaryIO | None,
    since: float | None,
    until: float | None,
    feedback: BinaryIO | None,
    action: str,
    provider: str | None,
    as_json: bool,
    as_csv: bool,
    report: Path | None,
    export: Path | None,
    sample: float,
) -> None:
    """Measure from clicks what fairness gained and cost.

    RANKINGS ('-' is standard input) holds the records of workers that record details, or is a
    Metarank log. Without it, the rankings topic is read, and without either file the feedback
    topic too.
    """
    if as_json and as_csv:
        raise click.UsageError("Give either --json or --csv.")
    require_utf8(action, "--action")
    if report and export and report.absolute() == export.absolute():
        raise click.UsageError("--report and --export name the same file.")
    inputs = [("an input", Path(fileio.name_of(file))) for file in (rankings, feedback) if file]
    for flag, path in (("--report", report), ("--export", export)):
        if path:
            fileio.check_destination(flag, path, inputs)

    from stream_ranker.audit.report import html
    from stream_ranker.audit.text import statements_csv

    from .output import print_statement, print_summary

    scope = dataclasses.replace(scope_of(since, until), sample=sample, action=action)
    with fileio.plain_failures():
        found = _run(settings, scope, rankings, feedback, provider, export)
        if provider is not None:
            found = found.of_provider(provider)
        if as_json:
            click.echo(found.as_json())
        elif as_csv:
            click.echo(statements_csv(found), nl=False)
        elif provider is not None:
            print_statement(found)
        else:
            print_summary(found)
    if as_json or as_csv or provider is not None:  # the summary has them
        fileio.warn(found.warnings)
    if report:
        source = short_name(rankings) if rankings else settings.config().rankings_topic
        fileio.write_report(report, html(found, source))
    if export:
        click.echo(f"Wrote {click.format_filename(export)}", err=True)


def _run(
    settings: Settings,
    scope: "Scope",
    rankings: BinaryIO | None,
    feedback: BinaryIO | None,
    provider: str | None,
    export: Path | None,
) -> "Findings":
    try:
        from stream_ranker.audit.database import temporary_database
    except ImportError as error:
        raise WorkerError(
            f"audit needs an extra: pip install 'stream-ranker[audit]' ({error.name} is missing)"
        ) from None
    from stream_ranker.audit.audit import Audit
    from stream_ranker.audit.sources import Topic

    # The feedback's end is fixed first, so that it does not run ahead of the records.
    topic = None
    if not (rankings or feedback):
        config = settings.config()
        topic = Topic(config, config.feedback_topic, scope.since_ms)
    with temporary_database() as database:
        work = Audit(database, scope)
        work.read_records(record_entries(settings, rankings, scope))
        if feedback:
            work.read_feedback(file_entries(feedback))
        elif topic:
            work.read_feedback(topic_entries(topic, scope))
        with progress("Measuring, %", 100) as show:
            found = work.findings(provider, show)
        if export:
            work.export(export)
    if topic and not topic.exists:
        found.warnings.append(f"There is no topic {topic.name}: check --feedback-topic")
    return found
