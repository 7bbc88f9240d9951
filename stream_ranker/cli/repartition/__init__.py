"""`stream-ranker repartition`."""

import click

from stream_ranker.settings import groups

from ..settings import Settings, command


@command(groups.Kafka)
@click.option(
    "--to",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="First grow the input, reroute and state topics to N partitions.",
)
@click.option(
    "--wait",
    type=click.IntRange(0),
    default=0,
    metavar="SECONDS",
    help="Wait this long for the workers to leave the group.",
)
def repartition(settings: Settings, to: int | None, wait: int) -> None:
    """Move stored state after the partition count grows.

    Stop all workers first. Producers may keep running. It is safe to run again.
    """
    from .move import move_state

    for number, moved in move_state(settings.config(), to, wait):
        click.echo(f"partition {number}: moved {moved} queries")
    click.echo("Every query is at its home partition. Start the workers.")
