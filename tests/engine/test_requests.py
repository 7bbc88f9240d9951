"""The fields that shape one answer, against books kept from the rankings alone."""

import json
from collections import Counter

import numpy as np
import pytest

from stream_ranker import expohedron as ex
from stream_ranker.engine import (
    Engine,
    Impression,
    InvalidMessage,
    Item,
    Limits,
    Policy,
    Ranking,
    decode_impression,
)
from tests.engine.support import account, mean_exposure, pages, rank, reopened, stored, update

SCORES = {f"i{k:02}": 1 - k / 40 for k in range(20)}
SORTED = tuple(SCORES)


@pytest.fixture
def engine():
    engine = Engine(Policy(depth=5))
    update(engine, SCORES, version=3)
    return engine


def owed_by(scores, ranking, depth, pinned=()):
    """Each item's point less its exposure, and the page's exposure, from the library alone."""
    scores = {item: score for item, score in scores.items() if item not in pinned}
    ranks = ex.dcg(len(scores) + len(pinned), depth)
    exposure = np.delete(ranks, [ranking.index(item) for item in pinned])
    relevance = list(scores.values())
    target = ex.meritocratic_target(relevance, exposure)
    point = ex.pareto_front(relevance, target, exposure).at_min_ndcg(0.95)
    owed = dict(zip(scores, point, strict=True))
    for item, weight in zip(ranking, ranks, strict=False):
        if item not in pinned:
            owed[item] -= weight
    return owed, exposure.sum()


@pytest.mark.parametrize("way", ["candidates", "exclude", "updates", "all three"])
def test_debt_stays_bounded_with_a_fifth_missing_and_the_ledger_says_how_much(way):
    random, owed, sizes = np.random.default_rng(1), Counter(), []
    engine = Engine(Policy(depth=10))
    for sequence in range(1500):
        present = {item: score for item, score in SCORES.items() if random.random() > 0.2}
        fields = {"policy": {"depth": (depth := int(random.choice([4, 10])))}}
        if random.random() < 0.3:
            fields["pinned"] = {str(random.choice(["ad", "i03"])): int(random.integers(1, 5))}
        pinned = fields.get("pinned", {})
        chosen = random.choice(["candidates", "exclude", "updates"]) if " " in way else way
        if chosen == "candidates":
            fields["candidates"] = present
        elif chosen == "exclude":
            update(engine, SCORES)
            fields["exclude"] = [item for item in SCORES if item not in present | pinned]
        else:
            update(engine, present)
        answer = rank(engine, **fields)
        assert answer.sequence == sequence and len(set(answer.ranking)) == min(
            depth, len(present | pinned)
        )
        gaps, size = owed_by(present, answer.ranking, depth, pinned)
        owed.update(gaps)
        sizes.append(size)

    found = account(engine)
    rows = {item.id: item.planned - item.delivered for item in found.items + found.absent}
    assert rows == pytest.approx(dict(owed), abs=1e-6)
    debt = np.linalg.norm(list(owed.values())) / np.mean(sizes)
    assert found.standing.debt == pytest.approx(debt) and debt < 0.5


