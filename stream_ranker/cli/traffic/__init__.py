"""`stream-ranker traffic`."""

import signal
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from stream_ranker.settings import groups

from ..options import SECONDS, SHARE
from ..settings import Settings, command

if TYPE_CHECKING:
    from stream_ranker.kafka.session import Session


@command(groups.Kafka)
@click.option(
    "--rate",
    type=click.IntRange(1, 10**6),
    default=200,
    help="Impressions a second.",
    show_default=True,
)
@click.option("--seconds", type=SECONDS, help="Default: until interrupted.")
@click.option(
    "--queries",
    type=click.IntRange(1, 10**7),
    default=100,
    help="How many queries.",
    show_default=True,
)
@click.option(
    "--candidates",
    type=SHARE,
    default=0.0,
    help="The share of impressions that bring their own candidates, from several providers.",
)
@click.option("--holdout", type=SHARE, default=0.0, help="The share that is a control group.")
@click.option(
    "--reply-topic",
    envvar="STREAM_RANKER_REPLY_TOPIC",
    metavar="TOPIC",
    help="Ask through the client, and await replies here. It is created if it is missing.",
)
@click.option(
    "--timeout", type=SECONDS, default=1, help="How long to await a reply.", show_default=True
)
@click.option(
    "--visitors",
    is_flag=True,
    help="Simulate visitors, and write their clicks to the feedback topic, marked as simulated. "
    "Without --reply-topic, their pages come through <group>-replies.",
)
def traffic(
    settings: Settings,
    rate: int,
    seconds: float | None,
    queries: int,
    candidates: float,
    holdout: float,
    reply_topic: str | None,
    timeout: float,
    visitors: bool,
) -> None:
    """Send made-up relevance and impressions, to try a deployment.

    The queries have names such as 'red shoes', and replace any of the same name.
    """
    from stream_ranker.audit.visitors import Visitors
    from stream_ranker.client import Answer, AsyncRanker
    from stream_ranker.client.settings import reply_topic_from
    from stream_ranker.kafka.session import Session

    from .flow import Traffic
    from .shop import Shop

    config = settings.config()
    replies = reply_topic_from(reply_topic, config) or (config.replies_topic if visitors else None)
    session = Session(config)
    _prepare(session, replies, visitors)

    ranker = AsyncRanker(config=config, reply_topic=replies, timeout=timeout) if replies else None
    statuses: Counter[str] = Counter()

    def hear(_: object, answer: Answer) -> None:
        statuses[answer.status] += 1
        if answer.cause and statuses[answer.status] == 1:
            click.echo(f"An answer is {answer.status}: {answer.cause!r}", err=True)

    shop = Shop(queries, candidates, holdout)
    crowd = Visitors() if visitors else None
    producer = session.clients.producer()
    source = Traffic(shop, producer, config, ranker=ranker, hear=hear, visitors=crowd)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        source.run(rate, seconds)
    click.echo(f"Sent {source.sent:,} impressions over {queries:,} queries.")
    if statuses:
        click.echo("Answers: " + ", ".join(f"{n:,} {what}" for what, n in statuses.most_common()))
    if visitors:
        click.echo(f"Simulated visitors made {source.clicks:,} clicks.")


def _prepare(session: "Session", replies: str | None, with_feedback: bool) -> None:
    """Create the topics that are missing."""
    from stream_ranker.kafka import creation
    from stream_ranker.kafka.layout import prepare_topics

    config, admin = session.config, session.admin
    written = (config.relevance_topic, config.impressions_topic)
    session.require(write=written)
    if not all(map(session.partitions, written)):
        session.ask(lambda: prepare_topics(admin, config))
    wanted = {replies, config.feedback_topic if with_feedback else None}
    missing = [topic for topic in wanted if topic and not session.partitions(topic)]
    session.ask(lambda: creation.create(admin, config, missing, config.partitions))
