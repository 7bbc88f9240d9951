"""What `inspect` prints."""

import click
import msgspec

from stream_ranker.engine import Account, ItemAccount, ProviderAccount, misallocation
from stream_ranker.forecast.text import describe
from stream_ranker.messages.errors import counted, printable

from ..table import print_table

_AT_EACH_END = 25  # providers in the table


def query_json(account: Account) -> None:
    fields = msgspec.to_builtins(account)
    standing, lists = fields.pop("standing"), {key: fields.pop(key) for key in ("items", "absent")}
    click.echo(msgspec.json.encode(fields | standing | lists))


def query_text(account: Account) -> None:
    standing = account.standing
    version = "" if account.version is None else f", version {account.version}"
    click.secho(f"Query {printable(account.query_id)}{version}", bold=True)
    if account.items and account.items[0].relevance is None:
        click.echo("It has no stored relevance: its items came as candidates")
    if account.policy:
        click.echo(f"Its own policy sets {printable(describe(account.policy))}")
    click.echo(
        f"{counted(standing.impressions, 'impression')}, debt {standing.debt:.3f}, "
        f"drift {standing.drift:.2e}, unfairness {standing.unfairness:.4f} "
        f"(planned {standing.planned_unfairness:.4f}), nDCG {standing.ndcg:.4f}"
    )
    if standing.written_off:
        click.echo(f"Exposure written off with long absent items: {standing.written_off:,.3f}")
    _print_items(account.items)
    if account.absent:
        click.echo("Absent from the stored relevance, and still in the ledger:")
        _print_items(account.absent)


def providers_json(providers: list[ProviderAccount]) -> None:
    rows = [msgspec.to_builtins(p) | {"shortfall": p.target - p.delivered} for p in providers]
    click.echo(msgspec.json.encode({"misallocation": misallocation(providers), "providers": rows}))


def providers_text(providers: list[ProviderAccount]) -> None:
    if not providers:
        click.echo(
            "No provider has been booked: workers need --provider-fairness, and items a provider."
        )
        return
    total = sum(provider.target for provider in providers)
    click.secho(counted(sum(bool(p.id) for p in providers), "provider"), bold=True)
    click.echo(
        f"Misallocation {misallocation(providers):.4f}: of {total:,.1f} in exposure, "
        f"{misallocation(providers) * total:,.1f} went to the wrong provider"
    )
    hidden = len(providers) - 2 * _AT_EACH_END
    if hidden < 2:  # a line about them would save none
        rows = list(map(_provider_row, providers))
    else:
        rows = [
            *map(_provider_row, providers[:_AT_EACH_END]),
            ("", "", "", "", f"({hidden:,} more: --json lists all)"),
            *map(_provider_row, providers[-_AT_EACH_END:]),
        ]
    print_table(("target", "delivered", "short by", "of target", "provider"), rows, text_column=4)


def _provider_row(provider: ProviderAccount) -> tuple[str, ...]:
    short = provider.target - provider.delivered
    unnamed = "(long unseen, as one)" if provider.id is None else "(items with no provider)"
    return (
        *(f"{exposure:z,.3f}" for exposure in (provider.target, provider.delivered, short)),
        f"{short / provider.target:z,.1%}" if provider.target else "-",
        printable(provider.id or unnamed),
    )


def _print_items(items: list[ItemAccount]) -> None:
    rows = [
        (
            "-" if item.relevance is None else f"{item.relevance:g}",
            *(f"{exposure:,.3f}" for exposure in (item.target, item.planned, item.delivered)),
            printable(item.id),
        )
        for item in items
    ]
    print_table(("relevance", "target", "planned", "delivered", "item"), rows, text_column=4)
