"""`stream-ranker replay`."""

import sys
from typing import BinaryIO

import click

from . import catalog
from .settings import Settings, command


@command(catalog.POLICY, catalog.LIMITS, catalog.CACHE)
@click.argument("file", type=click.File("rb"))
def replay(settings: Settings, file: BinaryIO) -> None:
    """Run the engine over a file of events, with no Kafka.

    FILE ('-' is standard input) holds JSON Lines: messages with "type": "relevance" or
    "impression". Prints one ranking per impression. A bad line is reported on standard
    error, the rest still runs, and the exit status is 1.
    """
    import msgspec

    from stream_ranker.engine import Engine, Impression, InvalidMessage, PlanCache, decode_event

    limits = settings.limits()
    cache = PlanCache(settings.config().plan_cache_bytes)
    engine = Engine(settings.policy(), limits=limits, cache=cache)
    output, failed = sys.stdout.buffer, False
    for number, line in enumerate(file, start=1):
        if not line.strip():
            continue
        try:
            event = decode_event(line, limits)
            if isinstance(event, Impression):
                if event.impression_id is None:
                    event.impression_id = number
                output.write(msgspec.json.encode(engine.rank(event)) + b"\n")
            else:
                engine.update(event)
        except InvalidMessage as error:
            click.echo(f"line {number}: {error}", err=True)
            failed = True
    output.flush()
    sys.exit(failed)
