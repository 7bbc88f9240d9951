"""The providers' forecast as text, for the terminal and the report alike."""

import numpy as np

from stream_ranker.messages.errors import counted, printable
from stream_ranker.metrics.gain import is_low

from .gain import gain_kept
from .providers import OFF, ProviderForecast
from .query import CHOSEN, SHUFFLE, SORTING, TIES
from .text import UNSEEN, WORTH_SAYING, Cells, percent

SHARE_HEADINGS = ("target", "sorting", "this policy", "vs target", "provider")
WITHOUT_LEDGER = (
    "These are the plans of single queries, as served with --provider-fairness off. "
    "The provider ledger tilts them, and may spend all the nDCG that min_ndcg allows."
)


def verdict(forecast: ProviderForecast) -> str:
    chosen, sorting, shuffle = (forecast.results[name] for name in (CHOSEN, SORTING, SHUFFLE))
    whom = "item" if forecast.deployment.provider_fairness == "items" else "provider"
    sentence = (
        f"This policy gives {chosen.misallocation:.1%} of exposure to the wrong {whom}, where "
        f"plain sorting gives {sorting.misallocation:.1%}. It costs {1 - chosen.ndcg:z.1%} of nDCG"
    )
    if is_low(kept := gain_kept(chosen.ndcg, shuffle.ndcg)):
        sentence += f", but keeps only {kept:z.0%} of sorting's gain over a shuffle"
    ties = forecast.results.get(TIES, sorting)
    if ties.misallocation < (1 - WORTH_SAYING) * sorting.misallocation:
        cost = 1 - ties.ndcg  # that of a cap, if there is one
        price = "free" if cost < UNSEEN else f"{cost:.1%} of nDCG"
        sentence += f". Sharing ties would reach {ties.misallocation:.1%} for {price}"
    return sentence + "."


def title(forecast: ProviderForecast) -> str:
    count, kind = len(forecast.ids), forecast.deployment.provider_fairness
    if kind == "items":
        return f"{counted(count, 'item')}, each as a provider of its own"
    return f"{counted(count, 'provider')}, with {kind} targets"


def method(forecast: ProviderForecast) -> str:
    traffic = forecast.traffic
    often = "by frequency" if traffic.weighted else "asking all queries equally often"
    text = (
        f"The engine served {counted(len(traffic.order), 'impression')} in a seeded random "
        f"order, {often}, from empty ledgers."
    )
    if traffic.unasked:
        text += f" They left out {counted(traffic.unasked, 'query')}."
    if traffic.unasked or len(forecast.ids) * 10 > len(traffic.order):
        text += " That is few for this file, so misallocation may fall with more --impressions."
    return text


def result_table(forecast: ProviderForecast) -> tuple[Cells, list[Cells]]:
    results = forecast.results
    headings: Cells = ("policy", "nDCG", "worst 1%", "gain kept", "misallocation")
    if results[CHOSEN].judged:
        headings += ("by labels", "unjudged")
    rows = []
    for name in distinct(forecast):
        result = results[name]
        row: Cells = (
            name,
            f"{result.ndcg:.3f}",
            "-" if result.worst_ndcg is None else f"{result.worst_ndcg:.3f}",
            percent(gain_kept(result.ndcg, results[SHUFFLE].ndcg)),
            f"{result.misallocation:.2%}",
        )
        if result.judged:
            row += (f"{result.judged.ndcg:.3f}", f"{result.judged.unjudged:z.1%}")
        rows.append(row)
    return headings, rows


def distinct(forecast: ProviderForecast) -> list[str]:
    """The names, less the alternatives that come to the same as this policy or as sorting."""
    results = forecast.results
    return [
        name
        for name, result in results.items()
        if name in (CHOSEN, OFF, SORTING, SHUFFLE)
        or not any(
            max(abs(result.ndcg - other.ndcg), abs(result.misallocation - other.misallocation))
            < UNSEEN
            for other in (results[CHOSEN], results[SORTING])
        )
    ]


def share_rows(forecast: ProviderForecast, most: int) -> list[Cells]:
    """By falling target. Of too many: the largest, those left shortest, and the rest as one."""
    shares = np.array([forecast.target, *(forecast.results[n].shares for n in (SORTING, CHOSEN))])
    listed = np.ones(len(forecast.ids), np.bool_)
    if len(listed) > most + 1:
        half = most // 2
        shortest = np.argsort((shares[2] - shares[0])[half:], kind="stable")
        listed[half + shortest[most - half :]] = False
    # Two decimals of a percent, or up to five where even the largest share is small.
    digits = int(np.clip(1 - np.floor(np.log10(shares[0].max())), 4, 7)) - 2

    def row(name: str, target: float, sorting: float, chosen: float) -> Cells:
        gap = f"{chosen / target - 1:+z.1%}" if target > 1e-12 else "-"
        return (*(f"{share:z.{digits}%}" for share in (target, sorting, chosen)), gap, name)

    rows = [
        row(printable(forecast.ids[slot]) or "(no provider)", *shares[:, slot])
        for slot in np.flatnonzero(listed).tolist()
    ]
    if rest := len(listed) - len(rows):
        rows.append(row(f"({rest:,} more providers, summed)", *shares[:, ~listed].sum(axis=1)))
    return rows


def share_title(forecast: ProviderForecast, most: int) -> str:
    if len(forecast.ids) > most + 1:
        return "Shares of all exposure: the largest, and those left shortest"
    return "Shares of all exposure"
