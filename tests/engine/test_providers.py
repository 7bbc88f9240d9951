"""Fairness to providers, judged from the rankings alone and against a QP over all queries."""

import random
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

from stream_ranker import expohedron as ex
from stream_ranker.engine import (
    Engine,
    InvalidMessage,
    Limits,
    Policy,
    RelevanceUpdate,
    Steering,
    misallocation,
    provider_targets,
    read_providers,
    revise,
)
from stream_ranker.engine import Item as Entry
from tests.engine.support import offer, pages, rank, remembering, reopened, stored, update


def market(seed, queries=4, items=8, providers=4):
    """Provider 0 scores highest, so that a floor keeps the others from their targets."""
    chance = np.random.default_rng(seed)
    owners = chance.integers(providers, size=(queries, items))
    return 0.2 + 0.5 * chance.random(owners.shape) + 0.3 * (1 - owners / providers), owners


def serve(engine, scores, owners, asked, depth):
    """Per provider the exposure delivered, and per query the mean nDCG."""
    delivered, ndcg, weights = Counter(), [[] for _ in scores], ex.dcg(depth)
    offers = list(map(offer, scores, owners))
    for query in asked:
        page = list(map(int, rank(engine, int(query), candidates=offers[query]).ranking))
        for item, weight in zip(page, weights, strict=True):
            delivered[owners[query, item]] += weight
        ideal = np.sort(scores[query])[::-1][:depth] @ weights
        ndcg[query].append(scores[query, page] @ weights / ideal)
    return delivered, [np.mean(each) for each in ndcg if each]


@pytest.mark.parametrize("fairness", ["meritocratic", "demographic"])
@pytest.mark.parametrize(("seed", "floor"), [(0, 0.99), (1, 0.98), (2, 0.99), (3, 0.995)])
def test_targets_out_of_reach_are_approached_as_far_as_any_policy_could(seed, floor, fairness):
    (scores, owners), exposure = market(seed), ex.dcg(8, 3)
    asked = np.random.default_rng(seed).choice(4, 6000, p=[0.5, 0.25, 0.15, 0.1])
    engine = Engine(Policy(depth=3, min_ndcg=floor), provider_fairness=fairness)
    delivered, ndcg = serve(engine, scores, owners, asked, 3)

    target, reached, constraints = np.zeros(4), 0, []
    for relevance, owner, share in zip(scores, owners, np.bincount(asked) / 6000, strict=True):
        member = (owner == np.arange(4)[:, None]).astype(float)
        if fairness == "meritocratic":
            counted = [k for k in range(8) if sum(relevance[owner == owner[k]] > relevance[k]) < 3]
            earned = ex.meritocratic_target(relevance[counted], exposure[: len(counted)])
            target += share * member[:, counted] @ earned
        else:
            target += share * member.any(axis=1) * exposure.sum() / len(set(owner))
        matrix = cp.Variable((8, 8), nonneg=True)
        ideal = np.sort(relevance)[::-1] @ exposure
        constraints += [matrix.sum(axis=0) == 1, matrix.sum(axis=1) == 1]
        constraints += [relevance @ matrix @ exposure >= floor * ideal]
        reached += share * member @ matrix @ exposure
    least = cp.Problem(cp.Minimize(cp.norm(reached - target)), constraints).solve()

    distance = np.linalg.norm([delivered[p] / 6000 - target[p] for p in range(4)])
    assert least > 0.01 and distance <= 1.05 * least
    assert min(ndcg) > floor - 5e-4
    engine.commit()
    for provider in read_providers(engine.store):
        expected = target[int(provider.id)] * 6000, delivered[int(provider.id)]
        assert (provider.target, provider.delivered) == pytest.approx(expected)


def test_targets_within_reach_are_met_over_queries_that_are_each_asked_once():
    scores, owners = market(5, queries=1500, items=30, providers=20)
    missed = {}
    for fairness in ("off", "meritocratic"):
        engine = Engine(Policy(depth=10), provider_fairness=fairness)
        delivered, _ = serve(engine, scores, owners, range(1500), 10)
        targets = [ex.meritocratic_target(row, ex.dcg(30, 10)) for row in scores]
        target = np.bincount(owners.ravel(), np.ravel(targets))
        missed[fairness] = (
            np.abs([delivered[p] for p in range(20)] - target).sum() / 2 / sum(target)
        )
    engine.commit()
    assert misallocation(read_providers(engine.store)) == pytest.approx(missed["meritocratic"])
    assert missed["meritocratic"] < 0.005 and missed["off"] > 0.1


