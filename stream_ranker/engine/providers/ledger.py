"""What each provider deserved and got, and how that steers the next request."""

import sys
from dataclasses import dataclass

import numpy as np

from stream_ranker.engine.serving.aim import Aim
from stream_ranker.engine.serving.goal import rules_of
from stream_ranker.engine.state.records import Candidates
from stream_ranker.engine.state.store import Table
from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.policy import DEFAULT_POLICY, Policy, ProviderFairness

from . import segments, tilt
from .segments import RETIRED
from .steering import Steering
from .tilt import COLUMNS, DELIVERED, DESERVED, FADED, NEW_DELIVERED, NEW_DESERVED, STEERING, STORED

_SEGMENT_BYTES = 512 << 10
_USUAL_PAGE = 10  # the ranks that set the gain where the depth is 'all'


@dataclass(frozen=True, slots=True)
class ProviderActivity:
    """What some providers deserved and got since the last commit. An id may be "" for none."""

    ids: list[str]
    target: Vector
    delivered: Vector


class ProviderLedger:
    """The table's segments in use. After `save`, they rebuild it exactly."""

    def __init__(
        self,
        table: Table,
        fairness: ProviderFairness,
        policy: Policy,
        limits: Limits,
        steering: Steering | None,
    ) -> None:
        self._table, self._limits = table, limits
        self._steering = steering = steering or Steering()
        self._equal = fairness == "demographic"
        self._scale = _scale(policy)
        self._slots: dict[str, int] = {}
        self._ids: list[str] = []
        self._numbering = object()
        self._sums, self._touched = np.zeros((0, COLUMNS)), np.zeros(0, np.bool_)
        self._stored_rows = 0
        for fading, ids, rows in segments.read_segments(table):
            steering._fading = max(steering._fading, fading)
            slots = self._slots_of(ids)
            self._sums[slots, :STORED] = rows
            self._stored_rows += len(ids)

    @property
    def is_full(self) -> bool:
        return len(self._ids) > self._limits.max_providers

    def tilted(self, aim: Aim) -> Vector:
        """The aim's terms, with a point that favours the providers who are short."""
        steering = self._steering
        if aim.slots is None or aim.numbering != (self._numbering, steering._numbering):
            providers, most = aim.items.providers or [], self._limits.max_providers
            own = self._slots_of(providers)
            shared = steering._slots_of(providers, own, self._sums[:, STEERING:STORED], most)
            aim.slots = np.array((own, shared))
            aim.numbering = (self._numbering, steering._numbering)
        floor = -1.0 if aim.rules.min_ndcg is None else aim.rules.min_ndcg
        rule = (self._equal, floor, self._scale, steering._fading)
        return tilt.tilt(self._sums, steering._rows, aim.slots, aim.order, aim.terms, *rule)

    def book(self, aim: Aim, tilted: Vector, answer: Indices) -> None:
        assert aim.slots is not None
        tables = (self._sums, self._steering._rows, self._touched)
        self._steering._fading += tilt.book(
            *tables, aim.slots, aim.order, tilted, answer, self._scale
        )

    def save(self) -> ProviderActivity | None:
        """Write what has changed to the table, and return it."""
        if not len(touched := np.flatnonzero(self._touched)):
            return None
        ids, rows = [self._ids[slot] for slot in touched.tolist()], self._sums[touched]
        self._sums[touched, NEW_DESERVED : NEW_DELIVERED + 1], self._touched[touched] = 0.0, False
        if self._stored_rows + len(ids) > 2 * len(self._ids):
            self._rewrite()
        else:
            self._write(len(self._table.records), ids, rows)
            self._stored_rows += len(ids)
        return ProviderActivity(ids, rows[:, NEW_DESERVED], rows[:, NEW_DELIVERED])

    def retire(self) -> None:
        """Add up the providers that were longest unseen in one row. Call `save` first."""
        ids, sums = self._ids, self._sums
        recent = sorted(set(ids) - {RETIRED}, key=lambda p: (-sums[self._slots[p], FADED], p))
        kept = [self._slots[name] for name in recent[: self._limits.max_providers * 3 // 4]]
        rest = np.zeros(COLUMNS)
        rest[[DESERVED, DELIVERED]] = np.delete(sums, kept, axis=0)[:, :2].sum(axis=0)
        self._ids, self._numbering = [*(ids[slot] for slot in kept), RETIRED], object()
        self._slots = {name: slot for slot, name in enumerate(self._ids)}
        self._sums, self._touched = np.vstack([sums[kept], rest]), np.zeros(len(kept) + 1, np.bool_)
        self._steering._clear()
        self._rewrite()

    def _slots_of(self, providers: list[str]) -> Indices:
        slots = self._slots
        try:
            return np.fromiter(map(slots.__getitem__, providers), np.int64, len(providers))
        except KeyError:
            for name in providers:
                if name not in slots:
                    name = sys.intern(str(name))  # a worker's partitions meet the same providers
                    slots[name] = len(self._ids)
                    self._ids.append(name)
        if (missing := len(slots) - len(self._sums)) > 0:
            added = missing + len(slots) // 4
            self._sums = np.vstack([self._sums, np.zeros((added, COLUMNS))])
            self._touched = np.append(self._touched, np.zeros(added, np.bool_))
        return self._slots_of(providers)

    def _rewrite(self) -> None:
        for number in range(self._write(0, self._ids, self._sums), len(self._table.records)):
            self._table.write(str(number), None)
        self._stored_rows = len(self._ids)

    def _write(self, number: int, ids: list[str], rows: Vector) -> int:
        room = min(self._limits.max_state_bytes or _SEGMENT_BYTES, _SEGMENT_BYTES)
        for record in segments.encode_segments(self._steering._fading, ids, rows[: len(ids)], room):
            self._table.write(str(number), record)
            number += 1
        return number


def provider_targets(
    candidates: Candidates,
    policy: Policy = DEFAULT_POLICY,
    fairness: ProviderFairness = "meritocratic",
) -> dict[str, float]:
    """The exposure that each provider deserves of one page. "" stands for no provider.

    It is empty if no item names a provider: such a page is outside the provider ledger.
    """
    if not candidates.providers:
        return {}
    rules, count = rules_of(policy, candidates.policy, None), len(candidates.ids)
    weights = rules.weigh(candidates.columns(), candidates)
    order, terms = rules.terms(*weights, rules.exposure(count), with_point=False)
    rows: dict[str, int] = {}
    slots = np.array([rows.setdefault(name, len(rows)) for name in candidates.providers], np.int64)
    scratch = np.zeros((len(rows), COLUMNS))
    due = tilt.share_out(scratch, slots, order, terms, fairness == "demographic")
    return dict(zip(rows, np.bincount(slots[order], due).tolist(), strict=True))


def _scale(policy: Policy) -> tuple[float, float]:
    """The gain, and the first rank's exposure.

    The gain is one over the effective number of ranks. A provider that fills the page then has
    about its whole debt repaid in one impression, and so none overshoots.
    """
    exposure = policy.exposure_per_rank(min(policy.page_size(10**9), _USUAL_PAGE))
    return float(exposure @ exposure / exposure.sum() ** 2), float(exposure[0])
