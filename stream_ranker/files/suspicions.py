"""Signs that a valid file does not mean what it will be taken to mean."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from operator import ge, le

from stream_ranker.engine import far_score
from stream_ranker.messages.errors import quoted

from .entry import Entry, score_of
from .formats.headers import is_lower_better

_WHOLE_FLOAT = re.compile(r"^\d+\.0$", re.MULTILINE)
_OTHER_FLOAT = re.compile(r"^\d+\.(?!0$)\d+$", re.MULTILINE)
_ROUNDED = re.compile(r"^\d[.,]\d+[eE]\+\d\d$", re.MULTILINE)

_UNSEEN = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")  # soft hyphens, and marks with no width

_REVERSE = "give --score-transform reverse, or the worst items come first"
_NO_CHANCE = math.log(100)  # an order that fewer than 1 in 100 shuffles would have
_SATURATED = 10.0  # sigmoid is within 0.00005 of 1
_FAR = 1000.0  # times the spread of the other scores


class IdSuspicions:
    """Ids that a tool took for numbers, or that look like another. All stay as written."""

    def __init__(self) -> None:
        self._whole: dict[str, str] = {}  # a warning for each role
        self._rounded: dict[str, str] = {}
        self._fractions: set[str] = set()  # roles with ids such as 1.1, beside which 1.0 is real
        self._spellings: dict[str, dict[str, str]] = {"query": {}, "provider": {}}
        self._twins: dict[str, str] = {}
        self._shared: str | None = None  # by several providers

    def see(self, entry: Entry) -> None:
        for role, ids in (
            ("query", [entry.query_id]),
            ("item", [str(item.id) for item in entry.items]),
            ("provider", [str(item.provider) for item in entry.items if item.provider]),
        ):
            if role not in self._twins:
                self._see_twins(role, ids)
            if "." not in (text := "\n".join(ids)) and "+" not in text:
                continue
            if _OTHER_FLOAT.search(text):
                self._fractions.add(role)
            holder = (
                f"the column {quoted(entry.names[role])}" if role in entry.names else "the file"
            )
            if role not in self._whole and (found := _WHOLE_FLOAT.search(text)):
                self._whole[role] = (
                    f"{holder} has {role} ids such as {quoted(found[0])}, which do not match "
                    f"{quoted(found[0][:-2])}. pandas writes whole numbers as floats once one is "
                    "missing: if that happened, write the column as Int64 or as text"
                )
            if role not in self._rounded and (found := _ROUNDED.search(text)):
                self._rounded[role] = (
                    f"{holder} has {role} ids such as {quoted(found[0])}. A spreadsheet rounds "
                    "long ids so: if that happened, export them again as text"
                )
        shared = [item for item in entry.items if type(item.provider) is list and item.provider[1:]]
        if shared and not self._shared:
            self._shared = (
                f"in query {quoted(entry.query_id)}, the provider of item {quoted(shared[0].id)} "
                f"is the list {quoted(shared[0].provider)}, which counts as none. Workers with "
                "--provider-fairness or --max-per-provider refuse it: name one provider"
            )

    def _see_twins(self, role: str, ids: list[str]) -> None:
        spellings = self._spellings.get(role, {})  # an item is compared within its query
        for name in ids:
            first = spellings.setdefault(_look(name), name)
            if first != name:
                self._twins[role] = (
                    f"the {role} ids {first[:80]!a} and {name[:80]!a} differ only in letter case, "
                    "blanks, a final period or Unicode form: if they are one, write them alike"
                )
                return

    def warnings(self) -> Iterator[str]:
        yield from filter(None, [*self._twins.values(), self._shared])
        yield from (text for role, text in self._whole.items() if role not in self._fractions)
        yield from self._rounded.values()


def _look(name: str) -> str:
    """What ids that read the same have in common."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", _UNSEEN.sub("", name))
    return " ".join(name.casefold().split()).rstrip(".")