@pytest.mark.parametrize("times", [1, 2, 3, 10])
@pytest.mark.parametrize("field", ["candidates", "items"])
def test_rare_queries_are_fair_together(field, times):
    engine, relevance, exposure = Engine(Policy(depth=5)), list(SCORES.values()), ex.dcg(20, 5)
    served = [rank(engine, step // times, **{field: SCORES}).ranking for step in range(900)]
    delivered = [mean_exposure(served)[item] for item in SCORES]
    target = ex.meritocratic_target(relevance, exposure)
    point = ex.pareto_front(relevance, target, exposure).at_min_ndcg(0.95)
    assert ex.unfairness(delivered, target, exposure) < 1.1 * ex.unfairness(point, target, exposure)
    assert ex.ndcg(delivered, relevance, exposure) == pytest.approx(0.95, abs=0.005)


def test_pages_of_mixed_shapes_do_not_set_the_floor_against_the_debts():
    random, engine = np.random.default_rng(0), Engine()
    scores, asked = random.random(40).tolist(), []
    for phone, advertised in (random.random((20_000, 2)) < 0.3).tolist():
        offered = {item: scores[item] for item in random.permutation(40)[:32].tolist()}
        policy, pinned = Policy(depth=4 if phone else 10), {"ad": 1} if advertised else None
        asked.append(Impression("q", candidates=offered, policy=policy, pinned=pinned))
    engine.rank_all(asked)
    standing = account(engine).standing
    assert standing.debt < 0.6 and standing.ndcg > 0.949


def test_no_ndcg_is_spent_on_items_that_are_seen_only_once():
    engine = Engine(Policy(depth=5))
    for step in range(50):
        fresh = {f"{item}/{step}": score for item, score in SCORES.items()}
        assert rank(engine, candidates=fresh).ranking == tuple(fresh)[:5]


@pytest.mark.parametrize("fairness", ["off", "items"])
@pytest.mark.parametrize("plain", [False, True], ids=["candidates", "stored relevance"])
def test_each_floor_holds_for_the_requests_that_ask_for_it(fairness, plain):
    random, weights = np.random.default_rng(0), ex.dcg(10)
    engine = Engine(Policy(depth=10, min_ndcg=0.99), provider_fairness=fairness)
    base, ndcg = random.random(40) ** 3, {0.99: [], 0.8: []}
    for floor in random.choice([0.99, 0.8], 1500).tolist():
        scores = np.abs(base + random.normal(0, 0.01, 40))
        fields = {"candidates": dict(enumerate(scores)), "policy": {"min_ndcg": floor}}
        if plain and floor == 0.99:
            fields = {"items": fields["candidates"]}
        page = list(map(int, rank(engine, **fields).ranking))
        ndcg[floor].append(scores[page] @ weights / (np.sort(scores)[:-11:-1] @ weights))
    assert np.mean(ndcg[0.99]) == pytest.approx(0.99, abs=0.003) and np.mean(ndcg[0.8]) > 0.797


@pytest.mark.parametrize("fairness", ["off", "demographic", "items"])
@pytest.mark.parametrize("field", ["candidates", "items"])
def test_a_masked_item_never_takes_the_place_of_another_whatever_it_is_owed(fairness, field):
    random = np.random.default_rng(0)
    engine = Engine(Policy(depth=5, min_ndcg=0, fairness="demographic"), provider_fairness=fairness)
    for _ in range(60):
        scores = random.choice([0, 0.5, 1, -np.inf], 8, p=[0.2, 0.2, 0.2, 0.4])
        items = [
            {"id": k, "score": str(score), "provider": k % 3} for k, score in enumerate(scores)
        ]
        for _ in range(random.choice([1, 30])):
            masked = [scores[int(item)] < 0 for item in rank(engine, **{field: items}).ranking]
            assert masked == sorted(scores < 0)[:5]


def test_a_merge_of_a_policy_alone_holds_for_a_query_that_lives_on_candidates():
    engine = Engine(Policy(depth=5))
    rank(engine, candidates=SCORES)
    assert update(engine, mode="merge", policy={"depth": 2}) == "applied"
    assert update(engine, mode="merge", policy={"min_ndcg": 1}) == "applied"
    engine = reopened(stored(engine), Policy(depth=5))
    assert rank(engine, candidates=SCORES) == Ranking("", "q", "ranked", SORTED[:2], 1, None)
    assert "q" not in engine and rank(engine).status == "unknown_query"
    update(engine, SCORES, mode="merge")
    assert "q" in engine and rank(engine).ranking == SORTED[:2]


def test_pages_stay_even_when_every_impression_has_fresh_scores():
    random, engine, ndcg = np.random.default_rng(0), Engine(Policy(depth=10)), []
    base, weights = random.random(40), ex.dcg(10)
    for _ in range(1000):
        scores = np.abs(base + random.normal(0, 0.02, 40))
        page = rank(engine, candidates=dict(enumerate(scores))).ranking
        ndcg.append(scores[list(map(int, page))] @ weights / (np.sort(scores)[:-11:-1] @ weights))
    assert np.quantile(ndcg, 0.01) > 0.93 and np.mean(ndcg) > 0.949


def test_a_request_changes_nothing_that_is_stored(engine):
    before = stored(engine)[b"items/q"]
    assert len(rank(engine, exclude=list(SORTED[2:])).ranking) == 2
    assert len(rank(engine, policy={"depth": 1}).ranking) == 1
    assert rank(engine, candidates={"x": 1}) == Ranking("", "q", "ranked", ("x",), 2, None)
    answer = rank(engine)
    assert (len(answer.ranking), answer.sequence, answer.relevance_version) == (5, 3, 3)
    assert stored(engine)[b"items/q"] == before


def test_candidates_leave_the_query_unknown_and_their_ledger_to_later_relevance():
    engine = Engine()
    rank(engine, candidates=SCORES)
    assert rank(engine).status == "unknown_query"
    assert update(engine, mode="merge", remove=["i00"]) == "unchanged"
    before = {item.id: item.delivered for item in account(engine).items}
    update(engine, {"i00": 1, "new": 0.5})
    assert stored(engine).keys() == {b"items/q", b"progress/q"}
    found = account(engine)
    assert {item.id: item.delivered for item in found.items + found.absent} == before | {"new": 0}
    assert rank(engine).sequence == 1


def test_policies_layer_from_the_worker_to_the_query_to_the_request():
    engine = Engine(Policy(depth=5))
    update(engine, {"a": 1}, policy={"min_ndcg": 1, "depth": 3})
    assert rank(engine, candidates=SCORES).ranking == SORTED[:3]
    assert rank(engine, candidates=SCORES, policy={"depth": 2}).ranking == SORTED[:2]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"pinned": {"ad": 2}}, ("i00", "ad", "i01", "i02", "i03")),
        ({"pinned": {"i00": 5, "i19": 1}}, ("i19", "i01", "i02", "i03", "i00")),
        ({"pinned": {"ad": 7}, "length": 8}, (*SORTED[:6], "ad", "i06")),
        ({"pinned": {"x": 4, "y": 5}, "candidates": {"a": 1}}, ("a", "x", "y")),
        ({"pinned": {"x": 1}, "policy": {"depth": 1}, "length": 3}, ("x", "i00", "i01")),
        ({"pinned": {"x": 3}, "candidates": []}, ("x",)),
        ({"exclude": ["i00", "nobody", 7]}, SORTED[1:6]),
        ({"exclude": SORTED}, ()),
        ({"length": 2}, SORTED[:5]),
        ({"length": 100}, SORTED),
        ({"candidates": {"a": "-inf", "b": 0.1}}, ("b", "a")),
    ],
    ids=str,
)
@pytest.mark.parametrize("holdout", [False, True])
@pytest.mark.parametrize("providers", ["off", "demographic"])
def test_the_shape_of_an_answer(fields, expected, holdout, providers):
    engine = Engine(Policy(depth=5, min_ndcg=1), provider_fairness=providers)
    update(engine, {item: {"score": score, "provider": item[-1]} for item, score in SCORES.items()})
    assert rank(engine, holdout=holdout, **fields).ranking == expected


