"""The rules' forecast as text, for the terminal and the report alike."""

from stream_ranker.messages.errors import counted, printable

from .rules import RulesForecast
from .text import Cells

SHARE_HEADINGS = ("minimum", "sorting", "without it", "with rules", "reached", "group")


def run_table(forecast: RulesForecast) -> tuple[Cells, list[Cells]]:
    costs = {f"without {name}": f"{cost:z.1%}" for name, cost in forecast.costs().items()}
    rows = [
        (
            printable(name),
            f"{run.ndcg:.3f}",
            costs.get(name, "-"),
            f"{run.lowest_ndcg:.3f}",
            f"{run.unfairness:.4f}",
            *(() if run.misallocation is None else [f"{run.misallocation:.2%}"]),
        )
        for name, run in forecast.runs.items()
    ]
    headings = ("rules", "nDCG", "its cost", "worst page", "unfairness", "misallocation")
    return headings[: len(rows[0])], rows


def share_rows(forecast: RulesForecast) -> list[Cells]:
    return [
        (
            *(f"{x:.2%}" for x in (each.minimum, each.sorting, each.without, each.delivered)),
            "yes" if each.reached else "no",
            printable(each.group),
        )
        for each in forecast.shares()
    ]


def method(forecast: RulesForecast) -> str:
    return (
        f"The engine served {counted(len(forecast.traffic.order), 'impression')} for each row. "
        "nDCG is against the sorted page with no cap. A rule's cost is the nDCG that comes "
        "back without it. The plans of single queries leave out caps, page floors and shares."
    )
