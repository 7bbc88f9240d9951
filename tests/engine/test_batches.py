"""Many impressions in one call: the same pages, with their warnings and details."""

import random

import msgspec
import pytest

from stream_ranker import expohedron as ex
from stream_ranker.engine import (
    Engine,
    Impression,
    InvalidMessage,
    Item,
    Limits,
    PlanCache,
    Policy,
    RelevanceUpdate,
    Retention,
    Rulebook,
    decode_impression,
)
from tests.engine.support import account, rank, reopened, stored

RULES = Rulebook(
    default=Policy(max_per_provider=2),
    profiles={"grid": Policy(exposure=(0.5, 1, 0.7), min_page_ndcg=0.9)},
    minimum_shares={"new": 0.2},
)


def traffic(seed):
    chance = random.Random(seed)
    for number in range(600):
        items = [
            Item(k, chance.choice([chance.random()] * 9 + ["-inf"]), None, None, k % 3, group)
            for k in chance.sample(range(40), chance.choice([0, 1, 8, 8]))
            for group in [chance.choice([None, "new"])]
        ]
        fields = chance.choices(
            [
                {},
                {"items": items},
                {"candidates": items},
                {"candidates": {"refused": -1}},
                {"candidates": items, "holdout": True},
                {"pinned": {"1": 2}, "exclude": [2], "length": 6},
                {"policy": Policy(profile="grid")},
            ],
            [30, 1, 6, 1, 1, 1, 1],
        )[0]
        yield Impression(chance.choice("aabc"), str(number), **fields)


def served(seed, sizes, **options):
    engine = Engine(Policy(depth=4), limits=Limits(max_absent_items=8), **options)
    impressions, answers, details = list(traffic(seed)), [], []
    while len(answers) < len(impressions):
        batch = engine.rank_all(impressions[len(answers) :][: sizes()])
        answers += [str(each) for each in batch.rankings]
        details += [batch.details.get(at) for at in range(len(batch.rankings))]
    ledgers = {key: value for key, value in stored(engine).items() if key.startswith(b"progress")}
    return answers, ledgers, details


@pytest.mark.parametrize("rules", [Rulebook(), RULES], ids=["no rules", "rules"])
@pytest.mark.parametrize("fairness", ["off", "meritocratic", "items"])
@pytest.mark.parametrize("seed", range(2))
def test_neither_batches_nor_details_change_a_page(seed, fairness, rules):
    options, chance = {"provider_fairness": fairness, "rules": rules}, random.Random(seed)
    singly = served(seed, lambda: 1, details=True, **options)
    assert served(seed, lambda: chance.randrange(1, 200), details=True, **options) == singly
    at_once = served(seed, lambda: 600, **options)
    assert at_once == served(seed, lambda: 1, **options) and at_once[0] == singly[0]


@pytest.mark.parametrize("fairness", ["off", "meritocratic"])
@pytest.mark.parametrize("seed", range(4))
def test_anything_may_happen_between_the_impressions_of_a_batch(seed, fairness):
    def run(one_by_one):
        chance, answers = random.Random(seed), []
        cache = PlanCache(0)
        engine = Engine(Policy(depth=4), provider_fairness=fairness, cache=cache)
        neighbour = Engine(cache=cache)
        interruptions = [
            lambda: engine.update(RelevanceUpdate("a", {"1": chance.random(), "2": 0.5})),
            lambda: engine.forget_query("c"),
            lambda: engine.forget_provider("1"),
            lambda: engine.warm("abc"),
            lambda: Retention().sweep([engine], 0.0),
            lambda: neighbour.rank(Impression("n", items={"x": chance.random(), "y": 1})),
            engine.seal,
        ]
        for impression in traffic(seed):
            (engine.admit_late if chance.random() < 0.1 else engine.admit)(impression)
            if one_by_one:
                answers += engine.answers().rankings
            if chance.random() < 0.1:
                chance.choice(interruptions)()
        answers += engine.answers().rankings
        return list(map(str, answers)), [account(engine, query) for query in "abc"]

    assert run(one_by_one=False) == run(one_by_one=True)


def test_an_iterator_that_fails_leaves_no_answer_behind():
    engine = Engine()
    with pytest.raises(InvalidMessage):
        engine.rank_all(map(decode_impression, [b'{"query_id": "a"}', b"not JSON"]))
    assert [each.query_id for each in engine.rank_all([Impression("b")]).rankings] == ["b"]


def test_large_new_ledgers_count_as_unwritten_at_their_size():
    engine = Engine()
    candidates = {f"item {number}": 1 / (1 + number) for number in range(500)}
    engine.rank_all([Impression(str(number), candidates=candidates) for number in range(10)])
    expected = engine.unwritten_bytes
    assert expected == pytest.approx(sum(len(value) for _, value in engine.changes()), rel=0.05)


