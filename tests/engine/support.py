"""Driving an engine through its bytes, and keeping its books independently."""

import json
from collections import Counter

import numpy as np

from stream_ranker.engine import (
    Engine,
    Steering,
    Store,
    choose_goal,
    decode_impression,
    decode_update,
    read_account,
    revise,
)


def update(engine, items=None, query="q", **fields):
    message = {"query_id": query, "items": items} | fields
    return engine.update(decode_update(json.dumps(message).encode()))


def rank(engine, query="q", **fields):
    return engine.rank(decode_impression(json.dumps({"query_id": query} | fields).encode()))


def pages(engine, count, query="q"):
    return [rank(engine, query).ranking for _ in range(count)]


def account(engine, query="q"):
    engine.commit()
    return read_account(engine.store, query)


def stored(engine):
    engine.changes()
    tables = engine.store.all_tables
    return {table.key(name): value for table in tables for name, value in table.records.items()}


def reopened(records, *arguments, **options):
    store = Store()
    for key, value in records.items():
        store.load(key, value)
    return Engine(*arguments, store=store, **options)


def remembering(steering, into=None):
    """A steering with the same soft memory of items and floors, and nothing else."""
    into = into or Steering()
    into.items[:], into.shortfalls[:] = steering.items, steering.shortfalls
    return into


def offer(scores, providers):
    pairs = enumerate(zip(scores, providers, strict=True))
    return [{"id": k, "score": float(score), "provider": str(p)} for k, (score, p) in pairs]


def mean_exposure(rankings):
    total = Counter()
    for ranking in rankings:
        for place, item in enumerate(ranking, start=1):
            total[item] += 1 / np.log2(place + 1) / len(rankings)
    return total


class Books:
    """A DCG ledger summed from the rankings themselves, sharing nothing with the engine's."""

    def __init__(self, policy):
        self.policy = policy
        self.target, self.planned, self.delivered = Counter(), Counter(), Counter()
        self.ndcg, self.pages = [], []

    def rescore(self, scores):
        self.scores = scores
        candidates = revise(None, decode_update(json.dumps({"items": scores}).encode(), b"q"))
        goal = choose_goal(candidates, self.policy)
        self.shares = list(zip(candidates.ids, goal.target, goal.point, strict=True))

    def enter(self, ranking):
        weights = 1 / np.log2(np.arange(len(ranking)) + 2)
        self.pages.append(weights.sum())
        for item, target, point in self.shares:
            self.target[item] += target
            self.planned[item] += point
        for item, weight in zip(ranking, weights, strict=True):
            self.delivered[item] += weight
        ideal = sorted(self.scores.values(), reverse=True)[: len(ranking)] @ weights
        self.ndcg.append([self.scores[item] for item in ranking] @ weights / ideal)

    def distance(self, first, second, items=None):
        gaps = [first[item] - second[item] for item in items or self.target]
        return np.linalg.norm(gaps) / np.mean(self.pages)

    @property
    def debt(self):
        return self.distance(self.planned, self.delivered)
