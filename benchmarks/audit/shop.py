"""A made-up shop that the engine ranks, and whose visitors' true taste is known."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from stream_ranker import expohedron
from stream_ranker.audit.audit import Audit
from stream_ranker.audit.database import temporary_database
from stream_ranker.audit.findings import Findings
from stream_ranker.audit.records import Entry, Scope
from stream_ranker.audit.visitors import Visitors
from stream_ranker.engine import Engine, Impression, Item, Policy
from stream_ranker.messages.details import Details

QUERIES, ITEMS, SELLERS, DEPTH = 300, 30, 40, 10
WORKLOADS = ("fixed scores", "fresh scores")
_START_MS, _WEEK_MS = 1_772_323_200_000, 7 * 86_400_000
_BATCH = 1_000


@dataclass(frozen=True)
class Page:
    record: bytes
    impression_id: str
    shown: Sequence[str]
    taste: dict[str, float]  # the relevance that visitors act on
    details: Details


def serve(workload: str, impressions: int, seed: int, exposure: object = "dcg") -> list[Page]:
    """Queries and sellers follow Zipf's law, and large sellers score higher.

    Taste differs from the score by about a tenth for each item, and a twentieth for each seller.
    Fresh scores also differ for each visitor, whose taste follows them.
    """
    rng = np.random.default_rng(seed)
    owners = rng.choice(SELLERS, (QUERIES, ITEMS), p=_zipf(SELLERS))
    advantage = 0.2 * (1 - np.log1p(owners) / np.log(SELLERS))
    scores = np.clip(rng.uniform(0.15, 0.7, owners.shape) + advantage, 0, 1)
    liking = np.exp(rng.normal(0, 0.1, owners.shape) + rng.normal(0, 0.05, SELLERS)[owners])
    ids = [[f"item {query}-{item}" for item in range(ITEMS)] for query in range(QUERIES)]
    sellers = [[f"seller {owner}" for owner in row] for row in owners]
    jitter = 0.05 * (workload == "fresh scores")

    policy = Policy(depth=DEPTH, exposure=exposure)
    engine = Engine(policy, provider_fairness="meritocratic", details=True)
    pages: list[Page] = []
    for start in range(0, impressions, _BATCH):
        queries = rng.choice(QUERIES, min(_BATCH, impressions - start), p=_zipf(QUERIES))
        asked = np.clip(scores[queries] + rng.normal(0, jitter, (len(queries), ITEMS)), 0.01, 1)
        asked = asked.round(4)
        requests = [
            Impression(
                f"query {query}",
                f"page {number}",
                candidates=[
                    Item(item, score, provider=seller)
                    for item, score, seller in zip(ids[query], row, sellers[query], strict=True)
                ],
            )
            for number, (query, row) in enumerate(zip(queries, asked.tolist(), strict=True), start)
        ]
        answers = engine.rank_all(requests)
        engine.commit()
        for index, tastes in enumerate(np.minimum(asked * liking[queries], 1).tolist()):
            ranking, details = answers.rankings[index], answers.details[index]
            details.time_ms = _START_MS + len(pages) * _WEEK_MS // impressions
            record = msgspec.json.encode(msgspec.to_builtins(ranking) | {"details": details})
            taste = dict(zip(ids[queries[index]], tastes, strict=True))
            pages.append(Page(record, ranking.impression_id, ranking.ranking, taste, details))
    return pages


def feedback(pages: Iterable[Page], visitors: Visitors) -> Iterator[dict[str, object]]:
    for page in pages:
        for item in visitors.clicks(page.shown, page.taste):
            click = {"impression_id": page.impression_id, "item": item, "action": "click"}
            yield click | {"simulated": True}


def audited(pages: Sequence[Page], visitors: Visitors) -> Findings:
    with temporary_database() as database:
        audit = Audit(database, Scope())
        audit.read_records(Entry(page.record, "") for page in pages)
        audit.read_feedback(Entry(event, "") for event in feedback(pages, visitors))
        return audit.findings(None, lambda _: None)


def expected_clicks(visitors: Visitors, page: Sequence[str], taste: dict[str, float]) -> float:
    total, present = 0.0, 1.0
    for chance in visitors.chances(page, taste):
        total += present * chance
        present *= 1 - chance * visitors.stop
    return total


def true_cost(pages: Sequence[Page], visitors: Visitors) -> float:
    served = sum(expected_clicks(visitors, page.shown, page.taste) for page in pages)
    sorting = 0.0
    for page in pages:
        best = np.argsort(-np.array(page.details.relevance), kind="stable")[:DEPTH]
        sorting += expected_clicks(visitors, [page.details.ids[at] for at in best], page.taste)
    return 1 - served / sorting


def true_misallocation(pages: Sequence[Page], attention: Sequence[float]) -> float:
    """From the pages and the paper's targets, with nothing of the engine's or the audit's."""
    weights = np.zeros(ITEMS)
    weights[:DEPTH] = sorted(attention, reverse=True)
    owed: dict[str, float] = defaultdict(float)
    for page in pages:
        relevance, sellers = np.array(page.details.relevance), page.details.providers
        counted, listed = [], defaultdict(int)
        for at in np.argsort(-relevance, kind="stable").tolist():
            listed[sellers[at]] += 1
            if listed[sellers[at]] <= DEPTH:  # a seller's merit counts a page of its items at most
                counted.append(at)
        targets = expohedron.meritocratic_target(relevance[counted], weights[: len(counted)])
        for at, target in zip(counted, targets.tolist(), strict=True):
            owed[sellers[at]] += target
        seller_of = dict(zip(page.details.ids, sellers, strict=True))
        for item, looked_at in zip(page.shown, attention, strict=True):
            owed[seller_of[item]] -= looked_at
    return sum(map(abs, owed.values())) / 2 / (len(pages) * sum(attention))


def _zipf(count: int) -> np.ndarray:
    popularity = 1 / np.arange(1, count + 1)
    return popularity / popularity.sum()
