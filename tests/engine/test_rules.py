"""Caps, page floors, grids, minimum shares, profiles, the pause and erasure, from the pages."""

from collections import Counter
from itertools import permutations

import numpy as np
import pytest

from stream_ranker import expohedron as ex
from stream_ranker.engine import Engine, InvalidMessage, Limits, Policy, Rulebook, read_providers
from tests.engine.support import (
    account,
    mean_exposure,
    offer,
    pages,
    rank,
    reopened,
    stored,
    update,
)

GRID = (0.6, 1, 0.3, 0.8)
SCORES = np.linspace(1, 0.45, 12)


def excess(page, owners, cap):
    """How many of the page's items are beyond their provider's cap."""
    counts = Counter(owners[item] for item in page if owners[item])
    return sum(max(count - cap, 0) for count in counts.values())


def best_by_brute_force(scores, owners, cap, weights, pins):
    """The least excess that any page can have, and the most utility of the pages that have it."""
    places = [place for place in range(len(weights)) if place + 1 not in pins.values()]
    free, pinned = [item for item in range(len(scores)) if item not in pins], list(pins)
    found = [
        (-excess([*page, *pinned], owners, cap), scores[list(page)] @ weights[places])
        for page in permutations(free, len(places))
    ]
    return -max(found)[0], max(found)[1], places


@pytest.mark.parametrize("fairness", ["off", "meritocratic", "demographic", "items"])
@pytest.mark.parametrize("seed", range(10))
def test_caps_grids_and_page_floors_against_brute_force(seed, fairness):
    chance = np.random.default_rng(seed)
    scores, owners = chance.random(7), chance.choice(["a", "a", "a", "b", "c", ""], 7).tolist()
    cap, weights = int(chance.integers(1, 3)), np.array(GRID) if seed % 2 else ex.dcg(4)
    pins = {0: int(chance.integers(1, 5))} if seed % 3 == 0 else {}
    policy = Policy(depth=4, exposure=tuple(weights), max_per_provider=cap, min_ndcg=0.9)
    least, ideal, places = best_by_brute_force(scores, owners, cap, weights, pins)

    def ndcgs(extra, count, **fields):
        engine = Engine(policy.overridden_by(extra), provider_fairness=fairness)
        update(engine, offer(scores, owners))
        found = []
        for step in range(count):
            own = {"candidates": offer(scores, owners)} if step % 2 else {}
            page = list(map(int, rank(engine, pinned=pins or None, **own, **fields).ranking))
            assert excess(page, owners, cap) == least and len(set(page)) == 4
            assert all(page[place - 1] == item for item, place in pins.items())
            found.append(scores[page][places] @ weights[places] / ideal)
        if not fields:
            assert account(engine).standing.ndcg == pytest.approx(np.mean(found))
            assert account(engine).standing.debt < 3
        return found

    assert ndcgs(None, 2, holdout=True) == pytest.approx([1, 1])
    assert ndcgs(Policy(min_ndcg=1), 10) == pytest.approx([1] * 10)
    assert np.mean(ndcgs(None, 200)) > 0.9 - 0.003
    assert min(ndcgs(Policy(min_page_ndcg=0.93), 100)) >= 0.93 - 1e-12


def test_a_cap_lets_all_of_a_providers_equal_items_take_turns():
    update(engine := Engine(Policy(depth=3, max_per_provider=1)), offer([1] * 6, "aaaabc"))
    delivered, third = mean_exposure(pages(engine, 400)), ex.dcg(3).sum() / 3
    expected = [third / 4] * 4 + [third] * 2
    assert [delivered[item] for item in "012345"] == pytest.approx(expected, abs=0.005)


def test_the_cap_gives_way_before_a_masked_item_is_shown_and_ends_with_the_page():
    engine, items = Engine(Policy(depth=2, max_per_provider=1)), offer([1, 0.9, 0.8, 0.1], "aaab")
    assert rank(engine, candidates=items, holdout=True, length=4).ranking == tuple("0312")
    items[3]["score"] = "-inf"
    assert rank(engine, candidates=items, holdout=True, length=4).ranking == tuple("0123")


@pytest.mark.parametrize("field", ["items", "candidates"])
def test_masked_items_that_fill_a_page_obey_the_cap(field):
    engine = Engine(Policy(depth=3, max_per_provider=2))
    items = [
        item | {"score": str(item["score"])} for item in offer([1, 0, -np.inf, -np.inf], "pppq")
    ]
    assert {rank(engine, **{field: items}).ranking[2] for _ in range(10)} == {"3"}


def test_groups_that_no_rule_asks_for_do_not_make_an_update_too_large():
    items = [{"id": k, "score": 1, "groups": [f"access list {k}" * 9]} for k in range(20)]
    limits = Limits(max_state_bytes=1500)
    assert update(Engine(limits=limits), items) == "applied"
    with pytest.raises(InvalidMessage, match="state topic"):
        update(Engine(limits=limits, rules=Rulebook(minimum_shares={"new": 0.1})), items)


