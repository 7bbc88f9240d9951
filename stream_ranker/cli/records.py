"""Where `audit` and `explain` get their messages: a period of a file, or of a topic."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import click

from stream_ranker.errors import WorkerError

from .fileio import name_of
from .options import moment
from .progress import progress, watched
from .settings import Command, Settings

if TYPE_CHECKING:
    from stream_ranker.audit.records import Entry, Scope
    from stream_ranker.audit.sources import Topic

_LATEST_MS = 86_400_000  # after --until, feedback is still read for this long


def records_of_period(function: Command) -> Command:
    """Adds the arguments `rankings`, `since` and `until`."""
    until = "The period's end, which is not part of it."
    since = "The period's start: a date or time (UTC unless it names a zone), or 7d for 7 days ago."
    click.option("--until", metavar="TIME", type=moment, help=until)(function)
    click.option("--since", metavar="TIME", type=moment, help=since)(function)
    return click.argument("rankings", type=click.File("rb"), required=False)(function)


def scope_of(since: float | None, until: float | None) -> "Scope":
    from stream_ranker.audit.records import Scope

    if since is not None and until is not None and since >= until:
        raise click.UsageError("--since must be earlier than --until.")
    since_ms, until_ms = (None if t is None else max(round(1000 * t), 0) for t in (since, until))
    return Scope(since_ms, until_ms)


def record_entries(settings: Settings, file: BinaryIO | None, scope: "Scope") -> Iterator["Entry"]:
    """Of the file, or else of the rankings topic."""
    from stream_ranker.audit.sources import Topic

    if file:
        return file_entries(file)
    config = settings.config()
    topic = Topic(config, config.rankings_topic, scope.since_ms)
    if not topic.exists:
        raise WorkerError(f"there is no topic {topic.name}: check --rankings-topic, or name a file")
    return topic_entries(topic, scope)


def file_entries(file: BinaryIO) -> Iterator["Entry"]:
    from stream_ranker.audit.sources import read_entries

    with watched(file) as stream:
        yield from read_entries(stream, short_name(file))


def topic_entries(topic: "Topic", scope: "Scope") -> Iterator["Entry"]:
    until = None if scope.until_ms is None else scope.until_ms + _LATEST_MS
    with progress(f"Reading {topic.name}", topic.size) as show:
        yield from topic.entries(until, show)


def short_name(file: BinaryIO) -> str:
    return click.format_filename(name_of(file), shorten=True)
