"""What steers a worker's pages beyond each query's own ledger. None of it is a record.

Every debt is booked in exactly one partition's ledger, and moves with that partition. Workers
publish those ledgers' changes, and each steers by

    its own change since what it has heard + its share · all the debt that it has heard of

So a provider is repaid once, by the workers that meet it, however late the news is.
"""

from typing import TYPE_CHECKING
from weakref import WeakSet

import numpy as np

from stream_ranker.expohedron.arrays import Indices, Vector

from .debts import DEBT, DESERVED, MARKET
from .items import numbered
from .state.segments import GROUPS, PROVIDERS, decode_segment

if TYPE_CHECKING:
    from .books import Books

_REMEMBERED_ITEMS = 1 << 16
FLOORS = 1000  # floors that round to the same thousandth make up for each other
_FEWEST_TO_SWEEP = 400_000
_NAME_BYTES = 170  # a short id, its slot and its place in the dictionary


class Market:
    """The providers that a worker knows of, or the groups: their slots, and their debts."""

    def __init__(self) -> None:
        self.slots: dict[str, int] = {}
        self.names: list[str] = []
        self.steering, self.fading = np.zeros((0, 3)), np.zeros(1)
        self.books: WeakSet[Books] = WeakSet()
        self.numbering = 0  # it changes when slots come to mean something else
        self._free: list[int] = []
        self._sweep_at = _FEWEST_TO_SWEEP
        self._heard: dict[int, Vector] = {}  # by part and slot: the debt, and what was deserved
        self._owners: dict[int, str] = {}
        self._news: list[Indices] = []

    @property
    def memory_bytes(self) -> int:
        rows = len(self.steering) * (3 + 2 * len(self._heard))
        return _NAME_BYTES * len(self.names) + 8 * rows

    def slots_of(self, names: list[str]) -> bytes:
        """As 64-bit integers. A new name gets a slot."""
        try:
            return numbered(self.slots, names)
        except KeyError:
            for name in names:
                if name not in self.slots:
                    self._add(name)
        if len(self.names) > len(self.steering):
            size = len(self.names) + len(self.names) // 4
            self.steering = grown(self.steering, size)
            self._heard = {part: grown(heard, size) for part, heard in self._heard.items()}
        return numbered(self.slots, names)

    def hear(self, part: int, owner: str, segment: bytes, is_first: bool) -> None:
        """A first segment begins the part's ledger anew. Raises ValueError."""
        _, names, rows = decode_segment(segment)
        slots = np.frombuffer(self.slots_of(names), np.int64)
        if part not in self._heard:
            self._heard[part] = np.zeros((len(self.steering), 2))
        if is_first or self._owners.get(part) != owner:
            self.reconsider(part)
        if is_first:
            self._heard[part][:] = 0.0
        self._heard[part][slots] = rows[:, [DEBT, DESERVED]]
        self._owners[part] = owner
        self._news.append(slots)

    def drop(self, part: int) -> None:
        self.reconsider(part)
        self._heard.pop(part, None)

    def reconsider(self, part: int) -> None:
        """Have all that was heard of a part weighed again."""
        if part in self._heard:
            self._news.append(np.nonzero(self._heard[part])[0])

    def settle(self, own_parts: set[int], at_least: int = 1) -> None:
        """Let the news count. Call it between batches."""
        if len(self.slots) > self._sweep_at:
            self.release(np.arange(len(self.names)))
            self._sweep_at = max(2 * len(self.slots), _FEWEST_TO_SWEEP)
        if len(self._news) < at_least:
            return
        # With many providers, `unique` and `heard[slots]` would take a third of a worker's time.
        has_news = np.zeros(len(self.steering), np.bool_)
        has_news[np.concatenate(self._news)] = True
        slots, self._news = np.flatnonzero(has_news), []
        own, total = np.zeros((len(slots), 2)), np.zeros((len(slots), 2))
        others: dict[str, Vector] = {}
        for part, heard in self._heard.items():
            rows = heard.take(slots, axis=0)
            total += rows
            if part in own_parts:
                own += rows
            else:
                others[self._owners[part]] = others.get(self._owners[part], 0.0) + rows[:, 1]
        # The larger of its part of the provider's traffic, and an equal part among the workers
        # that meet it: a worker that seldom does may be the only one that can afford to repay.
        workers = 1 + sum(deserved > 0 for deserved in others.values())
        share = np.maximum(own[:, 1] / np.maximum(total[:, 1], 1e-300), 1 / workers)
        self.steering[slots, MARKET] = share * total[:, 0] - own[:, 0]

    def release(self, slots: Indices) -> None:
        """Forget those of these names that no partition here has a row for."""
        for books in self.books:
            slots = slots[~books.has(slots)]
        for slot in slots.tolist():
            if self.slots.get(self.names[slot]) == slot:
                del self.slots[self.names[slot]]
                self.names[slot] = ""
                self._free.append(slot)
        for table in (self.steering, *self._heard.values()):
            table[slots] = 0.0
        self.numbering += 1

    def _add(self, name: str) -> None:
        if self._free:
            slot = self._free.pop()
            self.names[slot] = name
        else:
            slot = len(self.names)
            self.names.append(name)
        self.slots[name] = slot


class Steering:
    """Engines on one thread may share it, and then repay what the others cannot.

    An engine that shares it ranks by the others' traffic too. A *part* is the number of an
    engine's partition, by which engines elsewhere know it.
    """

    def __init__(self) -> None:
        self.providers, self.groups = Market(), Market()
        # By the hash of an item's id: that hash, and what all queries together owe the item.
        self.items = np.zeros((_REMEMBERED_ITEMS, 2))
        # By nDCG floor: how far the pages of all its requests are short of their points.
        self.shortfalls = np.zeros(FLOORS + 1)
        self._own_parts: set[int] = set()

    @property
    def memory_bytes(self) -> int:
        return self.providers.memory_bytes + self.groups.memory_bytes + self.items.nbytes

    @property
    def forgettings(self) -> int:
        """How often it has dropped what it had heard of providers that no engine here has."""
        return self.providers.numbering

    def take(self, part: int, owner: str, key: bytes, value: bytes | None) -> None:
        """Hear a record of `Checkpoint.market`, in the order published. Raises ValueError.

        This worker's own records must come back too, as late as the others' do.
        """
        for prefix, market in ((PROVIDERS, self.providers), (GROUPS, self.groups)):
            if value is not None and key.startswith(prefix):
                market.hear(part, owner, value, is_first=key == prefix + b"0")
                market.settle(self._own_parts, at_least=1_000)  # on a worker with no traffic

    def drop(self, part: int) -> None:
        """Stop counting what was heard of a part that is stale or gone."""
        self.providers.drop(part)
        self.groups.drop(part)

    def own(self, part: int, is_own: bool) -> None:
        """Say whether an engine here serves the part."""
        if is_own != (part in self._own_parts):
            self._own_parts ^= {part}
            self.providers.reconsider(part)
            self.groups.reconsider(part)

    def settle(self) -> None:
        self.providers.settle(self._own_parts)
        self.groups.settle(self._own_parts)


def grown(table: Vector, rows: int) -> Vector:
    larger = np.zeros((rows, table.shape[1]))
    larger[: len(table)] = table
    return larger
