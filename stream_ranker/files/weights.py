"""How often each query is asked, from a `frequency` column or field."""

from collections.abc import Collection
from statistics import fmean

from stream_ranker.messages.errors import quoted

from .entry import Entry


class Frequencies:
    """A column of that name may hold something else, so a bad value only warns."""

    def __init__(self) -> None:
        self._given: dict[str, float] = {}
        self._fault: str | None = None

    def see(self, entry: Entry) -> None:
        numbers = set(map(_number, entry.frequencies))
        if len(numbers) == 1 and (number := next(iter(numbers))) is not None:
            self._given[entry.query_id] = number
        elif numbers and not self._fault:
            shown = " and ".join(map(quoted, entry.frequencies))
            self._fault = f"query {quoted(entry.query_id)} has the frequency {shown}"

    def weights(self, queries: Collection[str]) -> dict[str, float]:
        """A weight for every query, or none at all."""
        given = [self._given[query] for query in queries if query in self._given]
        if self._fault or not any(given):
            return {}
        mean = fmean(given)
        return {query: self._given.get(query, mean) for query in queries}

    def warnings(self, queries: Collection[str]) -> list[str]:
        if self._fault:
            return [f"{self._fault}, which is not one number from 0, so all queries weigh the same"]
        if self._given and not self.weights(queries):
            return ["every frequency is 0, so all queries weigh the same"]
        if self._given and (lacking := [query for query in queries if query not in self._given]):
            share = f"{len(lacking):,} of {len(queries):,} queries, such as {quoted(lacking[0])}"
            return [f"there is no frequency for {share}: they weigh as much as the mean query"]
        return []


def _number(value: object) -> float | None:
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 <= number < 1e100 else None  # far from overflow in a sum
