"""A query's page before and after: as sorted, and two of the pages that the policy serves."""

import numpy as np

from stream_ranker.forecast.query import Forecast
from stream_ranker.forecast.text import score_formatter
from stream_ranker.report.markup import safe

_RANKS = 10


def sample_pages(forecast: Forecast) -> str:
    """For a query that has items. The pages are chosen by nDCG, so that neither flatters."""
    by_sorting = forecast.arranged(forecast.order[: forecast.goal.page_size].tolist())
    pages = {"Plain sorting": (by_sorting, 1.0)}
    typical, poor = (forecast.page_at(quantile, forecast.mix) for quantile in (0.5, 0.01))
    pages["A typical page"] = typical
    if round(poor[1], 3) < round(typical[1], 3):
        pages["The worst 1%"] = poor
    lists = "".join(_page(forecast, title, *page) for title, page in pages.items())
    cut = f"The first {_RANKS} of {len(by_sorting):,} ranks. " if len(by_sorting) > _RANKS else ""
    label = ", its label in brackets" if forecast.labels else ""
    note = f"{cut}Each item has its score{label}, and the ranks it moved from plain sorting."
    return f'<div class="pages">{lists}</div><p class="note">{note}</p>'


def _page(forecast: Forecast, title: str, ranking: list[int], ndcg: float) -> str:
    as_score = score_formatter(forecast.scores)
    sorted_rank = np.argsort(forecast.arranged(forecast.order.tolist()))
    rows = []
    for rank, item in enumerate(ranking[:_RANKS]):
        name, score = forecast.ids[item], as_score(forecast.scores[item])
        if forecast.labels:
            score += f" [{forecast.labels[name]:g}]" if name in forecast.labels else " [-]"
        rise = int(sorted_rank[item]) - rank
        move = "<span></span>"
        if rise:
            kind, arrow = ("plan", "↑") if rise > 0 else ("sorting", "↓")
            move = f'<span class="{kind}">{arrow}{abs(rise):,}</span>'
        rows.append(f"<li><bdi>{safe(name)}</bdi><span>{score}</span>{move}")
    heading = f'<h4>{title} <span class="quiet">nDCG {ndcg:.3f}</span></h4>'
    return f"<div>{heading}<ol>{''.join(rows)}</ol></div>"