@pytest.mark.parametrize("away", [0, 5000], ids=["traffic shifts", "a seller returns"])
def test_an_old_debt_does_not_take_over_the_pages(away):
    engine = Engine(Policy(depth=2, min_ndcg=0.99), provider_fairness="demographic")
    for _ in range(5000):
        rank(engine, "hopeless", candidates=offer([1, 1, 0.1], ["big", "big", "small"]))
    for _ in range(away):
        rank(engine, "without", candidates=offer([1, 1], ["x", "y"]))
    tied = offer([1, 1, 1, 1], ["small", "small", "big", "big"])
    tops = [rank(engine, "level", candidates=tied).ranking[0] in "01" for _ in range(300)]
    assert np.mean(tops[20 if away else 100 :][:100]) == pytest.approx(0.5, abs=0.06)
    engine.commit()
    shortest = read_providers(engine.store)[0]
    assert shortest.id == "small" and shortest.target - shortest.delivered > 3000


SCORES = np.linspace(1, 0.5, 12)


@pytest.mark.parametrize("policy", [Policy(alpha=0.5), Policy(max_unfairness=0.02), Policy()])
def test_every_trade_off_holds_the_ndcg_that_it_gives_without_providers(policy):
    policy, ndcg = policy.overridden_by(Policy(depth=4)), []
    scores, owners = SCORES[None], np.arange(12)[None] // 4
    for fairness in ("off", "demographic"):
        engine = Engine(policy, provider_fairness=fairness)
        ndcg.append(serve(engine, scores, owners, [0] * 1000, 4)[1][0])
    assert ndcg[1] == pytest.approx(ndcg[0], abs=1e-3)


def test_one_provider_leaves_each_item_its_point():
    engines = [Engine(Policy(depth=4), provider_fairness=f) for f in ("off", "meritocratic")]
    served = [[rank(e, candidates=offer(SCORES, "a" * 12)) for _ in range(50)] for e in engines]
    assert served[0] == served[1]


def test_the_field_is_ignored_when_off_and_so_is_the_setting_without_the_field():
    plain, served = dict(enumerate(SCORES)), []
    odd = [entry | {"provider": {"name": "x"}} for entry in offer(SCORES, range(12))]
    for fairness, items in [("off", plain), ("off", odd), ("meritocratic", plain)]:
        update(engine := Engine(Policy(depth=4), provider_fairness=fairness), items)
        served.append([*pages(engine, 30), rank(engine, candidates=items)])
        assert stored(engine).keys() == {b"items/q", b"progress/q"}
    assert served[0] == served[1] == served[2]
    with pytest.raises(InvalidMessage, match="provider of item '0' must be a string"):
        rank(engine, candidates=odd)


def test_an_item_is_booked_to_the_provider_that_it_has_at_the_time():
    engine = Engine(Policy(min_ndcg=1, depth=1), provider_fairness="meritocratic")
    rank(engine, items={"a": {"score": 1, "provider": 7}, "b": 0.5})
    rank(engine, items={"a": 0.9}, mode="merge")
    rank(engine, items={"a": {"score": 1, "provider": "new"}}, mode="merge")
    rank(engine, holdout=True)
    rank(engine, pinned={"a": 1})
    engine.commit()
    assert {p.id: p.delivered for p in read_providers(engine.store)} == {"7": 2, "new": 1, "": 0}


def test_provider_targets_of_one_page():
    items = [Entry(k, 0.5, provider=name) for k, name in enumerate("aaab")]
    candidates, policy = revise(None, RelevanceUpdate("q", items)), Policy(exposure="1,1,1,1")
    assert provider_targets(candidates, policy) == pytest.approx({"a": 3, "b": 1})
    assert provider_targets(candidates, policy, "demographic") == pytest.approx({"a": 2, "b": 2})
    assert provider_targets(candidates, policy, "items") == dict.fromkeys("0123", 1)
    # Only as many of a provider's items count as it could show.
    for fewer, a in [
        (Policy(depth=1), 1 / 2),
        (Policy(depth=2), 4 / 3),
        (Policy(depth=2, max_per_provider=1), 1),
    ]:
        assert provider_targets(candidates, policy.overridden_by(fewer))["a"] == pytest.approx(a)


def requests(seed, providers, count=400):
    chance = random.Random(seed)
    for _ in range(count):
        items = offer(SCORES, [chance.randrange(providers) for _ in SCORES])
        field = chance.choices(["candidates", "items", "unused"], [5, 1, 5])[0]
        yield {"query": chance.choice("abc"), field: items}


