"""Engines on several workers, which hear of each other's debts late."""

import numpy as np
import pytest

from stream_ranker import expohedron as ex
from stream_ranker.engine import (
    Engine,
    PlanCache,
    Policy,
    Rulebook,
    Steering,
    Store,
    misallocation,
    read_providers,
)
from stream_ranker.engine.debts import MARKET, OWN
from tests.engine.support import offer, rank, reopened, stored

POLICY = Policy(depth=1, min_ndcg=1)
HOPELESS, TIED = offer([1, 0.1], ["big", "small"]), offer([1, 1], ["big", "small"])


def joined(part, steering, records=None, **options):
    options = {"provider_fairness": "demographic"} | options
    engine = reopened(records or {}, POLICY, steering=steering, **options)
    engine.join(part)
    return engine


def publish(engines, steerings):
    for part, engine in enumerate(engines):
        for key, value in engine.seal().market:
            for steering in steerings:
                steering.take(part, f"worker {part}", key, value)


def debt(steering, name="small"):
    steering.settle()
    return steering.providers.steering[steering.providers.slots[name], [OWN, MARKET]].sum()


@pytest.mark.parametrize(("lag", "missed"), [(5, 0), (25, 0), (None, 0.1)])
def test_workers_repay_what_another_cannot_and_only_once(lag, missed):
    steerings = [Steering() for _ in range(5)]
    engines = [joined(part, steering) for part, steering in enumerate(steerings)]
    for step in range(1, 501):
        for engine, items in zip(engines, [HOPELESS] + [TIED] * 4, strict=True):
            rank(engine, candidates=items)
        if lag and step % lag == 0:
            publish(engines, steerings)
    publish(engines, [])
    found = misallocation(read_providers(*(engine.store for engine in engines)))
    assert found == pytest.approx(missed, abs=0.02 if lag == 25 else 0.005)


def test_a_debt_is_restored_whole_and_moves_with_its_partition():
    here, there = Steering(), Steering()
    engines = [joined(0, here), joined(1, here)]
    rank(engines[0], candidates=HOPELESS)
    rank(engines[1], candidates=HOPELESS)
    publish(engines, [here, there])
    assert debt(here) == 1

    restarted = Steering()
    copies = [joined(part, restarted, stored(engine)) for part, engine in enumerate(engines)]
    assert debt(restarted) == 1 and len(copies) == 2

    engines[1].leave()
    moved = joined(1, there, stored(engines[1]))
    assert (debt(here), debt(there)) == (0.5, 0.5)
    for key, value in moved.market_records():
        here.take(1, "another", key, value)
    assert debt(here) == 0.5
    for part in (0, 1):
        here.drop(part)
    assert debt(here) == 0.5, "alone, it still has its own partition's"


def test_an_engine_that_is_built_anew_on_its_store_counts_its_debts_once():
    steering, store = Steering(), Store()
    for _ in range(3):
        engine = Engine(POLICY, store=store, steering=steering, provider_fairness="demographic")
        rank(engine, candidates=HOPELESS)
        engine.commit()
    assert debt(steering) == 1.5


def test_a_plan_in_a_shared_cache_does_not_keep_its_engines_debts_counted():
    steering, store, cache = Steering(), Store(), PlanCache()
    for _ in range(3):
        engine = Engine(
            POLICY, store=store, steering=steering, cache=cache, provider_fairness="demographic"
        )
        rank(engine, items=HOPELESS)
        engine.commit()
    assert debt(steering) == 1.5


def test_a_rollback_undoes_the_debt():
    engine = joined(0, steering := Steering())
    rank(engine, candidates=HOPELESS)
    engine.commit()
    rank(engine, candidates=HOPELESS)
    engine.rollback()
    assert debt(steering) == 0.5


def test_a_minimum_share_is_made_up_by_the_worker_that_has_the_items():
    steerings, rules = [Steering(), Steering()], Rulebook(minimum_shares={"new": 0.4})
    engines = [joined(n, s, provider_fairness="off", rules=rules) for n, s in enumerate(steerings)]
    items, shown = [{"id": "old", "score": 1}, {"id": "new", "score": 1, "groups": "new"}], 0
    for step in range(2000):
        rank(engines[0], candidates=items[:1])
        shown += rank(engines[1], candidates=items).ranking == ("new",)
        if step % 10 == 0:
            publish(engines, steerings)
    assert shown / 4000 == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize(
    "value", [b"", b"\x09" * 20, b"\x02" + bytes(8) + b"\x93\x00\x91\xa1a\xc4\x00"]
)
def test_an_unreadable_record_is_refused(value):
    with pytest.raises(ValueError):
        Steering().take(0, "worker", b"providers/0", value)


def test_junk_listings_hardly_raise_a_sellers_share_of_another_query():
    scores, weights, shares = np.random.default_rng(0).uniform(0.5, 1, 30), ex.dcg(10), []
    honest = offer(scores, np.arange(30) % 6)
    for count in (0, 200):
        engine = Engine(Policy(depth=10), provider_fairness="meritocratic")
        junk, share = [{"id": f"junk {n}", "score": 0.1, "provider": "0"} for n in range(count)], 0
        for _ in range(300):
            rank(engine, "flooded", candidates=honest + junk)
            share += weights @ [
                int(item) % 6 == 0 for item in rank(engine, candidates=honest).ranking
            ]
        shares.append(share)
    assert shares[1] < 1.3 * shares[0]
