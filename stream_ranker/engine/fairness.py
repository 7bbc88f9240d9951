"""Fairness across the queries of one engine: to providers, and to groups with a minimum share."""

from contextlib import suppress
from itertools import repeat

import numpy as np

from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.policy import MAX_GROUPS, Policy, ProviderFairness

from .books import Books
from .goal import SHARES
from .market import Steering
from .queries import Activity, Query
from .request import BY_PROVIDER, Request
from .serving import Context
from .state.store import StateRecord, Store

_USUAL_PAGE = 10  # the ranks that set the gain where the depth is 'all'
_MOST_MEMBERSHIPS = 4_096


class Fairness:
    """It opens the engine's two books when they are first needed, and hands them to each batch."""

    def __init__(
        self, kind: ProviderFairness, store: Store, limits: Limits, steering: Steering
    ) -> None:
        self.kind = kind
        self.by_provider = kind in BY_PROVIDER
        self.exposure = 0.0  # that counts toward minimum shares, since the last `save`
        self._steering = steering
        self._part: int | None = None
        self._providers = Books(store.providers, "", steering.providers, limits)
        self._groups = Books(store.counts, "groups/", steering.groups, limits)
        self._books = (self._providers, self._groups)

    @property
    def memory_bytes(self) -> int:
        return sum(books.memory_bytes for books in self._books)

    @property
    def unwritten_bytes(self) -> int:
        return self._providers.unwritten_bytes

    def follow(self, policy: Policy, minimum_shares: dict[str, float]) -> None:
        """Take the worker's policy, which sets the gain, and the minimum shares.

        The gain is one over the effective number of ranks. A provider that fills the page then has
        about its whole debt repaid in one impression, and so none overshoots.
        """
        if len(minimum_shares) > MAX_GROUPS:
            raise ValueError(f"at most {MAX_GROUPS} groups can have a minimum share")
        exposure = policy.exposure_per_rank(min(policy.page_size(10**9), _USUAL_PAGE))
        self._scale = float(exposure @ exposure / exposure.sum() ** 2), float(exposure.max())
        self._group_names = list(minimum_shares)
        self._minimums = np.array(list(minimum_shares.values()), np.float64)
        self._memberships: dict[tuple[str, ...], int] = {}
        self.has_minimums = bool(minimum_shares)

    def counts(self, request: Request) -> bool:
        """Whether the request enters the provider ledger."""
        if self.by_provider:
            return request.items.providers is not None
        return self.kind == "items" and bool(request.items.ids)

    def prepare(self, request: Request) -> None:
        """Raises `InvalidMessage` if a ledger that the request needs is damaged."""
        if not self._providers.is_open and self.counts(request):
            self._providers.open()
            if self._providers.is_full:
                self._providers.retire_oldest()
        if self.has_minimums:
            self._groups.open()

    def between_batches(self, activity: Activity) -> None:
        self._steering.settle()
        if self._providers.is_open and self._providers.is_full:
            self.save(activity)
            self._providers.retire_oldest()

    def slots_of(self, request: Request, stored: Query | None) -> bytes:
        market = self._steering.providers
        if stored and stored.slots and stored.slots[0] == market.numbering:
            return stored.slots[1]
        items = request.items
        slots = market.slots_of((items.providers or []) if self.by_provider else items.ids)
        if stored:
            stored.slots = market.numbering, slots
        return slots

    def memberships(self, groups: list[tuple[str, ...]]) -> list[int]:
        """For each item, a bit for each of its groups that has a minimum share."""
        known = self._memberships
        bits = list(map(known.get, groups, repeat(-1)))
        if -1 not in bits:
            return bits
        if len(known) > _MOST_MEMBERSHIPS:
            known.clear()
        for names in groups:
            known[names] = sum(
                1 << at for at, name in enumerate(self._group_names) if name in names
            )
        return [known[names] for names in groups]

    def context(self, items: int) -> Context:
        """For a batch of so many items in all."""
        steering = self._steering
        names = self._group_names
        slots = np.frombuffer(bytearray(steering.groups.slots_of(names) if names else 0), np.int64)
        return Context(
            SHARES[self.kind],
            self._scale,
            self._providers.accounts(items if self._providers.is_open else 0),
            self._groups.accounts(len(names)),
            slots,
            self._minimums,
            steering.items,
            steering.shortfalls,
        )

    def save(self, activity: Activity) -> None:
        """Bring the store up to date, and report what was booked."""
        providers, groups = self._providers.save(), self._groups.save()
        if providers:
            activity.providers.append(providers)
        if groups:
            for name, delivered in zip(groups.ids, groups.delivered.tolist(), strict=True):
                activity.groups[name] = activity.groups.get(name, 0.0) + delivered
        activity.exposure, self.exposure = activity.exposure + self.exposure, 0.0

    def erase(self, provider: str) -> bool:
        """Call `save` first. Raises `InvalidMessage` if the ledger is damaged."""
        self._providers.open()
        return self._providers.erase(provider)

    def records(self, only_written: bool) -> list[StateRecord]:
        return self._providers.records(only_written) + self._groups.records(only_written)

    def serve_part(self, part: int | None) -> None:
        """Say which partition the engine serves, if any. Call `save` first."""
        if self._part is not None:
            self._steering.own(self._part, False)
        self._part = part
        if part is not None:
            self._steering.own(part, True)
        self.reload()

    def reload(self) -> None:
        """Read the books from the store again: at once if the partition's debts must count."""
        self.exposure = 0.0
        for books in self._books:
            books.close()
            if self._part is not None and (self.kind != "off" or books is self._groups):
                with suppress(InvalidMessage):  # each request that needs it says so
                    books.open()
