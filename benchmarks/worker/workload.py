"""Queries of 50 items under Zipf traffic, as records."""

from collections.abc import Iterator

import msgspec
import numpy as np

ITEMS, DEPTH = 50, 10
POOL = 60  # the items that a query draws its fresh candidates from

Record = tuple[str, str, bytes]  # "relevance" or "impressions", the key, the value


class Workload:
    """Seeded, so that every peer gets the same records."""

    def __init__(self, queries: int, providers: int = 0) -> None:
        self.names = [f"query {number:07}" for number in range(queries)]
        self._random = np.random.default_rng(1)
        popularity = 1 / np.arange(1, queries + 1)
        self._popularity = popularity / popularity.sum()
        self._impressions, self._providers = 0, providers

    def relevance(self, number: int, items: int = ITEMS) -> Record:
        """Uniform scores, jittered by 0.02 at each call. Ids are as long as a product code."""
        name, listed = self.names[number], self._scored(number, items, np.arange(items))
        return "relevance", name, msgspec.json.encode({"query_id": name, "items": listed})

    def search(self, number: int, *, mapping: bool = False) -> Record:
        """An impression with its own candidates: freshly scored, and in no order."""
        self._impressions += 1
        name = self.names[number]
        listed = self._scored(number, POOL, self._random.permutation(POOL)[:ITEMS])
        candidates = {item["id"]: item["relevance"] for item in listed} if mapping else listed
        ids = {"query_id": name, "impression_id": f"{self._impressions:012}"}
        return "impressions", name, msgspec.json.encode(ids | {"candidates": candidates})

    def novel(self, number: int, items: int = ITEMS, providers: int = 0) -> Record:
        """An impression whose candidates have never been seen, each of any of these providers."""
        self._impressions += 1
        name, scores = self.names[number], self._random.random(items).round(4).tolist()
        listed: list[dict[str, object]] = [
            {"id": f"B{self._impressions * items + at:09}", "relevance": score}
            for at, score in enumerate(scores)
        ]
        if providers:
            for item, owner in zip(
                listed, self._random.integers(providers, size=items), strict=True
            ):
                item["provider"] = f"seller {owner}"
        ids = {"query_id": name, "impression_id": f"{self._impressions:012}"}
        return "impressions", name, msgspec.json.encode(ids | {"candidates": listed})

    def impression(self, number: int) -> Record:
        self._impressions += 1
        name = self.names[number]
        value = f'{{"query_id":"{name}","impression_id":"{self._impressions:012}"}}'
        return "impressions", name, value.encode()

    def all_relevance(self) -> Iterator[Record]:
        return map(self.relevance, range(len(self.names)))

    def one_impression_each(self) -> Iterator[Record]:
        return map(self.impression, range(len(self.names)))

    def traffic(self, impressions: int, update_share: float = 0.0) -> list[Record]:
        """Updates follow the same popularity, so they hit the plans that are in use."""
        numbers = self._asked(impressions)
        updated = (self._random.random(impressions) < update_share).tolist()
        records = []
        for number, update in zip(numbers, updated, strict=True):
            if update:
                records.append(self.relevance(number))
            records.append(self.impression(number))
        return records

    def searches(self, impressions: int, *, mapping: bool = False) -> list[Record]:
        return [self.search(number, mapping=mapping) for number in self._asked(impressions)]

    def _asked(self, impressions: int) -> list[int]:
        return self._random.choice(len(self.names), impressions, p=self._popularity).tolist()

    def _scored(self, number: int, pool: int, chosen: np.ndarray) -> list[dict[str, object]]:
        lasting = np.random.default_rng(number)
        scores = lasting.random(pool)[chosen] + self._random.normal(0, 0.02, len(chosen))
        listed = [
            {"id": f"B{(number * POOL + item) % 10**9:09}", "relevance": score}
            for item, score in zip(
                chosen.tolist(), scores.clip(0, 1).round(4).tolist(), strict=True
            )
        ]
        if self._providers:
            owners = lasting.integers(self._providers, size=pool)[chosen].tolist()
            for item, owner in zip(listed, owners, strict=True):
                item["provider"] = f"seller {owner}"
        return listed
