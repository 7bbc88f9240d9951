"""The part of the page about rules."""

from stream_ranker.forecast.rules import SHARE_HEADINGS, RulesForecast
from stream_ranker.report.markup import safe, table


def rules_section(forecast: RulesForecast) -> str:
    section = f"<h2>Rules</h2>{table('outcomes', *forecast.run_table())}"
    section += f'<p class="note">{safe(forecast.method())}</p>'
    if rows := forecast.share_rows():
        section += f"<h3>Minimum shares of all exposure</h3>{table('items', SHARE_HEADINGS, rows)}"
    return section
