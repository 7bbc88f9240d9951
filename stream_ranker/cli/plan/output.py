"""`plan` for a terminal. Ids stand last on their lines, so that none is cut or shifts a column."""

import textwrap
from collections.abc import Sequence

import click

from stream_ranker.engine import Policy
from stream_ranker.forecast import provider_text, rules_text, text
from stream_ranker.forecast.providers import ProviderForecast
from stream_ranker.forecast.query import Forecast, with_defaults
from stream_ranker.forecast.rules import RulesForecast
from stream_ranker.forecast.summary import Summary
from stream_ranker.forecast.text import describe
from stream_ranker.messages.errors import counted, printable

from ..table import print_table

# Up to this many queries, each gets a table of its items. Beyond, the first few do.
_FEW_QUERIES, _SAMPLED_QUERIES = 10, 3
_LISTED_ITEMS = _LISTED_PROVIDERS = 20
_QUERY_HEADINGS = ("items", *text.OUTCOME_HEADINGS[1:], "query")


class Printout:
    """Prints each forecast as it comes, and the summary last, where the eye ends up."""

    def __init__(self, policy: Policy, expected: int) -> None:
        self._policy, self._expected = policy, expected
        self._added = 0
        self._waiting: list[tuple[str, ...]] = []
        self._many = expected > _FEW_QUERIES
        self._abridged = self._many

    def add(self, forecast: Forecast) -> None:
        self._added += 1
        if not self._many or self._added <= _SAMPLED_QUERIES:
            self._print_items(forecast)
        if not self._many:
            return
        # The sampled queries' lines wait until their tables are out of the way.
        count, name = f"{len(forecast.ids):,}", printable(forecast.query_id)
        self._waiting.append((count, *text.outcome_cells(forecast.outcomes), name))
        if self._added == _SAMPLED_QUERIES:
            click.secho("Every query", bold=True)
            click.secho(_query_line(_QUERY_HEADINGS), dim=True)
        if self._added >= _SAMPLED_QUERIES:
            click.echo("\n".join(map(_query_line, self._waiting)))
            self._waiting.clear()

    def finish(
        self, summary: Summary, providers: ProviderForecast | None, rules: RulesForecast | None
    ) -> None:
        if self._many:
            click.echo()
        size = f"{counted(summary.queries, 'query')}, {counted(summary.items, 'item')}"
        title = "Summary"
        if summary.queries > 1:
            title += " (means, weighted by frequency)" if summary.weighted else " (means)"
        click.secho(f"{title}: {size}", bold=True)
        click.echo(printable(describe(with_defaults(self._policy))))
        if means := summary.outcomes.rows():
            click.echo()
            print_table(text.OUTCOME_HEADINGS, text.outcome_rows(means), text_column=0)
            click.secho(text.verdict(means), bold=True)
        if judged := summary.judged.rows():
            click.secho(f"\nBy the labels of {text.judged_scope(summary)}\n", bold=True)
            print_table(text.JUDGED_HEADINGS, text.judged_rows(judged, means), text_column=0)
            click.secho(text.judged_verdict(judged), bold=True)
        if self._abridged:
            click.echo("--query ID lists every item of one query.")
        if providers:
            click.echo(provider_text.WITHOUT_LEDGER + "\n")
            _print_providers(providers)
        if rules:
            _print_rules(rules)

    def _print_items(self, forecast: Forecast) -> None:
        count = len(forecast.ids)
        ndcg, unfairness = forecast.measures(forecast.goal.point)
        click.secho(f"Query {printable(forecast.query_id)}", bold=True)
        click.echo(
            f"{counted(count, 'item')} in {counted(len(forecast.mix.weights), 'ranking')}, "
            f"nDCG {ndcg:.3f}, unfairness {unfairness:.4f}"
        )
        if forecast.candidates.policy:
            click.echo(f"Its own policy sets {printable(describe(forecast.candidates.policy))}")
        if not count:
            click.echo()
            return
        rows = text.item_rows(forecast, _LISTED_ITEMS if self._expected > 1 else None)
        self._abridged |= len(rows) < count
        print_table(text.ITEM_HEADINGS, rows, text_column=len(text.ITEM_HEADINGS) - 1)


def _print_providers(forecast: ProviderForecast) -> None:
    click.secho(provider_text.title(forecast), bold=True)
    click.echo(provider_text.method(forecast))
    click.echo(f"\n{provider_text.share_title(forecast, _LISTED_PROVIDERS)}")
    headings = provider_text.SHARE_HEADINGS
    print_table(headings, provider_text.share_rows(forecast, _LISTED_PROVIDERS), len(headings) - 1)
    print_table(*provider_text.result_table(forecast), text_column=0)
    click.secho(provider_text.verdict(forecast), bold=True)


def _print_rules(forecast: RulesForecast) -> None:
    click.secho("\nRules", bold=True)
    click.echo(textwrap.fill(rules_text.method(forecast), 100) + "\n")
    print_table(*rules_text.run_table(forecast), text_column=0)
    if rows := rules_text.share_rows(forecast):
        click.echo("Minimum shares of all exposure")
        print_table(rules_text.SHARE_HEADINGS, rows, len(rules_text.SHARE_HEADINGS) - 1)


def _query_line(cells: Sequence[str]) -> str:
    figures = (c.rjust(max(len(h), 5)) for c, h in zip(cells[:-1], _QUERY_HEADINGS, strict=False))
    return "  " + "  ".join([*figures, cells[-1]])
