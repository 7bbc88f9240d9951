"""`stream-ranker explain`."""

from typing import TYPE_CHECKING, BinaryIO

import click

from stream_ranker.settings import groups

from . import fileio
from .records import record_entries, records_of_period, scope_of
from .settings import Settings, command
from .table import print_table

if TYPE_CHECKING:
    from stream_ranker.audit.explain import Explanation

_HEADINGS = (
    "place",
    "sorted",
    "score",
    "exposure",
    "share",
    "owed",
    "provider owed",
    "moved by",
    "item",
)


@command(groups.Kafka, groups.Registry)
@click.argument("impression_id")
@records_of_period
@click.option("--json", "as_json", is_flag=True, help="Print a JSON object for each record.")
def explain(
    settings: Settings,
    impression_id: str,
    rankings: BinaryIO | None,
    since: float | None,
    until: float | None,
    as_json: bool,
) -> None:
    """Say why a page was in its order.

    Looks for the impression's record in the file RANKINGS or else in the rankings topic. --since
    makes that quicker. The workers must have been set to record details.
    """
    import msgspec

    from stream_ranker.audit import explain as pages
    from stream_ranker.audit.records import Unreadable
    from stream_ranker.messages.errors import quoted

    scope, unreadable = scope_of(since, until), Unreadable()
    with fileio.plain_failures():
        entries = record_entries(settings, rankings, scope)
        records = pages.find(impression_id, entries, scope, unreadable)
        if not records:
            cause = f"there is no record of the impression {quoted(impression_id)}"
            if since is not None or until is not None:
                cause += " in this period"
            if unreadable.count:
                cause += f", unless it is one that cannot be read: {unreadable.first}"
            raise click.ClickException(cause)
        for found in map(pages.explain, records):
            if as_json:
                click.echo(msgspec.json.encode(found))
            else:
                _print(found)
    if len(records) > 1:
        fileio.warn([f"{len(records)} records have this id, and the visitor saw one at most"])


def _print(found: "Explanation") -> None:
    from stream_ranker.audit.explain import RULES
    from stream_ranker.messages.errors import printable, quoted

    def figure(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    title = f"Impression {quoted(found.impression_id)} of the query {quoted(found.query_id)}"
    title += f", profile {quoted(found.profile)}" if found.profile else ""
    click.secho(title + (f", at {found.time}" if found.time else ""), bold=True)
    click.echo(f"{found.summary}\n")
    if not found.places:
        return
    rows = [
        (
            str(place.place),
            figure(place.sorted_rank, "d"),
            figure(place.score, ".4g"),
            figure(place.exposure, ".3f"),
            figure(place.share, ".3f"),
            figure(place.owed, "+z.2f"),
            figure(place.provider_owed, "+z.2f"),
            printable(place.moved_by or "-"),
            printable(place.item + (f" ({place.provider})" if place.provider else "")),
        )
        for place in found.places
    ]
    print_table(_HEADINGS, rows, len(_HEADINGS) - 1)
    if found.left_off:
        click.echo(f"Sorting would also have shown: {printable(', '.join(found.left_off))}")
    click.echo("share: the exposure per impression that was planned for the item.")
    click.echo("owed: how far it, or its provider, was behind before this page. Below 0 is ahead.")
    for rule, meaning in RULES.items():
        if any(place.moved_by == rule for place in found.places):
            click.echo(f"{rule}: {meaning}.")
