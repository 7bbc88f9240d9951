"""`stream-ranker dead-letters`."""

import json
from collections import Counter, deque
from typing import TYPE_CHECKING

import click

from stream_ranker.messages.errors import Reason, printable
from stream_ranker.settings import groups

from ..options import moment, written_time
from ..settings import Settings, command
from ..table import print_table

if TYPE_CHECKING:
    from .topic import Letter


_reason = click.option(
    "--reason",
    "reasons",
    type=click.Choice([reason.value for reason in Reason]),
    metavar="REASON",
    multiple=True,
    help=f"Only these; repeatable. One of {', '.join(Reason)}.",
)
_since = click.option(
    "--since", type=moment, metavar="TIME", help="From this time, or this long ago, as in 2h."
)
_until = click.option(
    "--until", type=moment, metavar="TIME", help="Up to this time, or this long ago."
)


@command(groups.Kafka, name="list")
@_reason
@_since
@_until
@click.option("--limit", type=click.IntRange(0), default=20, metavar="N", help="Show the latest N.")
@click.option("--json", "as_json", is_flag=True, help="Print every one, as JSON lines.")
def list_letters(
    settings: Settings,
    reasons: tuple[str, ...],
    since: float | None,
    until: float | None,
    limit: int,
    as_json: bool,
) -> None:
    """Count the refused records by reason, and show the latest with their causes."""
    from stream_ranker.kafka.session import Session

    from .topic import read_letters

    counts: Counter[str] = Counter()
    latest: dict[int, deque[Letter]] = {}  # each partition is read in the order of time
    for letter in read_letters(Session(settings.config()), since, until, reasons):
        if as_json:
            click.echo(json.dumps(_fields(letter)))
        else:
            counts[letter.reason] += 1
            latest.setdefault(letter.record.partition(), deque(maxlen=limit)).append(letter)
    if as_json:
        return
    if not counts:
        click.echo("There are no such dead letters.")
        return
    rows = [(f"{count:,}", printable(reason)) for reason, count in counts.most_common()]
    print_table(("count", "reason"), rows, text_column=1)
    letters = sorted((each for held in latest.values() for each in held), key=lambda e: e.time_ms)
    for letter in letters[-limit:]:
        origin = f"{letter.topic}-{letter.partition}-{letter.offset}"
        line = f"{written_time(letter.time_ms)}  {origin}  {letter.reason}: {letter.cause}"
        click.echo(printable(line))


@command(groups.Kafka)
@_reason
@_since
@_until
@click.option(
    "--impressions",
    is_flag=True,
    help="Impressions too. Their pages are booked as shown, though nobody waits for them.",
)
@click.option("--dry-run", is_flag=True, help="Count them, and send nothing.")
def resend(
    settings: Settings,
    reasons: tuple[str, ...],
    since: float | None,
    until: float | None,
    impressions: bool,
    dry_run: bool,
) -> None:
    """Send refused relevance updates to their topic again, once the cause is mended.

    They stay among the dead letters, so a second run sends them again. An update with no version
    replaces whatever has been stored since.
    """
    from stream_ranker.kafka.session import Session

    from .topic import Resending

    resending = Resending(Session(settings.config()), impressions)
    resending.run(since, until, reasons, dry_run)
    for topic, count in resending.sent.items():
        click.echo(f"{'Would resend' if dry_run else 'Resent'} {count:,} to {topic}.")
    for why, count in resending.skipped.items():
        click.echo(f"Left out {count:,}: {why}.")
    if not resending.sent:
        click.echo("There is nothing to resend.")


dead_letters = click.Group(
    "dead-letters",
    commands=[list_letters, resend],
    help="List refused records, or send them again.",
)


def _fields(letter: "Letter") -> dict[str, object]:
    def text(data: bytes | None) -> str | None:
        return None if data is None else data.decode(errors="backslashreplace")

    named = ("reason", "cause", "topic", "partition", "offset", "truncated")
    return {
        "time": written_time(letter.time_ms),
        **{name: getattr(letter, name) for name in named},
        "key": text(letter.record.key()),
        "value": text(letter.record.value()),
    }
