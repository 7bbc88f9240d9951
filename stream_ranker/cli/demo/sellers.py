"""The demo's account of sellers and groups, worked out from each request and its answer."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import click
import numpy as np

from stream_ranker import engine
from stream_ranker.client import Item
from stream_ranker.client.fallback import fallback_page
from stream_ranker.engine import Impression, Policy, RelevanceUpdate, provider_targets, revise
from stream_ranker.messages.errors import quoted
from stream_ranker.messages.policy import ProviderFairness

from ..table import print_table
from ..traffic.shop import MARKET_DEPTH

_TARGET, _SORTING, _DELIVERED = range(3)


class Sellers:
    def __init__(
        self, policy: Policy, fairness: ProviderFairness, minimum_shares: Mapping[str, float]
    ) -> None:
        self._plain, self._policy = policy, policy.overridden_by(Policy(depth=MARKET_DEPTH))
        self._fairness, self._minimum_shares = fairness, minimum_shares
        self._searches = self._most_on_a_page = 0
        self._exposure = 0.0  # of all pages, with sellers or not
        self._groups: dict[str, float] = defaultdict(float)
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
        self._ndcg = np.zeros(3)

    def hear(self, offers: Sequence[Item] | None, page: Sequence[str]) -> None:
        places = (self._policy if offers else self._plain).exposure_per_rank(len(page))
        self._exposure += places.sum()
        if not offers:
            return
        self._searches += 1
        by_id = {str(offer["id"]): offer for offer in offers}
        items = [
            engine.Item(id=k, score=v["score"], provider=v["provider"]) for k, v in by_id.items()
        ]
        candidates = revise(None, RelevanceUpdate("any", items), self._policy)
        assert candidates is not None
        kind: ProviderFairness = (
            "demographic" if self._fairness == "demographic" else "meritocratic"
        )
        for seller, target in provider_targets(candidates, self._policy, kind).items():
            self._sums[seller][_TARGET] += target

        # Sorting obeys the cap too, or the two would not be comparable.
        by_score = fallback_page(Impression(candidates=items), self._policy, by_score=True)
        goal = engine.choose_goal(candidates, self._policy)
        relevance = dict(zip(candidates.ids, goal.relevance, strict=True))
        ideal = np.sort(places)[::-1] @ sorted((relevance[item] for item in by_score), reverse=True)
        for column, shown in ((_SORTING, by_score), (_DELIVERED, page)):
            self._ndcg[column] += places @ [relevance[item] for item in shown] / ideal
            for item, exposure in zip(shown, places, strict=True):
                self._sums[str(by_id[item]["provider"])][column] += exposure

        for item, exposure in zip(page, places, strict=True):
            for group in by_id[item].get("groups", ()):
                self._groups[group] += exposure
        on_page = Counter(by_id[item]["provider"] for item in page)
        self._most_on_a_page = max(self._most_on_a_page, *on_page.values())

    def conclude(self) -> None:
        if not self._searches:
            return
        names = sorted(self._sums, key=lambda seller: -self._sums[seller][_SORTING])
        shares = np.array([self._sums[seller] for seller in names])
        shares /= shares[:, _TARGET].sum()
        click.secho(
            f"\nSellers' shares of the exposure in {self._searches:,} searches, {MARKET_DEPTH} "
            f"items a page (--provider-fairness {self._fairness})",
            bold=True,
        )
        print_table(
            ("target", "sorting", "stream-ranker", "seller"),
            [(*(f"{x:.1%}" for x in row), name) for row, name in zip(shares, names, strict=True)],
            text_column=3,
        )
        for column, name in ((_SORTING, "Plain sorting:"), (_DELIVERED, "stream-ranker:")):
            wrong = np.abs(shares[:, column] - shares[:, _TARGET]).sum() / 2
            click.echo(
                f"{name} nDCG {self._ndcg[column] / self._searches:.3f}, "
                f"{wrong:.1%} of the exposure went to the wrong seller"
            )
        if cap := self._policy.max_per_provider:
            most = self._most_on_a_page
            click.echo(f"The most items of one seller on a page: {most}, with a cap of {cap}.")
        for group, least in self._minimum_shares.items():
            click.echo(
                f"The group {quoted(group)} got {self._groups[group] / self._exposure:.1%} of all "
                f"exposure, with a minimum of {least:.1%}."
            )
        if self._minimum_shares:
            click.echo("The sellers' targets above leave out what a minimum share adds.")
