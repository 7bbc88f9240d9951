"""The demo's account of one query, worked out from the answers that the client got."""

from collections.abc import Mapping

import click
import numpy as np

from stream_ranker.client import Answer
from stream_ranker.engine import Item, Policy, RelevanceUpdate, choose_goal, revise
from stream_ranker.expohedron import ndcg, unfairness

from ..table import print_table

_SAMPLES = 6


class Narrator:
    """Follows one query whose relevance stays as it is given."""

    def __init__(self, query_id: str, relevance: Mapping[str, float], policy: Policy) -> None:
        update = RelevanceUpdate(query_id, [Item(*pair) for pair in relevance.items()])
        candidates = revise(None, update, policy)
        assert candidates is not None
        self.heard = 0
        self._query_id = query_id
        self._ids = candidates.ids
        self._goal = choose_goal(candidates, policy)
        self._places = policy.exposure_per_rank(len(self._ids))
        self._delivered = np.zeros(len(self._ids))
        self._served, self._next_row = 0, 8

    def hear(self, answer: Answer) -> None:
        self.heard += 1
        if answer.query_id == self._query_id:
            self._follow(answer)

    def conclude(self, sent: int) -> None:
        click.echo(f"\n{sent:,} impressions in, {self.heard:,} rankings out.\n")
        if not self._served:
            return
        goal, mean = self._goal, self._delivered / self._served
        order = np.argsort(-goal.relevance, kind="stable")
        sorting = self._places[order.argsort()]
        columns = (goal.relevance, goal.target, goal.point, mean, sorting)
        click.secho(f"Exposure per impression of '{self._query_id}'", bold=True)
        print_table(
            ("relevance", "target", "planned", "delivered", "sorting", "item"),
            [(*(f"{column[item]:.3f}" for column in columns), self._ids[item]) for item in order],
            text_column=5,
        )
        for name, point in (("Plain sorting:", sorting), ("stream-ranker:", mean)):
            click.echo(
                f"{name} nDCG {ndcg(point, goal.relevance, goal.exposure):.3f}, "
                f"unfairness {unfairness(point, goal.target, goal.exposure):.4f}"
            )

    def _follow(self, answer: Answer) -> None:
        exposure = self._places
        for rank, item_id in enumerate(answer.ranking):
            self._delivered[self._ids.index(item_id)] += exposure[rank]
        self._served += 1
        if self._served == 1:
            click.secho(f"The first rankings of '{self._query_id}'", bold=True)
        if self._served <= _SAMPLES:
            click.echo(f"  {answer.sequence}  {' '.join(answer.ranking)}")
        if self._served == _SAMPLES:
            click.secho(
                "\nIts drift from the plan falls like 1/T, as its debt stays small", bold=True
            )
            click.secho(f"  {'T':>9}  {'debt':>5}  {'drift':>8}", dim=True)
        if self._served == self._next_row:
            owed = self._served * self._goal.point - self._delivered
            debt = np.linalg.norm(owed) / exposure.sum()
            click.echo(f"  {self._served:>9,}  {debt:5.2f}  {debt / self._served:8.6f}")
            self._next_row *= 2
