"""What a query's updates add up to, and what a request makes of that. For the checker."""

import math
import sys
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from operator import mul
from typing import NamedTuple


class Item(NamedTuple):
    score: object
    provider: str


def read_items(given):
    """Return {id: Item} for a list of items, or a mapping from id to a score or an item."""
    if isinstance(given, dict):
        given = [
            (entry if isinstance(entry, dict) else {"score": entry}) | {"id": item}
            for item, entry in given.items()
        ]
    items = {}
    for each in given or ():  # A soak holds millions of these, so names are shared.
        name, provider = (sys.intern(str(each.get(key, ""))) for key in ("id", "provider"))
        items[name] = Item(each.get("relevance", each.get("score")), provider)
    return items


class History:
    """`items` is None where there is no such query. A deletion ends one life of it."""

    def __init__(self, updates):
        self.version = self.items = None
        self.items_at = {}  # by version
        self.deletions = []
        dated, newest = [], 0
        for update in updates:  # One with no version, such as a tombstone, follows all before it.
            dated.append((update.get("version", newest), update))
            newest = max(newest, dated[-1][0])
        for version, update in sorted(dated, key=lambda pair: pair[0]):
            self._apply(version, update)

    def _apply(self, version, update):
        if update.get("mode") == "delete":
            self.deletions.append(version)
            self.items = None
            return
        items, before = read_items(update.get("items")), self.items or {}
        if update.get("mode") == "merge":
            for item in items.keys() & before.keys():
                items[item] = Item(items[item].score, items[item].provider or before[item].provider)
            removed = set(update.get("remove", ()))
            items = {item: before[item] for item in before.keys() - removed} | items
        self.version = update.get("version", self.version)
        self.items = self.items_at[self.version] = items

    def life_of(self, ranking):
        return sum(deleted < (ranking.relevance_version or 0) for deleted in self.deletions)


@dataclass
class Rules:
    """One version of the rules, and whether a pause held at some time while it was the latest."""

    document: dict = field(default_factory=dict)
    paused: set = field(default_factory=lambda: {False})

    def policy(self, own):
        profile = self.document.get("profiles", {}).get(own.get("profile"), {})
        return self.document.get("default", {}) | profile | own


def fair_shares(merits, places):
    """Shares by merit, mixed with as little of equal shares as lets some pages deliver them."""
    count, page = len(merits), sum(places)
    if not any(merits):
        return [page / count] * count
    rate = page / sum(merits)
    shares, mix = [merit * rate for merit in merits], 0.0
    # The k largest shares can get no more than the k best places hold.
    sums = zip(accumulate(sorted(shares, reverse=True)), accumulate(places), strict=False)
    for k, (wanted, most) in enumerate(sums, 1):
        if wanted > most + 1e-12:
            mix = max(mix, (wanted - most) / (wanted - k * page / count))
    return [(1 - mix) * share + mix * page / count for share in shares]