class ScoreSuspicions:
    """Scores that run the other way, or that their transform flattens."""

    def __init__(self) -> None:
        self._queries = 0  # only those whose scores differ, as no other can be misread
        self._named: str | None = None
        self._rising, self._falling = _Order(), _Order()
        self._ranks = self._longest_ranks = 0
        self._flattened: defaultdict[str, list[str]] = defaultdict(list)
        self._mask: str | None = None
        self._pin: str | None = None

    def see(self, entry: Entry, transform: str) -> None:
        """Look at a message that the engine has accepted under `transform`."""
        scores = [s for item in entry.items if math.isfinite(s := float(score_of(item) or 0))]
        levels = sorted(set(scores))
        if len(levels) < 2 or entry.update.mode in ("merge", "delete"):
            return
        self._queries += 1
        self._see_direction(scores, len(levels), entry.names, transform == "reverse")
        if (transform == "clip" and levels[-1] <= 0) or (
            transform == "sigmoid" and levels[0] >= _SATURATED
        ):
            self._flattened[transform].append(entry.query_id)
        if transform != "reverse" and not self._pin:
            far = far_score(scores)
            if far is not None:
                self._pin = (
                    f"in query {quoted(entry.query_id)}, the score {scores[far]:g} is so far above "
                    "the others that they count as equal: if it pins an item, leave the item out "
                    "and send it as `pinned` in the impression"
                )
        if transform in ("minmax", "reverse") and len(levels) > 2 and not self._mask:
            worst, *rest = levels if transform == "minmax" else levels[::-1]
            if abs(worst) >= _FAR and abs(worst - rest[0]) > _FAR * abs(rest[0] - rest[-1]):
                self._mask = (
                    f"in query {quoted(entry.query_id)}, the score {worst:g} is so far from the "
                    f"others that {transform} makes them nearly equal: if it masks an item, "
                    "write -inf in its place, or leave the item out"
                )

    def _see_direction(
        self, scores: list[float], levels: int, names: Mapping[str, str], is_reversed: bool
    ) -> None:
        name, count = names.get("score", ""), len(scores)
        falls = all(map(ge, scores, scores[1:]))
        if is_reversed:
            self._falling.add(falls and not is_lower_better(name), levels, count)
            return
        if is_lower_better(name):
            self._named = name
        self._rising.add(all(map(le, scores, scores[1:])), levels, count)
        # 3, 2, 1 down the file are grades, or scores made from ranks.
        if not falls and levels == count and sorted(scores) == list(range(1, count + 1)):
            self._ranks += 1
            self._longest_ranks = max(self._longest_ranks, count)

    def warnings(self) -> Iterator[str]:
        if self._named:
            yield f"lower is usually better in the column {quoted(self._named)}: if so, {_REVERSE}"
        elif self._ranks == self._queries and (self._longest_ranks > 2 or self._ranks > 2):
            yield f"the scores count from 1 to n in each query, like ranks: if they are, {_REVERSE}"
        elif self._rising.holds_for(self._queries):
            yield (
                "the scores rise down the file in each query, as ranks and distances do: if "
                f"lower is better, {_REVERSE}"
            )
        elif self._falling.holds_for(self._queries):
            yield (
                "the scores fall down the file in each query, so reverse puts each query's last "
                "item first: if higher is better, give --score-transform minmax"
            )
        for transform, queries in self._flattened.items():
            finding = {
                "clip": "clip left nothing of the scores, since none is above 0,",
                "sigmoid": f"sigmoid made every score 1, since none is below {_SATURATED:g},",
            }[transform]
            yield (
                f"{finding} in {len(queries):,} of {self._queries:,} queries, such as "
                f"{quoted(queries[0])}. Their items are shuffled, whatever cost is reported: "
                "give --score-transform minmax or softmax"
            )
        yield from filter(None, [self._mask, self._pin])


class _Order:
    """Counts the queries that stand in some order, and how unlikely that is by chance."""

    def __init__(self) -> None:
        self._queries, self._surprise = 0, 0.0

    def add(self, is_ordered: bool, levels: int, count: int) -> None:
        # Grades have few levels, and may well be sorted either way.
        if is_ordered and 2 * levels > count:
            self._queries += 1
            self._surprise += math.lgamma(levels + 1)

    def holds_for(self, queries: int) -> bool:
        return self._queries == queries and self._surprise > _NO_CHANCE
