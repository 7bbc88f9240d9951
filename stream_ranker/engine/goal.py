"""Plans outside a batch: of stored relevance, and for those who only ask what is deserved."""

from dataclasses import dataclass
from zlib import crc32

import numpy as np

from stream_ranker import expohedron
from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.expohedron.jit import kernel
from stream_ranker.expohedron.sorting import descending
from stream_ranker.messages.limits import DEFAULT_LIMITS
from stream_ranker.messages.policy import DEFAULT_POLICY, NO_RULES, Policy, ProviderFairness
from stream_ranker.messages.types import Impression

from . import planning, policies
from .items import NO_PROVIDER, Columns, numbered, vector
from .planning import DUE, ITEM, POINT, RELEVANCE, TARGET
from .request import BY_PROVIDER, Request, Requests
from .state.records import StoredRelevance

SHARES = {
    "off": planning.NO_SHARES,
    "meritocratic": planning.BY_MERIT,
    "demographic": planning.EQUALLY,
    "items": planning.BY_ITEM,
}


@dataclass(frozen=True, slots=True)
class Goal:
    """Per item, in the order of the ids: relevance, fair exposure, and the exposure chosen.

    `exposure` is per rank, from the most looked at. `front` is None for a query with no items.
    """

    relevance: Vector
    target: Vector
    point: Vector
    exposure: Vector
    page_size: int
    front: expohedron.Front | None


@dataclass(frozen=True, slots=True)
class Plan:
    """A plan as `planning` makes it, and the same as a batch takes it."""

    rows: Vector
    packed: bytearray  # its unmasked items, its floor, and then `rows`
    is_capped: bool
    checksum: int  # comparing outcomes covers new scores and a new policy alike

    def by_item(self, row: int) -> Vector:
        values = np.empty(self.rows.shape[1])
        values[self.rows[ITEM].astype(np.int64)] = self.rows[row]
        return values


def plan_of(request: Request, fairness: ProviderFairness) -> Plan:
    """Before any tilt. `fairness` is "off" unless the request enters the provider ledger."""
    items, numbers, nobody = request.items, b"", -1
    if items.providers and (request.terms.cap or fairness in BY_PROVIDER):
        numbers, nobody = owners_of(request)
    # Copies, since Numba would compile every kernel again for a read-only array.
    scores, merits = vector(items.scores).copy(), vector(items.merits or b"").copy()
    providers, places = (
        np.frombuffer(numbers, np.int64).copy(),
        vector(request.places.packed).copy(),
    )
    whole = bytearray(8 * (2 + planning.ROWS * len(items.ids)))
    head = np.frombuffer(whole, np.float64)
    rows = head[2:].reshape(planning.ROWS, len(items.ids))
    head[0], head[1], owners = planning.make_plan(
        scores, merits, providers, nobody, places, SHARES[fairness], True, rows
    )
    checksum = crc32(rows.data, request.places.count)
    return Plan(rows, whole, len(owners.of_item) > 0, checksum)


def owners_of(request: Request) -> tuple[bytes, int]:
    """A number for the provider of each item and pin, and the number that stands for none."""
    names = (request.items.providers or []) + (request.pinned_providers or [])
    numbers = dict(zip(names, range(len(names)), strict=True))
    return numbered(numbers, names), numbers.get(NO_PROVIDER, -1)


def choose_goal(candidates: StoredRelevance, policy: Policy = DEFAULT_POLICY) -> Goal:
    """The Pareto point under `policy` and the query's own overrides."""
    request = _plain_request(candidates, policy)
    plan = plan_of(request, "off")
    relevance, target, point = map(plan.by_item, (RELEVANCE, TARGET, POINT))
    exposure = vector(request.places.packed)[policies.RANKS :].copy()
    front = expohedron.pareto_front(relevance, target, exposure) if len(target) else None
    return Goal(relevance, target, point, exposure, request.places.size, front)


def provider_targets(
    candidates: StoredRelevance,
    policy: Policy = DEFAULT_POLICY,
    fairness: ProviderFairness = "meritocratic",
) -> dict[str, float]:
    """The exposure that each provider deserves of one page. "" stands for no provider.

    It is empty if no item names a provider: such a page is outside the provider ledger.
    """
    names = candidates.ids if fairness == "items" else candidates.providers
    if not names:
        return {}
    kind = "meritocratic" if fairness == "off" else fairness
    dues = plan_of(_plain_request(candidates, policy), kind).by_item(DUE)
    targets = dict.fromkeys(names, 0.0)
    for name, due in zip(names, dues.tolist(), strict=True):
        targets[name] += due
    return targets


def _plain_request(stored: StoredRelevance, policy: Policy) -> Request:
    requests = Requests(policy, NO_RULES, DEFAULT_LIMITS, "off", details=False)
    terms = requests.terms(stored.policy, None)
    empty = Request(Columns([], b""), terms, terms.places(0, 0, ()))
    return requests.read(Impression(), stored) or empty


@kernel
def deserved(
    relevance: Vector,
    merits: Vector,
    providers: Indices,
    starts: Indices,
    exposure: Vector,
    exposure_starts: Indices,
    caps: Indices,
    equal: bool,
    by_item: bool = False,
    provider_starts: Indices | None = None,
) -> Vector:
    """Each candidate's part of what its provider deserves, over many requests in flat arrays.

    `starts` divides the first three, and `exposure_starts` the attention of each request's places,
    in any order. A negative merit marks a masked item. A negative provider is none, which no cap
    concerns, and a cap of 0 is none. With `provider_starts` to divide `providers`, those of a
    request's candidates may be followed by those of its pins, which count against the cap.
    """
    listed = starts if provider_starts is None else provider_starts
    dues = np.zeros(len(relevance))
    shares = planning.BY_ITEM if by_item else planning.EQUALLY if equal else planning.BY_MERIT
    for request in range(len(starts) - 1):
        start, end = starts[request], starts[request + 1]
        attention = exposure[exposure_starts[request] : exposure_starts[request + 1]]
        n, best_first = end - start, descending(attention)
        places, scores = np.zeros(policies.RANKS + n), relevance[start:end].copy()
        places[policies.CAP], places[policies.PAGE_SIZE] = caps[request], min(len(attention), n)
        for item in range(n):
            if item < len(attention):
                places[policies.RANKS + item] = attention[best_first[item]]
            if merits[start + item] < 0:
                scores[item] = -np.inf
        plan = np.zeros((planning.ROWS, n))
        nobody, with_point = int(np.int64(-1)), n < 0  # constants would compile it once more
        planning.make_plan(
            scores,
            merits[start:end],
            providers[listed[request] : listed[request + 1]],
            nobody,
            places,
            shares,
            with_point,
            plan,
        )
        for column in range(n):
            dues[start + int(plan[ITEM, column])] = plan[DUE, column]
    return dues
