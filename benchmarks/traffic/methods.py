"""The engine and its peers. Each returns the exposure that it gives to every candidate of a log."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from stream_ranker import expohedron
from stream_ranker.engine import Engine, Impression, Item, Policy, RelevanceUpdate, Steering
from stream_ranker.expohedron.jit import kernel
from stream_ranker.expohedron.sorting import descending
from stream_ranker.kafka.partitioner import home
from stream_ranker.messages.policy import NO_RULES, ProviderFairness, Rulebook

from .log import DEPTH, MIN_NDCG, Codes, Floats, Log, Request

# At this gain the controller sorts by what is owed, and relevance only breaks ties.
FULL_GAIN = 1e6


def items(request: Request) -> list[Item]:
    providers = request.providers or [None] * len(request.ids)
    listed = zip(request.ids, request.relevance.tolist(), providers, strict=True)
    return [
        Item(name, score, provider=provider, groups=request.groups.get(name))
        for name, score, provider in listed
    ]


def impression(request: Request, **fields: object) -> Impression:
    """With the request's own page size and pins, if it has any."""
    policy = None if request.depth == DEPTH else Policy(depth=request.depth)
    return Impression(request.query, policy=policy, pinned=dict(request.pinned) or None, **fields)


def stream_ranker(
    log: Log,
    min_ndcg: float = MIN_NDCG,
    providers: ProviderFairness = "off",
    partitions: int = 1,
    workers: int = 1,
    lag: int | None = None,
    rules: Rulebook = NO_RULES,
) -> Floats:
    asked = [impression(request, candidates=items(request)) for request in log.requests]
    policy = Policy(depth=DEPTH, min_ndcg=min_ndcg)
    return log.given_by(pages(asked, policy, providers, partitions, workers, lag, rules))


def pages(
    asked: Sequence[Impression],
    policy: Policy,
    providers: ProviderFairness,
    partitions: int,
    workers: int,
    lag: int | None,
    rules: Rulebook,
) -> Iterator[tuple[str, ...]]:
    """An engine for each partition. Those of one worker, a range, steer together.

    Every `lag` impressions each worker hears all that has been booked. With None it never does.
    """
    steerings = [Steering() for _ in range(workers)]
    owners = [number * workers // partitions for number in range(partitions)]
    engines = [
        Engine(policy, provider_fairness=providers, steering=steerings[owner], rules=rules)
        for owner in owners
    ]
    for part, engine in enumerate(engines):
        engine.join(part)
    for count, each in enumerate(asked, start=1):
        yield engines[home(each.query_id, partitions)].rank(each).ranking
        if lag and count % lag == 0:
            for part, engine in enumerate(engines):
                for (key, value), steering in product(engine.seal().market, steerings):
                    steering.take(part, str(owners[part]), key, value)


def from_stored(log: Log) -> Floats:
    """The engine, with each request's scores sent ahead of it as an update."""
    engine, rankings = Engine(Policy(depth=DEPTH, min_ndcg=MIN_NDCG)), []
    for request in log.requests:
        engine.update(RelevanceUpdate(request.query, items(request)))
        rankings.append(engine.rank(impression(request)).ranking)
    return log.given_by(rankings)


def sorting(log: Log) -> Floats:
    return controller(log, 0.0)


def sampling(log: Log) -> Floats:
    """A random ranking of each point's mix, which needs no memory."""
    rng, given = np.random.default_rng(0), np.zeros(len(log.point))
    for start, request in zip(log.starts, log.requests, strict=False):
        page = request.exposure[request.exposure > 0]
        mix = expohedron.decompose(
            request.point, request.relevance, request.exposure, length=len(page)
        )
        given[start + rng.choice(mix.rankings, p=mix.weights)] = page
    return given


def controller(log: Log, gain: float = FULL_GAIN) -> Floats:
    """Sort by relevance + gain × what the query owes the item, this request's point included."""
    return _control(log.starts, log.relevance, log.exposure, log.row, log.point, gain, False)


def fairco(
    log: Log, partitions: int = 1, workers: int = 1, *, by_debt: bool = False
) -> Callable[[float], Floats]:
    """Morik et al., SIGIR 2020, at any gain: sort by relevance + gain × the provider's lag.

    The lag is in exposure per merit, and a provider's merit is its mean target so far, so that
    FairCo aims at what it is judged by. `by_debt` makes it target − delivered instead.
    Each worker keeps its own accounts, as it has no way to exchange them.
    """
    homes = np.repeat([home(request.query, partitions) for request in log.requests], log.sizes)
    accounts = log.provider * workers + homes * workers // partitions
    arrays = log.starts, log.relevance, log.exposure, accounts, log.due
    return lambda gain: _control(*arrays, gain, not by_debt)


def at_ndcg(log: Log, method: Callable[[float], Floats], ndcg: float) -> Floats:
    """The method at the greatest gain that keeps this mean nDCG, found with hindsight."""
    low, high = -9.0, 3.0
    for _ in range(12):
        middle = (low + high) / 2
        holds = log.ndcgs(method(10**middle)).mean() >= ndcg - 1e-9
        low, high = (middle, high) if holds else (low, middle)
    return method(10**low)


@kernel
def _control(
    starts: Codes,
    relevance: Floats,
    exposure: Floats,
    account: Codes,
    due: Floats,
    gain: float,
    per_merit: bool,
) -> Floats:
    given = np.zeros(len(due))
    earned, paid = np.zeros(account.max() + 1), np.zeros(account.max() + 1)
    for step in range(len(starts) - 1):
        start, end = starts[step], starts[step + 1]
        for entry in range(start, end):
            earned[account[entry]] += due[entry]
        scores = np.empty(end - start)
        for entry in range(start, end):
            own = account[entry]
            lag = earned[own] - paid[own]
            if per_merit:  # FairCo's error, but for a term that is the same for all items
                lag = lag * (step + 1) / earned[own] if earned[own] > 0 else 0.0
            scores[entry - start] = relevance[entry] + gain * lag
        for rank, place in enumerate(descending(scores)):
            given[start + place] = exposure[start + rank]
            paid[account[start + place]] += exposure[start + rank]
    return given
