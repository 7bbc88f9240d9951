"""The part of the page about rules."""

from stream_ranker.forecast.rules import RulesForecast
from stream_ranker.forecast.rules_text import SHARE_HEADINGS, method, run_table, share_rows
from stream_ranker.report.markup import safe, table


def rules_section(forecast: RulesForecast) -> str:
    section = f"<h2>Rules</h2>{table('outcomes', *run_table(forecast))}"
    section += f'<p class="note">{safe(method(forecast))}</p>'
    if rows := share_rows(forecast):
        section += f"<h3>Minimum shares of all exposure</h3>{table('items', SHARE_HEADINGS, rows)}"
    return section
