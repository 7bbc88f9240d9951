"""The part of the page that shows queries one by one."""

import heapq
from dataclasses import replace

from stream_ranker.expohedron.arrays import Vector
from stream_ranker.forecast import text
from stream_ranker.forecast.query import CHOSEN, SHUFFLE, SORTING, Forecast
from stream_ranker.report.markup import safe, table

from .charts import charts
from .curves import curves_of, own_front
from .sample import sample_pages

_LISTED_QUERIES = 200
_LISTED_ITEMS = 100


class Costliest:
    """Keeps the queries that lose most nDCG: by their labels if any, then by their scores."""

    def __init__(self) -> None:
        self._heap: list[tuple[tuple[float, ...], Forecast]] = []
        self._seen = 0

    def add(self, forecast: Forecast) -> None:
        self._seen += 1
        judged, outcomes = forecast.judged, forecast.outcomes
        cost = (
            judged[SORTING].ndcg - judged[CHOSEN].ndcg if judged else -2.0,
            round(1 - outcomes[CHOSEN].ndcg, 6),
            # Many pay just what min_ndcg allows. Of those, the nearest to a shuffle lose most.
            outcomes[SHUFFLE].ndcg if forecast.ids else -1.0,
            -self._seen,
        )
        keep = heapq.heappush if len(self._heap) < _LISTED_QUERIES else heapq.heappushpop
        keep(self._heap, (cost, forecast))
        forecast.shrink()

    def forecasts(self) -> list[Forecast]:
        return [forecast for _, forecast in sorted(self._heap, reverse=True)]


def query_list(forecasts: list[Forecast], drifts: dict[str, Vector], total: int) -> str:
    judged = any(forecast.judged for forecast in forecasts)
    headings = ("items", "nDCG", "lost by labels" if judged else "worst 1%", "gain kept")
    note = ""
    if total > len(forecasts):
        note = f"<p>These are {len(forecasts)} of {total:,}. --query ID reports any other.</p>"
    sections = []
    for forecast in forecasts:
        ndcg, third, kept, unfairness, *_ = text.outcome_cells(forecast.outcomes)
        if judged:
            rows = forecast.judged
            third = f"{rows[SORTING].ndcg - rows[CHOSEN].ndcg:z.3f}" if rows else "-"
        line = _line(forecast.query_id, f"{len(forecast.ids):,}", ndcg, third, kept, unfairness)
        body = query_body(forecast, drifts, _LISTED_ITEMS)
        sections.append(f"<details><summary>{line}</summary>{body}</details>\n")
        forecast.shrink()
    heading = f'<div class="heading">{_line("query", *headings, "unfairness")}</div>'
    return f"<h2>Each query, the costliest first</h2>{note}{heading}\n{''.join(sections)}"


def query_body(forecast: Forecast, drifts: dict[str, Vector], most_items: int | None) -> str:
    body, outcomes = "", forecast.outcomes
    if own := forecast.candidates.policy:
        body = f"<p>The query's own policy sets {safe(text.describe(own))}.</p>"
    if not forecast.ids:
        return body + "<p>It has no items, so its rankings are empty.</p>"
    body += table("outcomes", text.OUTCOME_HEADINGS, text.outcome_rows(outcomes))
    if forecast.judged:
        rows = text.judged_rows(forecast.judged, outcomes)
        body += "<h3>By the labels</h3>" + table("outcomes", text.JUDGED_HEADINGS, rows)
    return (
        body
        + charts(
            replace(curves_of(forecast), front=own_front(forecast)),
            drifts[forecast.query_id],
            outcomes,
        )
        + "<h3>A page before and after</h3>"
        + sample_pages(forecast)
        + "<h3>Each item's exposure per impression</h3>"
        + table("items", text.ITEM_HEADINGS, text.item_rows(forecast, most_items))
    )


def _line(name: str, *figures: str) -> str:
    cells = "".join(f"<span>{figure}</span>" for figure in figures)
    return f"<span><bdi>{safe(name)}</bdi></span>{cells}"
