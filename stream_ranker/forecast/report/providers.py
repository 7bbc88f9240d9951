"""The part of the page about providers."""

import numpy as np

from stream_ranker.forecast import provider_text
from stream_ranker.forecast.providers import OFF, ProviderForecast
from stream_ranker.forecast.query import ALTERNATIVES, CHOSEN, SORTING
from stream_ranker.report.markup import table
from stream_ranker.report.svg import Plot, linear

from .charts import shares_chart, trade_off

_LISTED, _DRAWN = 200, 40


def provider_section(forecast: ProviderForecast) -> str:
    rows = provider_text.share_rows(forecast, _LISTED)
    return (
        f"<h2>{provider_text.title(forecast)}</h2>"
        + table("outcomes", *provider_text.result_table(forecast))
        + f'<p class="note">{provider_text.method(forecast)}</p>'
        + f'<div class="charts">{_front(forecast)}{_shares(forecast)}</div>'
        + f"<h3>{provider_text.share_title(forecast, _LISTED)}</h3>"
        + table("items", provider_text.SHARE_HEADINGS, rows)
    )


def _front(forecast: ProviderForecast) -> str:
    points = {
        name: (forecast.results[name].ndcg, forecast.results[name].misallocation)
        for name in provider_text.distinct(forecast)
        if name in (CHOSEN, SORTING, OFF, *ALTERNATIVES)
    }
    ndcgs, missed = zip(*points.values(), strict=True)
    plot = Plot(
        linear("nDCG", min(*ndcgs, 0.995), 1), linear("misallocation", 0, max(*missed, 0.005), "%")
    )
    ndcgs, missed = zip(*sorted(p for name, p in points.items() if name != OFF), strict=True)
    plot.line(ndcgs, missed, "front")
    plot.dot(*points.pop(OFF), "sampling", OFF)
    note = "Each point is one run of the engine. Lower and further right is better."
    return trade_off("Misallocation against nDCG", plot, points, note, {"dot sampling": OFF})


def _shares(forecast: ProviderForecast) -> str:
    results, count = forecast.results, len(forecast.ids)
    shares = np.array([forecast.target, results[CHOSEN].shares, results[SORTING].shares])
    note = "The target is each provider's fair share."
    if count > _DRAWN:
        note += f" These are the largest {_DRAWN} of {count:,}."
    axes = ("providers, largest target first", "share of all exposure")
    return shares_chart("Exposure per provider", shares[:, :_DRAWN], axes, note, "%")
