"""The tables of a forecast as text, so that the terminal and the report say the same."""

from .errors import printable
from .forecast import CHOSEN, SORTING, Forecast, Outcome

ITEM_HEADINGS = ("relevance", "target", "planned", "sorting", "item")
OUTCOME_HEADINGS = ("policy", "nDCG", "worst 1%", "unfairness", "vs sorting", "items shown")


def item_rows(forecast: Forecast, most: int | None) -> list[tuple[str, ...]]:
    """At most `most` items, then the sums over the rest."""
    if most is not None and len(forecast.ids) == most + 1:
        most += 1
    rows = [
        (f"{score:.6g}", *map(_exposure, exposures), printable(item_id))
        for item_id, score, *exposures in forecast.rows(most)
    ]
    if len(rest := forecast.order[len(rows) :]):
        sums = forecast.exposures()[:, rest].sum(axis=1)
        rows.append(("", *map(_exposure, sums), f"({len(rest):,} more items, summed)"))
    return rows


def outcome_rows(outcomes: dict[str, Outcome]) -> list[tuple[str, ...]]:
    return [(name, *outcome_cells(outcomes, name)) for name in outcomes]


def outcome_cells(outcomes: dict[str, Outcome], name: str = CHOSEN) -> tuple[str, ...]:
    outcome = outcomes[name]
    gain = None if name == SORTING else outcome.gain_over(outcomes[SORTING])
    return (
        f"{outcome.ndcg:.3f}",
        f"{outcome.worst_ndcg:.3f}",
        f"{outcome.unfairness:.4f}",
        "-" if gain is None else f"{-gain:+z.0%}",
        f"{outcome.shown:,.1f}".removesuffix(".0"),
    )


def verdict(outcomes: dict[str, Outcome]) -> str:
    chosen = outcomes[CHOSEN]
    if (gain := chosen.gain_over(outcomes[SORTING])) is None:
        return "Plain sorting already gives every item its target."
    return (
        f"This policy removes {gain:z.0%} of plain sorting's unfairness "
        f"and costs {1 - chosen.ndcg:z.1%} of its nDCG."
    )


def counted(count: int, noun: str) -> str:
    plural = noun.removesuffix("y") + "ies" if noun.endswith("y") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def _exposure(value: float) -> str:
    return f"{value:.4f}"
