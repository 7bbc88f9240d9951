"""`stream-ranker replay`."""

import sys
from typing import TYPE_CHECKING, BinaryIO

import click

from stream_ranker.settings import groups

from . import fileio
from .options import rules_option
from .settings import Settings, command

if TYPE_CHECKING:
    from stream_ranker.files import Options
    from stream_ranker.messages.policy import Rulebook


@command(
    groups.Policy,
    groups.Providers,
    groups.Reading,
    groups.Details,
    groups.Limits,
    groups.Cache,
    "ledger_bytes",
)
@rules_option
@fileio.text_file
def replay(settings: Settings, file: BinaryIO, rules: "Rulebook", options: "Options") -> None:
    """Run the engine over a file of events, with no Kafka.

    FILE ('-' is standard input) holds JSON messages with "type": "relevance" or "impression",
    one after another or in an array. Prints one ranking per impression. A bad message is
    reported on standard error, the rest still runs, and the exit status is 1. Each kind of
    warning is reported once, and leaves the status at 0.
    """
    from stream_ranker.engine import Engine, PlanCache, Retention
    from stream_ranker.files.replay import Replay

    limits = settings.limits()
    engine = Engine(
        settings.policy(),
        limits=limits,
        cache=PlanCache(settings.group(groups.Cache).plan_cache_bytes),
        provider_fairness=options.provider_fairness,
        rules=rules,
        details=settings.group(groups.Details).record_details,
        strict=options.strict_fields,
    )
    retention = Retention(ledger_bytes=settings.group(groups.Forgetting).ledger_bytes)
    run = Replay(engine, retention, sys.stdout.buffer, lambda text: click.echo(text, err=True))
    with fileio.plain_failures():
        run.read(file, limits, options)
    sys.exit(int(run.failed))
