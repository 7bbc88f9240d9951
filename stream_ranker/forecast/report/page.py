"""Putting the page together."""

from collections.abc import Iterable
from html import escape

import numpy as np

from stream_ranker.engine import Policy
from stream_ranker.expohedron.arrays import Vector
from stream_ranker.forecast import provider_text, text
from stream_ranker.forecast.gain import Finding
from stream_ranker.forecast.providers import ProviderForecast
from stream_ranker.forecast.query import Forecast, with_defaults
from stream_ranker.forecast.rules import RulesForecast
from stream_ranker.forecast.summary import Summary
from stream_ranker.messages.errors import counted
from stream_ranker.report.markup import callout, document, safe, table

from .charts import charts
from .curves import Curves, curves_of, drift_of
from .providers import provider_section
from .queries import Costliest, query_body, query_list
from .rules import rules_section
from .sample import sample_pages

_TERMS = {
    "exposure": "The attention that an item gets in one impression, on average.",
    "nDCG": "The usefulness of a page by your scores. Sorting gives 1.",
    "worst 1%": "99% of a query's impressions get a page of at least this nDCG.",
    "gain kept": "How much is left of what sorting gains in nDCG over a shuffle.",
    "unfairness": "The distance of exposure from its target, over the exposure of one page.",
    "vs sorting": "The change from plain sorting, which breaks ties by id, in the column before.",
    "sharing ties": "Sorting, with items of equal relevance taking turns. It is min_ndcg 1.",
    "items shown": "The items of a query that get any exposure.",
    "drift": "The distance of the exposure delivered so far from the plan, per impression, over "
    "the exposure of one page. For sampling it is the exact root mean square.",
}
_JUDGED_TERMS = {
    "nDCG by labels": "The expected nDCG with your labels as gains, against the best page that "
    "all labelled items could make.",
    "unjudged": "The share of exposure that goes to items with no label. They count as 0, so "
    "nDCG by labels understates a policy that shows many.",
}
_PROVIDER_TERMS = {
    "misallocation": "The share of all exposure that went to the wrong provider: half the sum of "
    "the gaps between shares and targets.",
    "providers off": "This policy with --provider-fairness off, so fair to items within a query.",
}


class Report:
    """Takes forecasts one at a time. The means cover all, and the costliest are shown singly."""

    def __init__(self, file: str, policy: Policy) -> None:
        self._file, self._policy = file, policy
        self._sum: Curves | None = None
        self._costliest = Costliest()

    def add(self, forecast: Forecast) -> None:
        if forecast.ids:
            curves = curves_of(forecast).times(forecast.weight)
            self._sum = self._sum.plus(curves) if self._sum else curves
        self._costliest.add(forecast)

    def html(
        self,
        summary: Summary,
        finding: Finding | None,
        warnings: Iterable[str] = (),
        providers: ProviderForecast | None = None,
        rules: RulesForecast | None = None,
    ) -> str:
        means, judged = summary.outcomes.rows(), summary.judged.rows()
        headline = text.verdict(means) if means else "There are no items to rank."
        lead = f'<p class="lead">{escape(text.judged_verdict(judged))}</p>' if judged else ""
        main, meanings = self._items(summary), _TERMS | (_JUDGED_TERMS if judged else {})
        if providers:
            aside = f"<p>{provider_text.WITHOUT_LEDGER} {escape(headline)}</p>"
            main = (
                f"{provider_section(providers)}"
                f'<h2 class="part">Without the provider ledger</h2>{aside}{main}'
            )
            headline, lead = provider_text.verdict(providers), ""
            meanings |= _PROVIDER_TERMS
        if rules:
            main = rules_section(rules) + main
        callouts = [callout("Warning", f"{warning}.") for warning in warnings]
        if finding:
            callouts.append(callout(finding.level, finding.problem, finding.cure))
        header = f"""<p class="quiet">Plan for <bdi>{safe(self._file)}</bdi>:
{counted(summary.queries, "query")}, {counted(summary.items, "item")}</p>
<h1>{escape(headline)}</h1>{lead}
<p class="quiet">{safe(text.describe(with_defaults(self._policy)))}</p>
{"".join(callouts)}"""
        return document(f"Plan for {self._file}", header, main, meanings)

    def _items(self, summary: Summary) -> str:
        forecasts = self._costliest.forecasts()
        drifts = {}
        for forecast in forecasts:
            if forecast.ids:
                drifts[forecast.query_id] = drift_of(forecast)
                forecast.shrink()
        if summary.queries == 1:
            [only] = forecasts
            return (
                f"<h2>Query <bdi>{safe(only.query_id)}</bdi></h2>{query_body(only, drifts, None)}"
            )
        return self._overview(summary, forecasts, drifts) + query_list(
            forecasts, drifts, summary.queries
        )

    def _overview(
        self, summary: Summary, forecasts: list[Forecast], drifts: dict[str, Vector]
    ) -> str:
        if not (self._sum and (means := summary.outcomes.rows())):
            return ""
        scope = counted(summary.outcomes.count, "query")
        if summary.weighted:
            scope += ", weighted by frequency"
        parts = [
            f"<h2>The mean across {scope}</h2>",
            table("outcomes", text.OUTCOME_HEADINGS, text.outcome_rows(means)),
        ]
        if judged := summary.judged.rows():
            parts += [
                f"<h2>By the labels of {text.judged_scope(summary)}</h2>",
                table("outcomes", text.JUDGED_HEADINGS, text.judged_rows(judged, means)),
            ]
        costliest = forecasts[0]
        weights = [forecast.weight for forecast in forecasts if forecast.ids]
        drift = np.average([*drifts.values()], axis=0, weights=weights if any(weights) else None)
        is_partial = len(drifts) < summary.outcomes.count
        note = " It is the mean of the queries listed below." if is_partial else ""
        parts += [
            charts(self._sum.times(1 / summary.outcomes.weight), drift, means, note),
            "<h2>A page before and after</h2>",
            f"<p>For the query that costs most, <b><bdi>{safe(costliest.query_id)}</bdi></b>.</p>",
            sample_pages(costliest),
        ]
        return "".join(parts)
