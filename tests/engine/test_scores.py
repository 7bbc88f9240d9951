"""Scores at the edges, each with its right result."""

import math
import sys

import numpy as np
import pytest

from stream_ranker.engine import (
    Engine,
    InvalidMessage,
    Policy,
    RelevanceUpdate,
    choose_goal,
    revise,
)
from tests.engine.support import account, mean_exposure, pages, rank, reopened, stored, update

LARGEST, TINIEST = sys.float_info.max, 5e-324


def served(scores, count=600, **policy):
    engine = Engine(Policy(**policy))
    update(engine, scores)
    return pages(engine, count), account(engine).standing


def relevance(scores, transform):
    policy = Policy(score_transform=transform)
    message = RelevanceUpdate("q", dict(zip("abc", scores, strict=False)))
    return choose_goal(revise(None, message, policy), policy).relevance.tolist()


def test_one_item():
    rankings, standing = served({"a": 0.3}, depth=10)
    assert set(rankings) == {("a",)}
    assert (standing.debt, standing.ndcg) == pytest.approx((0, 1))


@pytest.mark.parametrize("score", [0, 0.4, 17, LARGEST, TINIEST])
@pytest.mark.parametrize("min_ndcg", [0, 1])
def test_equal_scores_share_exposure_at_no_cost(score, min_ndcg):
    rankings, standing = served(dict.fromkeys("abcde", score), min_ndcg=min_ndcg, depth=2)
    fifth = (1 + 1 / math.log2(3)) / 5
    assert mean_exposure(rankings) == pytest.approx(dict.fromkeys("abcde", fifth), abs=5e-3)
    assert standing.ndcg == pytest.approx(1)


def test_a_gap_of_1e_9_is_shared_unless_ndcg_must_be_1():
    scores = {"a": 0.5, "b": 0.5 + 1e-9}
    exposure = mean_exposure(served(scores)[0])
    assert exposure["a"] == pytest.approx(exposure["b"], abs=2e-3)
    assert set(served(scores, min_ndcg=1)[0]) == {("b", "a")}


def test_a_thousand_near_ties_all_get_their_turn():
    rankings, standing = served({k: 0.5 + k * 1e-12 for k in range(1000)}, 5000, depth=10)
    assert len(mean_exposure(rankings)) == 1000
    assert standing.ndcg > 1 - 1e-8 and standing.drift < 1e-3


def test_a_depth_above_the_item_count_is_the_whole_list():
    scores = {"a": 3, "b": 2.5, "c": 1}
    assert served(scores, depth=50) == served(scores)


@pytest.mark.parametrize("scale", [2.0**1021, 2.0**-1000, 2.0**-1070])
def test_the_scale_of_scores_does_not_matter(scale):
    scores = {"a": 7, "b": 6, "c": 4, "d": 0}
    rankings, standing = served({item: score * scale for item, score in scores.items()})
    assert mean_exposure(rankings) == pytest.approx(mean_exposure(served(scores)[0]), abs=5e-3)
    assert standing.ndcg == pytest.approx(served(scores)[1].ndcg, abs=1e-3)


@pytest.mark.parametrize(
    ("transform", "scores", "expected"),
    [
        ("none", [0.5, 0.25], [0.5, 0.25]),
        ("none", [20, 5, 0], [1, 0.25, 0]),
        ("none", [LARGEST, TINIEST], [1, 0]),
        ("clip", [-1, 4, 1], [0, 1, 0.25]),
        ("sigmoid", [0, math.log(3), -LARGEST], [0.5, 0.75, 0]),
        ("softmax", [-1000, -1000 + math.log(3)], [0.25, 0.75]),
        ("softmax", [LARGEST, -LARGEST], [1, 0]),
        ("minmax", [-3, -1, -2], [0, 1, 0.5]),
        ("minmax", [-LARGEST, 0, LARGEST], [0, 0.5, 1]),
        ("minmax", [0, TINIEST], [0, 1]),
        ("minmax", [-7, -7], [1, 1]),
    ],
)
def test_transforms(transform, scores, expected):
    with np.errstate(all="raise", under="ignore"):
        assert relevance(scores, transform) == pytest.approx(expected)


@pytest.mark.parametrize("transform", ["sigmoid", "softmax", "minmax"])
@pytest.mark.parametrize("scores", [(-0.2, -3.1, 1.5), (-901.0, -1200.0, -900.0)])
def test_logits_and_log_likelihoods_need_a_transform_and_keep_their_order(transform, scores):
    items = dict(zip("abc", scores, strict=True))
    with pytest.raises(InvalidMessage, match="score_transform"):
        served(items)
    assert set(served(items, score_transform=transform, min_ndcg=1)[0]) == {("c", "a", "b")}


def test_scores_stay_servable_when_the_workers_transform_is_taken_away():
    engine = Engine(Policy(score_transform="sigmoid"))
    update(engine, {"a": -1, "b": -2})
    assert pages(reopened(stored(engine)), 20) == pages(engine, 20)


def test_stored_scores_that_a_transform_refuses_keep_their_order():
    scores = {"a": 0.9, "b": 0.5, "c": 0.1}
    update(engine := Engine(), {k: {"score": v, "merit": v} for k, v in scores.items()})
    assert rank(engine, policy={"score_transform": "reverse", "min_ndcg": 1}).ranking == (*"abc",)


@pytest.mark.parametrize("exposure", ["rbp:1e-160", "1,1e-200,1e-200"])
@pytest.mark.parametrize("trade_off", [{}, {"alpha": 0.5}])
def test_pins_that_leave_next_to_no_attention_leave_a_sorted_page(exposure, trade_off):
    engine, scores = Engine(Policy(exposure=exposure, **trade_off)), {"a": 1, "b": 2, "c": 3}
    for _ in range(2):
        assert rank(engine, candidates=scores, pinned={"ad": 1}).ranking == ("ad", "c", "b", "a")
        engine = reopened(stored(engine), Policy(exposure=exposure, **trade_off))


def test_reverse_takes_lower_for_better():
    assert relevance([1, 3, 2], "reverse") == [1, 0, 0.5]
    assert relevance([-LARGEST, LARGEST], "reverse") == [1, 0]
    assert relevance([4, 4], "reverse") == [1, 1]


@pytest.mark.parametrize("transform", ["none", "sigmoid", "softmax", "minmax", "clip", "reverse"])
@pytest.mark.parametrize("mask", [-math.inf, "-inf", "-Infinity"])
def test_a_masked_score_is_irrelevant_and_leaves_the_others_alone(transform, mask):
    assert relevance([0.5, 3, mask], transform) == [*relevance([0.5, 3], transform), 0]
    assert relevance([mask, mask], transform) == [0, 0]