def test_pins_and_the_ids_after_the_page_are_booked_nothing(engine):
    for _ in range(30):
        answer = rank(engine, pinned={"i00": 1, "ad": 3}, length=21).ranking
        assert answer[0] == "i00" and answer[2] == "ad" and list(answer[5:]) == sorted(answer[5:])
    found = account(engine)
    assert (found.items[0].target, found.items[0].delivered, found.absent) == (0, 0, [])
    for column in ("target", "planned", "delivered"):
        total = sum(getattr(item, column) for item in found.items)
        assert total == pytest.approx(30 * ex.dcg(5)[[1, 3, 4]].sum())


def test_a_holdout_and_an_expired_impression_book_nothing(engine):
    pages(engine, 3)
    before = stored(engine)
    assert rank(engine, holdout=True) == Ranking("", "q", "holdout", SORTED[:5], None, 3)
    assert rank(engine, "new", holdout=True, candidates={"b": 1, "a": 1}).ranking == ("b", "a")
    assert engine.expire(Impression("q", 1)) == Ranking("1", "q", "expired", (), None, None)
    assert stored(engine) == before
    engine.expire(Impression("q", items={"z": 1}))
    assert rank(engine) == Ranking("", "q", "ranked", ("z",), 3, 3)


def test_mode_and_remove_mean_what_they_mean_on_an_update(engine):
    rank(engine, items={"new": 1}, mode="merge", remove=list(SORTED[1:]))
    assert sorted(rank(engine).ranking) == ["i00", "new"]
    assert rank(engine, mode="merge", remove=["new"]).ranking == ("i00",)
    assert rank(engine, mode="mobile").ranking == ("i00",)
    assert rank(engine, items=[], mode="delete").status == "unknown_query"


@pytest.mark.parametrize(
    ("fields", "reason", "cause"),
    [
        ('"candidates": {"a": 1}, "items": {"a": 1}', "invalid_field", "candidates and items"),
        ('"candidates": {"a": 1, "a": 2}', "duplicate_id", "'a' is repeated"),
        ('"candidates": {"a": 1, "\\u0061": {"score": 2}}', "duplicate_id", "'a' is repeated"),
        ('"candidates": [{"id": 7, "score": 1}, {"id": "7", "score": 1}]', "duplicate_id", "'7'"),
        ('"candidates": {"a": -1}', "invalid_score", "'a' has the negative score"),
        ('"candidates": {"a": true}', "invalid_score", "'a'"),
        ('"candidates": {"": 1}', "invalid_field", "id is missing"),
        (f'"candidates": {json.dumps(dict.fromkeys(range(31), 1))}', "limit_exceeded", "31 cand"),
        (f'"exclude": {list(range(31))}', "limit_exceeded", "31 ids in exclude"),
        ('"pinned": {"a": 1}, "exclude": ["a"]', "invalid_field", "both pinned and exclude"),
        ('"pinned": {"a": 2, "b": 2}', "invalid_field", "'a' and 'b' at rank 2"),
        ('"pinned": {"a": 1, "a": 2}', "duplicate_id", "pinned names 'a' twice"),
        ('"pinned": {"a": 0}', "invalid_field", "'a' in pinned must be a whole number from 1"),
        ('"pinned": {"a": 6}, "items": {"z": 1}', "invalid_field", "ends at rank 5"),
        (f'"pinned": {{"{"x" * 2000}": 1}}', "limit_exceeded", "an id in pinned"),
        ('"length": 0', "invalid_field", "length"),
        ('"length": 31', "limit_exceeded", "length exceeds max_items"),
        ('"remove": ["i00"]', "invalid_field", "merge"),
        ('"remove": ["i00"], "mode": "delete"', "invalid_field", "merge"),
        ('"deadline_ms": -1', "invalid_field", "deadline_ms"),
    ],
    ids=lambda value: value[:40],
)
def test_a_contradictory_or_oversized_field_is_named_and_changes_nothing(fields, reason, cause):
    engine = Engine(Policy(depth=5), limits=(limits := Limits(max_items=30)))
    rank(engine, items=SCORES)
    before = stored(engine)
    with pytest.raises(InvalidMessage, match=cause) as refusal:
        engine.rank(decode_impression(b"{%b}" % fields.encode(), b"q", limits))
    assert refusal.value.reason == reason and stored(engine) == before


