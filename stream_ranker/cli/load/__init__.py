"""`stream-ranker load`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import click

from stream_ranker.settings import ALL, groups

from .. import fileio
from ..progress import progress, watched
from ..settings import Settings, command

if TYPE_CHECKING:
    from stream_ranker.files import Options
    from stream_ranker.files.kafka_records import PackedFile


@command(groups.Kafka, groups.Policy, groups.Providers, groups.Reading, groups.Limits)
@click.option(
    "--send-policy/--no-send-policy",
    default=None,
    help="Whether the policy settings given here go with each query and override the "
    "worker's. Default: they do, with a warning for those that were not given as flags.",
)
@fileio.relevance_file
def load(
    settings: Settings,
    file: BinaryIO,
    send_policy: bool | None,
    options: "Options",
) -> None:
    """Publish a relevance file to the relevance topic.

    FILE ('-' is standard input) is in any format that `plan` reads. All of it is checked
    first: if any part is wrong, nothing is sent.
    """
    from stream_ranker.expohedron import jit
    from stream_ranker.files.kafka_records import pack
    from stream_ranker.forecast.gain import check_gain
    from stream_ranker.forecast.query import is_small, without_page_rules
    from stream_ranker.forecast.text import describe
    from stream_ranker.messages.errors import counted, printable

    from .publisher import Publisher

    policy, limits, config = settings.policy(), settings.limits(), settings.config()
    publisher = Publisher(config)
    with fileio.plain_failures(), jit.interpreting():
        with watched(file) as stream:
            packed = pack(stream, policy, limits, options, send_policy=send_policy is not False)
        fileio.warn([*packed.contents.warnings, *_policy_warnings(settings, send_policy)])
        queries, frequencies = packed.contents.queries, packed.contents.weights
        if not is_small(queries):
            jit.stop_interpreting()
        if finding := check_gain(queries, without_page_rules(policy), frequencies):
            click.echo(finding, err=True)
        messages = counted(len(packed.records), "message")
        click.echo(f"Checked {messages}. Sending to {config.bootstrap_servers}.", err=True)
        _check_fit(packed, publisher.connect(), config.relevance_topic)
        with progress("Delivering messages", len(packed.records)) as show:
            receipt = publisher.send(packed.records, show)
        if receipt.failure:
            raise click.ClickException(
                f"{receipt.failure}. The broker confirmed {receipt.delivered:,} of {messages}: "
                "load the file again"
            )
        click.echo(
            f"Delivered {messages} for {counted(packed.query_count, 'query')} to "
            f"{counted(len(receipt.partitions), 'partition')} of {config.relevance_topic}."
        )
        if send_policy is not False and (given := printable(describe(policy))):
            click.echo(f"They carry {given}, which overrides the worker's settings.")
        for name, size in packed.needs.items():
            flag = ALL[name].flag
            click.echo(f"Warning: workers need {flag} {size} or more to accept them.", err=True)


def _policy_warnings(settings: Settings, send_policy: bool | None) -> Iterator[str]:
    given = [name for name in groups.Policy.model_fields if name in settings.given]
    shared = [settings.origins[n].label for n in given if settings.origins[n].source != "flag"]
    if send_policy is None and shared:
        yield (
            f"every query will be pinned to {' and '.join(shared)}, and will not follow later "
            "changes to the workers' policy. If the workers share these settings, load with "
            "--no-send-policy; --send-policy pins them without this warning"
        )
    transform = settings.policy().score_transform
    if send_policy is False and transform and settings.origins["score_transform"].source == "flag":
        yield f"the scores were checked under {transform}, which is not sent: workers need it too"


def _check_fit(packed: "PackedFile", room: int, topic: str) -> None:
    from stream_ranker.files.errors import place
    from stream_ranker.messages.errors import quoted

    for (key, value), line in zip(packed.records, packed.lines, strict=True):
        if (size := len(key) + len(value or b"")) > room:
            raise click.ClickException(
                f"query {quoted(key.decode())} ({place(line)}) takes {size} bytes, and "
                f"max.message.bytes of the topic {topic} leaves room for {room}: raise it. "
                "Nothing was sent."
            )
