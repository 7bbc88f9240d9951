"""What each rule achieves on the sellers' workload, and what gaming and mixed requests can do."""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.tables import print_table
from stream_ranker import expohedron
from stream_ranker.engine import Engine, Impression, Item, Policy, Rulebook

from . import made_up, methods
from .log import DEPTH, Floats, Log, Request
from .providers import LAG, PARTITIONS

CAP, PAGE_FLOOR, MINIMUM = 2, 0.94, 0.10
GRID = (0.85, 1, 0.9, 0.6, 0.45, 0.5, 0.45, 0.3, 0.25, 0.2)
WEIGHTS = expohedron.dcg(DEPTH)


def judge(log: Log, rules: Rulebook, workers: int, fairness: str = "meritocratic") -> list[str]:
    """From the pages alone: nDCG and targets are those that the rules allow."""
    policy = rules.default or Policy()
    attention = np.array(policy.exposure) if policy.exposure else WEIGHTS
    ranks, most = np.append(np.sort(attention)[::-1], np.zeros(1_000)), policy.max_per_provider
    allowed: dict[str, tuple[Floats, float]] = {}
    for request in {request.query: request for request in log.requests}.values():
        best = request.best_of_each(most or DEPTH)[:DEPTH]
        ideal = request.relevance[best] @ ranks[: len(best)]
        allowed[request.query] = request.due_with(most or DEPTH, ranks), ideal

    asked = [methods.impression(each, candidates=methods.items(each)) for each in log.requests]
    served = methods.pages(asked, Policy(depth=DEPTH), fairness, PARTITIONS, workers, LAG, rules)
    given, ndcgs, crowded, grouped = np.zeros(len(log.point)), [], 0, 0.0
    for start, request, page in zip(log.starts, log.requests, served, strict=False):
        shown = np.array([request.ids.index(item) for item in page])
        given[start + shown] = attention
        ndcgs.append(request.relevance[shown] @ attention / allowed[request.query][1])
        crowded += max(Counter(request.providers[item] for item in shown).values()) > CAP
        grouped += sum(w for item, w in zip(page, attention, strict=True) if item in request.groups)
    due = np.concatenate([allowed[request.query][0] for request in log.requests])
    figures = np.mean(ndcgs), np.quantile(ndcgs, 0.01), min(ndcgs), log.among_providers(given, due)
    return [*(f"{each:.4f}" for each in (*figures, grouped / given.sum())), str(crowded)]


def with_new_sellers(requests: list[Request]) -> list[Request]:
    """The smaller half of the sellers are new."""
    marked = {}
    for request in {request.query: request for request in requests}.values():
        owners = zip(request.ids, request.providers, strict=True)
        new = [item for item, owner in owners if int(owner.split()[1]) >= made_up.SELLERS // 2]
        marked[request.query] = replace(request, groups=dict.fromkeys(new[::2], "new"))
    return [marked[request.query] for request in requests]


def rule_rows(log: Log) -> Iterator[list[str]]:
    share = {"new": MINIMUM}
    everything = Policy(max_per_provider=CAP, min_page_ndcg=PAGE_FLOOR, exposure=GRID)
    for name, rules, workers in [
        ("none", Rulebook(), 1),
        (f"at most {CAP} of a seller", Rulebook(default=Policy(max_per_provider=CAP)), 1),
        (f"no page under {PAGE_FLOOR}", Rulebook(default=Policy(min_page_ndcg=PAGE_FLOOR)), 1),
        ("a grid", Rulebook(default=Policy(exposure=GRID)), 1),
        (f"new items get {MINIMUM}", Rulebook(minimum_shares=share), 1),
        ("the same on 12 workers", Rulebook(minimum_shares=share), 12),
        ("new items get 0.4, out of reach", Rulebook(minimum_shares={"new": 0.4}), 1),
        ("all four", Rulebook(default=everything, minimum_shares=share), 1),
    ]:
        yield [name, *judge(log, rules, workers)]
    for workers in (1, 12):
        name = f"new items get {MINIMUM}, provider fairness off, {workers} worker(s)"
        yield [name, *judge(log, Rulebook(minimum_shares=share), workers, "off")]


def gamed_share(
    listings: int, score: float, same_query: bool, cap: int | None, count: int
) -> float:
    """A seller's share of one query, in which it has 5 of 30 items, after it adds listings."""
    scores = np.random.default_rng(0).uniform(0.5, 1, (2, 30)).tolist()
    offers = [
        [Item(f"{query}-{n}", s, provider=f"seller {n % 6}") for n, s in enumerate(scores[query])]
        for query in range(2)
    ]
    added = [Item(f"added {n}", score, provider="seller 0") for n in range(listings)]
    offers[0 if same_query else 1] += added
    policy = Policy(depth=DEPTH, max_per_provider=cap)
    asked = [Impression(str(n % 2), candidates=offers[n % 2]) for n in range(count)]
    answers = Engine(policy, provider_fairness="meritocratic").rank_all(asked).rankings[::2]
    own = {item.id for item in offers[0] if item.provider == "seller 0"}
    shown = [[item in own for item in answer.ranking] for answer in answers]
    return float(np.mean(shown, axis=0) @ WEIGHTS / WEIGHTS.sum())


def mixed_floors(floors: tuple[float, ...], fairness: str, count: int) -> list[str]:
    """The mean nDCG of the requests of one query that ask for each floor."""
    rng, engine = np.random.default_rng(0), Engine(Policy(depth=DEPTH), provider_fairness=fairness)
    scores, ndcgs = rng.random(40) ** 2, {floor: [] for floor in floors}
    offer = [Item(n, score, provider=n % 7) for n, score in enumerate(scores.tolist())]
    for floor in rng.choice(floors, count).tolist():
        page = engine.rank(Impression("q", candidates=offer, policy=Policy(min_ndcg=floor))).ranking
        ideal = np.sort(scores)[::-1][:DEPTH] @ WEIGHTS
        ndcgs[floor].append(scores[list(map(int, page))] @ WEIGHTS / ideal)
    return [f"{np.mean(ndcgs[floor]):.4f}" for floor in floors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=30_000)
    count = parser.parse_args().impressions
    header = ["rules", "nDCG", "worst 1%", "worst page", "misallocated among sellers"]
    log = Log(with_new_sellers(made_up.sellers(count)))
    print_table([*header, "share of new items", f"pages with over {CAP} of one"], rule_rows(log))

    few, listings = count // 5, (0, 2, 10, 200, 1_000)
    print_table(
        ["a seller's share of a query, with listings added", *map(str, listings)],
        (
            [name, *(f"{gamed_share(n, score, same, cap, few):.3f}" for n in listings)]
            for name, score, same, cap in [
                ("junk, in another query", 0.1, False, None),
                ("near-duplicates, in this query", 0.9, True, None),
                (f"the same under a cap of {CAP}", 0.9, True, CAP),
            ]
        ),
    )
    floors = (0.7, 0.95, 0.99)
    print_table(
        ["mean nDCG of the requests that ask for", *map(str, floors)],
        (
            [f"providers {kind}", *mixed_floors(floors, kind, few)]
            for kind in ("off", "meritocratic")
        ),
    )


if __name__ == "__main__":
    main()