def test_a_request_built_in_python_may_use_any_collection(engine):
    candidates = [Item(np.int64(k), np.float32(1 - k / 4)) for k in range(4)]
    request = Impression("q", candidates=candidates, exclude={0}, pinned={9: np.int64(1)})
    assert sorted(engine.rank(request).ranking) == ["1", "2", "3", "9"]
    with pytest.raises(InvalidMessage, match="exclude must be a list"):
        engine.rank(Impression("q", exclude="i00"))


@pytest.mark.parametrize("field", ["items", "candidates"])
def test_numpy_strings_become_plain_ones(field):
    names, engine = np.array(["a", "b"]), Engine(provider_fairness="meritocratic")
    items = [Item(name, 0.5, provider=name) for name in names]
    answer = engine.rank(Impression("q", pinned={np.str_("ad"): 1}, **{field: items}))
    assert set(map(type, answer.ranking)) == {str}
    assert {item.id for item in account(reopened(stored(engine))).items} == {"a", "b"}


@pytest.mark.parametrize("limits", [Limits(max_absent_items=40), Limits(max_state_bytes=2500)])
def test_a_ledger_is_bounded_and_what_it_drops_is_counted(limits):
    engine, owed, dropped, counted = Engine(Policy(depth=5), limits=limits), Counter(), 0.0, 0.0
    for step in range(200):
        scores = {"regular": 0.9} | {f"{step // 2}/{k}": 1 - k / 20 for k in range(9)}
        owed.update(owed_by(scores, rank(engine, candidates=scores).ranking, 5)[0])
        assert len(stored(engine)[b"ledger/q"]) < 2500
        counted += engine.commit().written_off
        kept = {item.id for item in account(engine).items}
        assert scores.keys() <= kept
        dropped += sum(abs(owed.pop(item)) for item in owed.keys() - kept)
    assert counted == pytest.approx(dropped) == account(engine).standing.written_off
    assert dropped > 50 and abs(owed["regular"]) < 1


def test_dropped_rows_still_count_as_unfairness():
    standings = []
    for most in (20, 10_000):
        engine = Engine(Policy(depth=2, min_ndcg=1), limits=Limits(max_absent_items=most))
        for step in range(100):
            rank(engine, candidates={f"{step}/{k}": 1 - k / 20 for k in range(9)})
        standings.append(account(engine).standing)
    assert standings[0].unfairness == pytest.approx(standings[1].unfairness)
    assert standings[0].planned_unfairness == pytest.approx(standings[1].planned_unfairness)


def test_a_request_whose_own_rows_cannot_be_stored_is_refused():
    engine = Engine(limits=Limits(max_state_bytes=500))
    with pytest.raises(InvalidMessage, match="state topic"):
        rank(engine, candidates=SCORES)
    assert engine.changes() == []


def test_gain_kept_compares_the_pages_with_sorting_and_a_shuffle(engine):
    relevance, exposure = list(SCORES.values()), ex.dcg(20, 5)
    delivered = mean_exposure([*pages(engine, 50), rank(engine, length=5).ranking])
    ndcg = ex.ndcg([delivered[item] for item in SCORES], relevance, exposure)
    shuffle = ex.ndcg(ex.demographic_target(exposure), relevance, exposure)
    standing = account(reopened(stored(engine))).standing
    assert standing.shuffle_ndcg == pytest.approx(shuffle)
    assert standing.gain_kept == pytest.approx((ndcg - shuffle) / (1 - shuffle))
    rank(engine, "ties", candidates=dict.fromkeys("abcdefg", 0.3))
    assert account(engine, "ties").standing.gain_kept is None