@pytest.mark.parametrize("providers", [5, 500], ids=["few", "more than are kept"])
def test_restarts_and_rollbacks_change_no_ranking_and_no_total(providers):
    options = {"provider_fairness": "meritocratic", "limits": Limits(max_providers=60)}
    straight = Engine(Policy(depth=4), **options)
    expected = [rank(straight, **fields) for fields in requests(0, providers)]
    straight.commit()

    chance, topic, served, booked = random.Random(1), {}, [], 0.0
    engine = Engine(Policy(depth=4), steering=(steering := Steering()), **options)
    for fields in requests(0, providers):
        served.append(rank(engine, **fields))
        if chance.random() < 0.3:
            checkpoint = engine.seal()
            topic.update(checkpoint.changes)
            booked += sum(part.delivered.sum() for part in checkpoint.activity.providers)
            unwritten, before = [], remembering(steering)
            for doomed in requests(chance.random(), providers, chance.randrange(4)):
                rank(engine, **doomed)
                if chance.random() < 0.5:
                    unwritten.append(engine.seal())
            engine.rollback(*unwritten)
            assert stored(engine) == {key: value for key, value in topic.items() if value}
            remembering(before, into=steering)
            if chance.random() < 0.5:
                steering = before
                engine = reopened(topic, Policy(depth=4), steering=steering, **options)
    booked += sum(part.delivered.sum() for part in engine.commit().providers)

    found = read_providers(engine.store)
    assert served == expected and found == read_providers(straight.store)
    assert len(found) <= 60 + 12 and (None in {p.id for p in found}) == (providers > 60)
    total = sum(answer.status == "ranked" for answer in served) * ex.dcg(4).sum()
    sums = sum(p.delivered for p in found), sum(p.target for p in found), booked
    assert sums == pytest.approx((total,) * 3)


def test_writes_follow_the_traffic_and_not_the_number_of_providers():
    engine = Engine(provider_fairness="meritocratic", limits=Limits(max_state_bytes=100_000))
    for step in range(100):
        rank(
            engine,
            candidates=offer(np.ones(1000), range(1000 * step, 1000 * step + 1000)),
            policy={"depth": 1},
            query=step,
        )
    assert max(len(value) for _, value in engine.seal().changes) <= 100_000
    assert len(read_providers(engine.store)) == 100_000
    rank(engine, candidates=offer(SCORES, range(12)))
    assert sum(len(value) for _, value in engine.changes()) < 2000


def test_a_damaged_provider_record_is_named_and_changes_nothing():
    rank(engine := Engine(provider_fairness="meritocratic"), items=offer(SCORES, range(12)))
    records = stored(engine)
    records[b"providers/0"] = records[b"providers/0"][:-5]
    engine = reopened(records, provider_fairness="meritocratic")
    with pytest.raises(InvalidMessage, match="providers/0") as refusal:
        rank(engine, items=offer(SCORES, "a" * 12))
    assert refusal.value.reason == "corrupt_state" and engine.changes() == []


@pytest.mark.parametrize("shared", [False, True])
def test_engines_that_share_their_steering_repay_what_the_other_cannot(shared):
    steering = Steering() if shared else None
    policy, options = Policy(depth=1, min_ndcg=1), {"provider_fairness": "demographic"}
    first, second = (Engine(policy, steering=steering, **options) for _ in range(2))
    for _ in range(500):
        rank(first, candidates=offer([1, 0.1], ["big", "small"]))
        for _ in range(2):
            rank(second, candidates=offer([1, 1], ["big", "small"]))
    first.commit(), second.commit()
    missed = misallocation(read_providers(first.store, second.store))
    assert missed == pytest.approx(0 if shared else 1 / 6, abs=0.005)


@pytest.mark.parametrize("fairness", ["off", "demographic"])
def test_a_floor_of_1_holds_on_every_page(fairness):
    chance = np.random.default_rng(0)
    engine = Engine(Policy(depth=5, min_ndcg=1), provider_fairness=fairness)
    for _ in range(300):
        scores = chance.choice([1, 0.99, 0.5], 12)
        page = rank(engine, candidates=offer(scores, "aaaaaabbbbcd")).ranking
        assert [scores[int(item)] for item in page] == sorted(scores, reverse=True)[:5]


def test_no_ndcg_is_spent_on_debts_that_are_only_rounding():
    scores, owners = np.array([[1.0] * 6 + [0] * 6]), np.arange(12)[None] % 4
    engine = Engine(Policy(depth=3), provider_fairness="meritocratic")
    assert serve(engine, scores, owners, [0] * 300, 3)[1] == [pytest.approx(1)]
