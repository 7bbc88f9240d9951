"""`stream-ranker demo`."""

from typing import TYPE_CHECKING

import click

from stream_ranker.settings import groups

from ..options import SECONDS, rules_option
from ..serve import require_http
from ..settings import Settings, command

if TYPE_CHECKING:
    from stream_ranker.messages.policy import Rulebook


@command(groups.Policy, groups.Providers, "metrics_port", provider_fairness="meritocratic")
@click.option(
    "--seconds", type=SECONDS, default=10, help="How long traffic runs.", show_default=True
)
@rules_option
@click.option("--visitors", is_flag=True, help="Simulate visitors, who click on the pages.")
@click.option(
    "--serve",
    is_flag=True,
    help="Send no traffic, but answer yours over HTTP until interrupted.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65_535),
    metavar="PORT",
    help="For --serve. Default: 8080, or any if that is taken.",
)
def demo(
    settings: Settings,
    seconds: float,
    rules: "Rulebook",
    visitors: bool,
    serve: bool,
    port: int | None,
) -> None:
    """Watch the worker run, with nothing else installed.

    Starts the real worker on an embedded loopback broker, asks it for pages through the client,
    and shows their drift and the sellers' shares. The items of the two smallest sellers are in the
    group 'new', for --rules.
    """
    policy = settings.policy()
    if serve:
        require_http()
    if serve and visitors:
        raise click.UsageError("--serve sends no traffic, so it cannot have --visitors")
    if port is not None and not serve:
        click.echo("Warning: --port has no effect without --serve.", err=True)
    click.echo("Starting the worker.")
    from .show import Demo

    show = Demo(settings, policy, rules)
    if serve:
        show.serve(port)
    else:
        show.shop(seconds, visitors)
