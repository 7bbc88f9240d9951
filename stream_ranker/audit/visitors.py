"""Simulated visitors, for trying the audit where there are no real ones."""

import random
from collections.abc import Mapping, Sequence

# Made-up attention at each place of a page of ten. None of them is what the worker assumes.
CURVES = {
    "steep": (1.0, 0.6, 0.38, 0.25, 0.17, 0.12, 0.09, 0.07, 0.055, 0.045),
    "flat": (1.0, 0.96, 0.93, 0.9, 0.88, 0.86, 0.84, 0.82, 0.8, 0.79),
    "grid": (1.0, 1.15, 1.05, 0.7, 0.55, 0.62, 0.55, 0.38, 0.28, 0.32),
}
_BEST_RATE = 0.6  # of an item of relevance 1, at attention 1


class Visitors:
    """Each clicks on an item with a chance of attention × 0.6 × relevance ^ `steepness`.

    After a click they leave with the chance `stop`. They never look past the curve's end.
    """

    def __init__(
        self,
        attention: Sequence[float] = CURVES["grid"],
        steepness: float = 2.0,
        stop: float = 0.0,
        seed: int | None = 0,
    ) -> None:
        self.attention, self._steepness, self.stop = attention, steepness, stop
        self._random = random.Random(seed).random

    def clicks(self, page: Sequence[str], relevance: Mapping[str, float]) -> list[str]:
        """What one visitor clicks on. Relevance is from 0 to 1, and 0 where it is missing."""
        clicked = []
        for item, chance in zip(page, self.chances(page, relevance), strict=False):
            if self._random() < chance:
                clicked.append(item)
                if self._random() < self.stop:
                    break
        return clicked

    def chances(self, page: Sequence[str], relevance: Mapping[str, float]) -> list[float]:
        """Of a click at each place, for a visitor who gets there."""
        return [
            min(attention * _BEST_RATE * relevance.get(item, 0.0) ** self._steepness, 1.0)
            for item, attention in zip(page, self.attention, strict=False)
        ]
