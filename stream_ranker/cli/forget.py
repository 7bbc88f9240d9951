"""`stream-ranker forget`."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

import click

from stream_ranker.errors import WorkerError
from stream_ranker.kafka.erasures import Erasure
from stream_ranker.messages.errors import Reason, printable, quoted
from stream_ranker.settings import Config, groups

from .options import SECONDS, require_utf8
from .settings import Settings, command

if TYPE_CHECKING:
    from stream_ranker.kafka.offsets import Place
    from stream_ranker.kafka.session import Session


@command(groups.Kafka)
@click.option("--query", metavar="ID", help="Erase its stored relevance and its ledger.")
@click.option("--provider", metavar="ID", help="Erase its name from ledgers and stored relevance.")
@click.option(
    "--wait",
    type=SECONDS,
    default=30.0,
    help="Seconds to wait for the workers to confirm it. Default: 30.",
)
def forget(settings: Settings, query: str | None, provider: str | None, wait: float) -> None:
    """Erase a query or a provider from the state.

    Workers that are stopped do it when they next run. The totals stay whole. Whatever is sent
    afterwards is stored as new, so stop sending it first.
    """
    if (query is None) == (provider is None):
        raise click.UsageError("Give either --query or --provider.")
    erasure = Erasure("provider", provider or "") if query is None else Erasure("query", query)
    require_utf8(erasure.id, f"--{erasure.kind}")
    key = erasure.id.encode()
    if not key:
        raise click.UsageError(f"--{erasure.kind} must not be empty")

    from stream_ranker.kafka.errors import Denied
    from stream_ranker.kafka.partitioner import home
    from stream_ranker.kafka.session import NewRecord, Session

    config = settings.config()
    session, topic = Session(config), config.reroute_topic
    session.require(write=[topic])
    places = session.places(topic)
    if erasure.kind == "query":
        places = [places[home(erasure.id, len(places))]]
    deadline = time.monotonic() + wait
    doubt = _await_earlier_input(session, deadline)
    sent_at = time.time()
    written = session.send(NewRecord(*place, key, b"", erasure.headers) for place in places)

    what = f"the {erasure.kind} {quoted(erasure.id)}"
    try:
        waiting = _await_workers(session, {at: n + 1 for at, n in written.items()}, deadline)
        _check_not_refused(session, written, sent_at)
    except Denied as error:
        click.echo(f"The workers were told to erase {what}. Cannot tell if they have: {error}")
    else:
        if waiting:
            click.echo(
                f"Not yet done in {waiting} of {len(places)} partitions: workers will erase {what} "
                "there when they run and have caught up."
            )
        else:
            click.echo(f"Erased {what} from the state.")
    if doubt:
        click.echo(doubt)
    click.echo(_where_it_stays(config))


def _await_earlier_input(session: "Session", deadline: float) -> str | None:
    """A record that waits off its home partition would be forwarded behind the erasure.

    Returns a warning if there may still be one.
    """
    inputs = session.config.relevance_topic, session.config.impressions_topic
    try:
        places = [place for topic in inputs for place in session.places(topic)]
        ends, starts = session.ends(places), session.starts(places)
        filled = {place: end for place, end in ends.items() if end > starts[place]}
        behind = filled and _await_workers(session, filled, deadline)
    except WorkerError as error:
        return f"Cannot tell if records sent earlier still wait, and could store it again: {error}"
    if behind:
        return (
            "Records sent earlier were still waiting, and could store it again: "
            "run this again once the workers have caught up."
        )
    return None


def _await_workers(session: "Session", ends: Mapping["Place", int], deadline: float) -> int:
    """How many partitions have not yet committed up to their end."""
    from stream_ranker.kafka.offsets import committed_at

    while True:
        committed = session.ask(lambda: committed_at(session.clients, ends))
        waiting = len(ends) - sum(c.offset >= ends[c.topic, c.partition] for c in committed)
        if not waiting or time.monotonic() > deadline:
            return waiting
        time.sleep(0.2)


def _check_not_refused(session: "Session", written: Mapping["Place", int], since: float) -> None:
    """A worker moves on from a record that it refuses. An older one takes it for a stranger's."""
    from .dead_letters.topic import read_letters

    for letter in read_letters(session, since - 60):  # clocks differ
        if written.get((letter.topic, letter.partition)) != letter.offset:
            continue
        worker = f"the worker of partition {letter.partition}"
        if letter.reason == Reason.INVALID_FIELD:
            raise WorkerError(
                f"{worker} is too old to forget: upgrade all workers, and run this again"
            )
        raise WorkerError(f"{worker} could not erase it: {printable(letter.cause)}")


def _where_it_stays(config: Config) -> str:
    retained = (
        config.relevance_topic,
        config.impressions_topic,
        config.rankings_topic,
        config.feedback_topic,
        config.reroute_topic,
        config.dead_letters,
        config.replies_topic,
    )
    return (
        f"Old records that name it stay in {config.state_topic} and {config.market_topic} until "
        f"Kafka compacts them, and until retention ends in {', '.join(retained)} and your own "
        "reply topics."
    )
