"""`stream-ranker audit`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from stream_ranker.errors import WorkerError
from stream_ranker.settings import groups

from . import fileio
from .settings import Command, Settings, command, moment
from .table import print_table

if TYPE_CHECKING:
    from stream_ranker.audit.findings import Findings
    from stream_ranker.audit.records import Entry, Scope
    from stream_ranker.audit.sources import Topic

_LATEST_MS = 86_400_000  # after --until, feedback is still read for this long
_LISTED = 10  # accounts
_PLACES = 30


def records_of_period(function: Command) -> Command:
    """Adds the arguments `rankings`, `since` and `until`."""
    until = "The period's end, which is not part of it."
    since = "The period's start: a date or time (UTC unless it names a zone), or 7d for 7 days ago."
    click.option("--until", metavar="TIME", type=moment, help=until)(function)
    click.option("--since", metavar="TIME", type=moment, help=since)(function)
    return click.argument("rankings", type=click.File("rb"), required=False)(function)


def _share(_context: click.Context, _option: click.Parameter, value: float) -> float:
    if math.isnan(value) or not 0 < value <= 1:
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
@click.option(
    "--report", type=click.Path(dir_okay=False, path_type=Path), help="Also write an HTML report."
)
@click.option(
    "--export",
    type=click.Path(dir_okay=False, path_type=Path),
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
    inputs = [Path(file.name) for file in (rankings, feedback) if file and hasattr(file, "name")]
    for flag, path in (("--report", report), ("--export", export)):
        if path:
            _check_destination(flag, path, inputs)

    import msgspec

    from stream_ranker.audit import text
    from stream_ranker.audit.report import html

    scope = scope_of(since, until, sample, action)
    with fileio.plain_failures():
        found = _run(settings, scope, rankings, feedback, provider, export)
        if provider is not None:
            found = found.of_provider(provider)
        if as_json:
            click.echo(msgspec.json.encode(found.plain()))
        elif as_csv:
            click.echo(text.statements_csv(found), nl=False)
        elif provider is not None:
            _print_statement(found)
        else:
            _print_summary(found)
    if as_json or as_csv or provider is not None:  # the summary has them
        fileio.warn(found.warnings)
    if report:
        source = _name(rankings) if rankings else settings.config().rankings_topic
        try:
            report.write_text(html(found, source), encoding="utf-8")
        except OSError as error:
            raise click.ClickException(f"cannot write {str(report)!r}: {error.strerror}") from None
    for path in filter(None, (report, export)):
        click.echo(f"Wrote {click.format_filename(path)}", err=True)


def scope_of(since: float | None, until: float | None, *more: Any) -> "Scope":
    from stream_ranker.audit.records import Scope

    if since is not None and until is not None and since >= until:
        raise click.UsageError("--since must be earlier than --until.")
    since_ms, until_ms = (None if t is None else max(round(1000 * t), 0) for t in (since, until))
    return Scope(since_ms, until_ms, *more)


def _check_destination(flag: str, path: Path, inputs: list[Path]) -> None:
    """Before the work, which can take an hour."""
    if not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {str(path.parent)!r}", param_hint=flag)
    if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
        raise click.BadParameter("it would overwrite an input", param_hint=flag)


def _run(
    settings: Settings,
    scope: "Scope",
    rankings: BinaryIO | None,
    feedback: BinaryIO | None,
    provider: str | None,
    export: Path | None,
) -> "Findings":
    try:
        from stream_ranker.audit.tables import temporary_tables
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
    with temporary_tables() as tables:
        work = Audit(tables, scope)
        work.read_records(record_entries(settings, rankings, scope))
        if feedback:
            work.read_feedback(_file_entries(feedback))
        elif topic:
            work.read_feedback(_topic_entries(topic, scope))
        with fileio.progress("Measuring, %", 100) as show:
            found = work.findings(provider, show)
        if export:
            tables.export(export, work.profile_names)
    if topic and not topic.exists:
        found.warnings.append(f"There is no topic {topic.name}: check --feedback-topic")
    return found


def record_entries(settings: Settings, file: BinaryIO | None, scope: "Scope") -> Iterator["Entry"]:
    """Of the file, or else of the rankings topic."""
    from stream_ranker.audit.sources import Topic

    if file:
        return _file_entries(file)
    config = settings.config()
    topic = Topic(config, config.rankings_topic, scope.since_ms)
    if not topic.exists:
        raise WorkerError(f"there is no topic {topic.name}: check --rankings-topic, or name a file")
    return _topic_entries(topic, scope)


def _file_entries(file: BinaryIO) -> Iterator["Entry"]:
    from stream_ranker.audit.sources import file_entries

    with fileio.watched(file) as watched:
        yield from file_entries(watched, _name(file))


def _topic_entries(topic: "Topic", scope: "Scope") -> Iterator["Entry"]:
    until = None if scope.until_ms is None else scope.until_ms + _LATEST_MS
    with fileio.progress(f"Reading {topic.name}", topic.size) as show:
        yield from topic.entries(until, show)


def _name(file: BinaryIO) -> str:
    return click.format_filename(str(getattr(file, "name", "<stdin>")), shorten=True)


def _print_summary(found: "Findings") -> None:
    from stream_ranker.audit import text

    click.secho(text.verdict(found), bold=True)
    for line in (*text.outcomes(found), "", f"Period: {text.period(found)}.", *text.tallies(found)):
        click.echo(line)
    for warning in found.warnings:
        click.secho(f"Warning: {warning}.", fg="yellow")
    click.echo()
    for profile in found.profiles:
        click.secho(text.profile_title(profile), bold=True)
        if profile.attention:
            print_table(text.ATTENTION_HEADINGS, text.attention_rows(profile)[:_PLACES], 3)
        for note in text.profile_notes(found, profile):
            click.echo(note)
        if profile.attention:
            click.echo(f"To rank by it, put this in the rules file:\n\n{text.rule(profile)}")
        click.echo()
    for noun, accounts in (("provider", found.providers), ("group", found.groups)):
        if accounts:
            some = f": the largest {_LISTED} of {len(accounts):,}" * (len(accounts) > _LISTED)
            click.secho(f"{noun.title()}s{some}", bold=True)
            click.echo(text.UNIT.format(found.exposure_by))
            rows = [
                (*text.share_cells(account), text.name_of(account))
                for account in accounts[:_LISTED]
            ]
            print_table((*text.SHARE_HEADINGS, noun), rows, len(text.SHARE_HEADINGS))
    for note in text.group_notes(found)[:_LISTED]:
        click.echo(note)


def _print_statement(found: "Findings") -> None:
    from stream_ranker.audit import text

    [account] = found.providers
    click.secho(f"Statement for {text.name_of(account)}: {text.period(found)}", bold=True)
    print_table(("day", *text.SHARE_HEADINGS), text.statement_rows(account), 0)
    click.echo(f"{text.UNIT.format(found.exposure_by)} {text.NOT_BOOKED}")
    for caveat in text.caveats(found):
        click.echo(f"{caveat}.")
