"""A made-up shop: what people search for, and what its search engine finds."""

import random
from itertools import accumulate
from typing import cast

from stream_ranker.client import Item, Request

_PRODUCTS = ("red shoes", "desk lamp", "rain jacket", "coffee grinder", "yoga mat", "tent")
_MODELS = ("alder", "birch", "cedar", "elm", "fir", "hazel", "larch", "maple", "oak", "pine")
# How many of the market's items each seller has, and how much higher than others they score.
_SELLERS = {
    "megamart": (6, 0.08),
    "hometown": (4, 0.04),
    "brightside": (3, 0.0),
    "northwind": (3, 0.0),
    "two-sisters": (2, -0.04),
    "the-attic": (2, -0.06),
}
_NEW = ("two-sisters", "the-attic")  # their items are in the group "new"
_FOUND, _NOISE = 16, 0.08
MARKET_DEPTH = 4


class Shop:
    """Its queries are Zipf-distributed, and `names[0]` is the busiest.

    Those names have stored relevance, and no sellers. Each has a twin on the shop's market, where
    every search brings its own candidates from several sellers, for a phone's short page.
    """

    def __init__(self, queries: int, market: float = 0.0, holdout: float = 0.0) -> None:
        """`market` and `holdout` are shares of all searches."""
        self.names = [_name(index) for index in range(queries)]
        self._market, self._holdout = market, holdout
        self._random = random.Random(2022)
        self._scores = {
            name: sorted((self._random.uniform(0.3, 0.95) for _ in _MODELS), reverse=True)
            for name in self.names
        }
        self._popularity = list(accumulate(1 / rank for rank in range(1, queries + 1)))
        self._stock = [
            (f"{seller}-{number}", seller, 0.6 + edge)
            for seller, (count, edge) in _SELLERS.items()
            for number in range(1, count + 1)
        ]

    def relevance(self, name: str, noise: float = 0.0) -> dict[str, float]:
        scores = zip(_MODELS, self._scores[name], strict=True)
        return {model: round(score + self._random.gauss(0, noise), 3) for model, score in scores}

    def appeal(self, name: str, request: Request) -> dict[str, float]:
        """How much visitors like each item of a search, from 0 to 1. Here the scores are right."""
        if offers := cast(list[Item], request.get("candidates")):
            return {str(offer["id"]): min(offer["score"], 1.0) for offer in offers}
        return dict(zip(_MODELS, self._scores[name], strict=True))

    def search(self) -> tuple[str, Request]:
        (name,) = self._random.choices(self.names, cum_weights=self._popularity)
        request: Request = {}
        if self._random.random() < self._holdout:
            request["holdout"] = True
        if self._random.random() < self._market:
            name, request["candidates"] = f"used {name}", self._offers()
            request["policy"] = {"depth": MARKET_DEPTH}
        return name, request

    def _offers(self) -> list[Item]:
        offers = [
            Item(id=item, provider=seller, score=round(abs(self._random.gauss(mean, _NOISE)), 3))
            for item, seller, mean in self._random.sample(self._stock, _FOUND)
        ]
        for offer in offers:
            if offer["provider"] in _NEW:
                offer["groups"] = ["new"]
        return sorted(offers, key=lambda offer: -offer["score"])


def _name(index: int) -> str:
    page, product = divmod(index, len(_PRODUCTS))
    return f"{_PRODUCTS[product]} {page + 1}" if page else _PRODUCTS[product]