def test_candidates_that_are_too_large_leave_a_full_provider_ledger_alone():
    def offered(count):
        return [Item(f"{number:0100}", 1, provider=number) for number in range(count)]

    first = Engine(provider_fairness="meritocratic")
    first.rank(Impression("q", candidates=offered(9)))
    limits = Limits(max_providers=4, max_state_bytes=2_000)
    engine = reopened(stored(first), limits=limits, provider_fairness="meritocratic")
    with pytest.raises(InvalidMessage, match="state would take"):
        engine.rank(Impression("other", candidates=offered(50)))
    assert engine.changes() == []


def test_a_rollback_drops_the_answers_that_wait():
    engine = Engine()
    engine.admit(Impression("q", candidates={"a": 1}))
    engine.rollback()
    assert engine.answers().rankings == []
    assert engine.rank(Impression("q", candidates={"a": 1})).sequence == 0


def test_details_describe_the_page_that_was_served():
    engine = Engine(Policy(depth=4), provider_fairness="meritocratic", rules=RULES, details=True)
    answers, reasons = engine.rank_all(list(traffic(0))), set()
    for at, ranking in enumerate(answers.rankings):
        if isinstance(ranking, InvalidMessage) or ranking.status == "unknown_query":
            assert at not in answers.details
            continue
        details = msgspec.json.decode(msgspec.json.encode(answers.details[at]))
        shown = [details["ids"][item] if item >= 0 else "1" for item in details["page"]]
        assert tuple(shown) == ranking.ranking[:4] and len(details["exposure"]) == len(shown)
        assert ("shares" in details) == (ranking.status == "ranked")
        places = zip(details["page"], details["sorted_page"], details["moved_by"], strict=True)
        for item, plain, reason in places:
            assert (item == plain) == (reason in ("", "cap", "pin"))
            reasons.add(reason)
    assert reasons == {"", "pin", "cap", "minimum_share", "provider", "fairness"}


def test_details_give_each_items_share_and_debt_before_the_page():
    engine = Engine(Policy(depth=1), details=True)
    request = Impression("q", candidates={"a": 4, "b": 4, "masked": "-inf"})
    first, second = engine.rank_all([request, request]).details.values()
    assert (first.page, first.shares, first.owed, first.moved_by) == ([0], [0.5], [0], [""])
    assert (second.page, second.owed, second.moved_by) == ([1], [0.5], ["fairness"])
    assert (second.scores, second.relevance, second.masked) == ([4], [1, 1, 0], [2])
    assert second.exposure == ex.dcg(1).tolist()


@pytest.mark.parametrize("field", ["items", "candidates"])
@pytest.mark.parametrize(
    ("items", "policy", "reason", "text"),
    [
        ([Item("a", 1), Item("b", 1)], Policy(max_per_provider=1), "no_provider", "--field"),
        ([Item("a", 1)], Policy(profile="tv"), "unknown_profile", "'tv'"),
        ([Item("a", 14), Item("ad", 1.7e38), Item("b", 0.3)], None, "far_score", "'ad'.*pinned"),
    ],
)
def test_a_warning_comes_with_every_page_or_refuses_it_if_strict(
    field, items, policy, reason, text
):
    first = Impression("q", "1", policy=policy, **{field: items})
    again = Impression("q", "2") if field == "items" else first
    answers = Engine().rank_all([first, again, again])
    assert [ranking.status for ranking in answers.rankings] == ["ranked"] * 3
    assert [notice.reason for [notice] in answers.notices.values()] == [reason] * 3
    with pytest.raises(InvalidMessage, match=text):
        (strict := Engine(strict=True)).rank(first)
    assert strict.changes() == []


@pytest.mark.parametrize(
    ("scores", "warned"),
    [([1.7e38, 1.7e38, 2, 1], True), ([3e9, 2e9, 1e9], False), ([0.9, 1e-9, 1e-12], False)],
)
def test_only_a_far_off_score_warns_of_an_update(scores, warned):
    (engine := Engine()).update(RelevanceUpdate("q", dict(enumerate(scores))))
    assert len(engine.take_notices()) == warned and engine.take_notices() == []


def test_a_list_of_one_provider_is_that_provider_and_a_longer_one_is_named():
    engine = Engine(provider_fairness="meritocratic")
    rank(engine, candidates=[{"id": "a", "score": 1, "provider": ["birch"]}])
    assert engine.commit().providers[0].ids == ["birch"]
    shared = [{"id": "a", "score": 1, "provider": ["acme", "birch"]}]
    with pytest.raises(InvalidMessage, match="provider of item 'a' is a list of 2"):
        rank(engine, candidates=shared)
    assert rank(Engine(), candidates=shared).ranking == ("a",)