@pytest.mark.parametrize("field", ["items", "candidates"])
def test_a_grid_gives_each_item_its_point(field):
    engine, delivered = Engine(Policy(depth=4, exposure=GRID)), np.zeros(12)
    for _ in range(1000):
        delivered[list(map(int, rank(engine, **{field: dict(enumerate(SCORES))}).ranking))] += GRID
    ranks = ex.measured(sorted(GRID, reverse=True), 12)
    front = ex.pareto_front(SCORES, ex.meritocratic_target(SCORES, ranks), ranks)
    assert delivered / 1000 == pytest.approx(front.at_min_ndcg(0.95), abs=0.003)


def serve_new_items(engine, count, field="candidates"):
    """The share that the last four items got, and the mean nDCG."""
    items, delivered = offer(SCORES, "abcdefghijkl"), np.zeros(12)
    for item in items[8:]:
        item["groups"] = ["new", "other"] if item["id"] % 2 else "new"
    for _ in range(count):
        delivered[list(map(int, rank(engine, **{field: items}).ranking))] += ex.dcg(4)
    return delivered[8:].sum() / delivered.sum(), ex.ndcg(delivered / count, SCORES, ex.dcg(12, 4))


@pytest.mark.parametrize("fairness", ["off", "meritocratic"])
@pytest.mark.parametrize("field", ["items", "candidates"])
def test_a_minimum_share_is_reached_if_the_floor_allows_it(fairness, field):
    found = {}
    for minimum in (0.001, 0.12, 0.5):
        rules = Rulebook(minimum_shares={"absent": 0.1, "new": minimum})
        engine = Engine(Policy(depth=4, min_ndcg=0.93), provider_fairness=fairness, rules=rules)
        found[minimum], ndcg = serve_new_items(engine, 3000, field)
        activity = engine.commit()
        assert ndcg > 0.929
        assert activity.groups["new"] / activity.exposure == pytest.approx(found[minimum])
    assert found[0.001] < 0.05 and found[0.12] == pytest.approx(0.12, abs=0.003)
    assert 0.15 < found[0.5] < 0.5


def test_later_sources_of_policy_win():
    rules = Rulebook(default=Policy(depth=5), profiles={"app": Policy(depth=3)})
    engine = Engine(Policy(depth=6), rules=rules)
    update(engine, dict(enumerate(SCORES)))
    update(engine, dict(enumerate(SCORES)), query="own", policy={"depth": 4})
    asked = [("q", None), ("own", None), ("own", {"profile": "app"})]
    asked += [("own", {"profile": "app", "depth": 2}), ("q", {"profile": "unknown"})]
    sizes = [len(rank(engine, query, policy=policy).ranking) for query, policy in asked]
    assert sizes == [5, 4, 3, 2, 5]


def test_new_rules_and_a_pause_act_at_once_and_keep_the_ledgers():
    engine = Engine(Policy(depth=4))
    update(engine, dict(enumerate(SCORES)))
    pages(engine, 50)
    engine.rules = Rulebook(paused=True)
    answer = rank(engine)
    assert (answer.status, answer.ranking, answer.sequence) == ("holdout", tuple("0123"), None)
    engine.rules = Rulebook(default=Policy(depth=2))
    answer = rank(engine)
    assert (len(answer.ranking), answer.sequence) == (2, 50)
    delivered = sum(item.delivered for item in account(engine).items)
    assert delivered == pytest.approx(50 * ex.dcg(4).sum() + ex.dcg(2).sum())


def test_an_erased_provider_is_in_no_record_and_the_totals_stay_whole():
    engine = Engine(Policy(depth=4), provider_fairness="meritocratic")
    update(engine, offer(SCORES, ["erased seller", "b", "c"] * 4))
    for _ in range(5):
        pages(engine, 10)
        engine.commit()
    before = {provider.id: provider for provider in read_providers(engine.store)}
    engine = reopened(stored(engine), Policy(depth=4), provider_fairness="meritocratic")
    assert engine.forget_provider("erased seller") and not engine.forget_provider("erased seller")
    assert not any(b"erased" in value for value in stored(engine).values())
    after = {provider.id: provider for provider in read_providers(engine.store)}
    assert after.keys() == {None, "b", "c"} and after["b"] == before["b"]
    assert after[None].delivered == before["erased seller"].delivered

    assert rank(engine).sequence == 50
    assert engine.forget_query("q") and not engine.forget_query("q")
    assert all(key.startswith(b"providers/") for key in stored(engine))


def test_a_provider_can_be_erased_a_few_queries_at_a_time():
    engine = Engine()
    for query in range(7):
        update(engine, offer([1, 0.5], ["gone", "b"]), query=query)
    update(engine, {"gone": 1}, query="it is only an item's id here")
    engine.commit()
    written = []
    while engine.forget_provider("gone", 3):
        written.append(len(engine.seal().changes))
    assert written == [3, 3, 1]
