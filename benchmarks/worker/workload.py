"""Queries of 50 items under Zipf traffic, as records."""

import json
from collections.abc import Iterator

import numpy as np

ITEMS, DEPTH = 50, 10

Record = tuple[str, str, bytes]  # "relevance" or "impressions", the key, the value


class Workload:
    """Seeded, so that every peer gets the same records."""

    def __init__(self, queries: int) -> None:
        self.names = [f"query {number:07}" for number in range(queries)]
        self._random = np.random.default_rng(1)
        popularity = 1 / np.arange(1, queries + 1)
        self._popularity = popularity / popularity.sum()
        self._impressions = 0

    def relevance(self, number: int, items: int = ITEMS) -> Record:
        """Uniform scores, jittered by 0.02 at each call. Ids are as long as a product code."""
        scores = np.random.default_rng(number).random(items) + self._random.normal(0, 0.02, items)
        listed = [
            {"id": f"B{(number * ITEMS + item) % 10**9:09}", "relevance": score}
            for item, score in enumerate(np.clip(scores, 0, 1).round(4).tolist())
        ]
        name = self.names[number]
        return "relevance", name, json.dumps({"query_id": name, "items": listed}).encode()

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
        numbers = self._random.choice(len(self.names), impressions, p=self._popularity).tolist()
        updated = (self._random.random(impressions) < update_share).tolist()
        records = []
        for number, update in zip(numbers, updated, strict=True):
            if update:
                records.append(self.relevance(number))
            records.append(self.impression(number))
        return records