@dataclass
class Answer:
    """A ranking beside its request. `depth` is the workers', or None if all ids are on the page.

    `erased` are the providers that a `forget` may have taken from stored items by then.
    """

    ranking: object
    request: dict
    history: History
    depth: int | None
    rules: Rules = field(default_factory=Rules)
    erased: frozenset = frozenset()

    def __post_init__(self):
        self.pins = self.request.get("pinned") or {}
        self.policy = self.rules.policy(self.request.get("policy") or {})
        self.depth = self.policy.get("depth", self.depth)
        self.cap = self.policy.get("max_per_provider", math.inf)
        self.page = self.ranking.ranking[: None if self.depth == "all" else self.depth]

    @property
    def items(self):
        if "candidates" in self.request:
            return self.request["candidates"]
        return self.history.items_at.get(self.ranking.relevance_version, {})

    @cached_property
    def offered(self):
        """The items that it had to rank."""
        items, left_out = self.items, {*self.request.get("exclude", ()), *self.pins}
        return {k: v for k, v in items.items() if k not in left_out} if left_out else items

    @property
    def knows_providers(self):
        """The topics do not tell just when a partition took a name from its stored items."""
        if not self.erased or "candidates" in self.request:
            return True
        return self.erased.isdisjoint(item.provider for item in self.items.values())

    @property
    def booked(self):
        """Each item that was given exposure, with that exposure, from the best place down."""
        if "exposure" in self.policy:
            weights = [*map(float, self.policy["exposure"].split(",")), *[0.0] * len(self.page)]
        else:
            weights = [1 / math.log2(rank + 2) for rank in range(len(self.page))]
        given = [pair for pair in zip(self.page, weights, strict=False) if pair[0] not in self.pins]
        return sorted(given, key=lambda pair: -pair[1])

    def allowed(self):
        """The items that the cap allows, best first, and for how many it had to give way."""
        items = sorted(self.offered.values(), key=lambda item: -item.score)
        taken, within, over = self._pinned_providers(), [], []
        for item in items:
            taken[item.provider] += 1
            (over if item.provider and taken[item.provider] > self.cap else within).append(item)
        needed = over[: max(len(self.booked) - len(within), 0)]
        return sorted(within + needed, key=lambda item: -item.score), len(needed)

    def provider_targets(self):
        """By merit. Only as many of a provider's best items count as it could show."""
        places, taken, counted = [e for _, e in self.booked if e], Counter(), []
        for item in self.allowed()[0]:
            taken[item.provider] += 1
            if taken[item.provider] <= len(places):
                counted.append(item)
        targets = Counter()
        shares = fair_shares([item.score for item in counted], places) if counted else []
        for item, share in zip(counted, shares, strict=True):
            targets[item.provider] += share
        return targets

    def faults(self):
        """How the answer departs from what was asked."""
        ranking, request = self.ranking, self.request
        due = {
            "holdout" if paused or request.get("holdout") else "ranked"
            for paused in self.rules.paused
        }
        allowed = due | ({"expired"} if "deadline_ms" in request else set())
        allowed |= set() if "candidates" in request else {"unknown_query"}
        if ranking.status not in allowed:
            yield f"has the status {ranking.status}"
        elif (ranking.sequence is None) == (ranking.status == "ranked"):
            yield f"is {ranking.status} with the sequence {ranking.sequence}"
        elif ranking.status in due:
            yield from self._page_faults()
        elif ranking.ranking:
            yield f"is {ranking.status}, and lists items"

    def _pinned_providers(self):
        known = self.pins.keys() & self.items.keys() & set(self.page)
        return Counter(self.items[pin].provider for pin in known)

    def _page_faults(self):
        ids, offered, pins = self.ranking.ranking, self.offered, self.pins
        total = len(offered) + len(pins)
        page = total if self.depth in (None, "all") else self.depth
        size = min(max(page, self.request.get("length", 0)), total)
        if len(ids) != size or len(set(ids)) != size:
            yield f"lists {len(set(ids))} ids in {len(ids)} places, not {size}"
        if strangers := set(ids) - offered.keys() - pins.keys():
            yield f"lists {sorted(strangers)}, which it did not have or had to leave out"
            return
        # Where items run out, pins move up to the end of the answer.
        for after, item in enumerate(sorted(pins, key=pins.get, reverse=True)):
            if ids[(rank := min(pins[item], total - after)) - 1 : rank] != (item,):
                yield f"does not have {item!r} at rank {rank}"
        if scores := [offered[item].score for item in ids[page:] if item not in pins]:
            rest = sorted(offered[item].score for item in offered.keys() - set(ids[:page]))
            if scores != rest[::-1][: len(scores)]:
                yield f"is not sorted by relevance from rank {page + 1}"
        has_rules = self.cap < math.inf or "min_page_ndcg" in self.policy
        if (has_rules or self.ranking.status == "holdout") and self.knows_providers:
            yield from self._rule_faults()

    def _rule_faults(self):
        (allowed, needed), booked = self.allowed(), self.booked
        shown = [self.offered[item] for item, _ in booked]
        scores, best = (
            [item.score for item in shown],
            [item.score for item in allowed[: len(shown)]],
        )
        if self.ranking.status == "holdout" and scores != best:
            yield "is not sorted by relevance from rank 1"

        pinned = self._pinned_providers()
        counts = Counter(item.provider for item in shown if item.provider)
        over = sum(max(n - max(self.cap - pinned[name], 0), 0) for name, n in counts.items())
        if over > needed:
            yield f"has {over} items over the cap of {self.cap}, where {needed} had to be"

        places = [exposure for _, exposure in booked]
        utility, ideal = (sum(map(mul, each, places)) for each in (scores, best))
        if utility < self.policy.get("min_page_ndcg", 0) * ideal - 1e-9:
            yield f"has an nDCG of {utility / ideal}, under its page's floor"
