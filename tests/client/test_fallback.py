"""The fallback page, by examples and against a search of all pages."""

import itertools
import random
from collections import Counter

import pytest

from stream_ranker.client.fallback import fallback_page
from stream_ranker.messages.policy import Policy
from stream_ranker.messages.types import Impression, Item

SCORES = {"c": 0.3, "m": "-inf", "a": "0.9", "b": 0.5, "d": 0}


@pytest.mark.parametrize(
    ("fields", "policy", "page"),
    [
        ({}, {}, "abcdm"),
        ({}, {"score_transform": "reverse"}, "dcbam"),
        ({}, {"depth": 2}, "ab"),
        ({"length": 3}, {"depth": 2}, "abc"),
        ({"length": 1}, {"depth": 2}, "ab"),
        ({"length": 2}, {}, "abcdm"),
        ({"length": 2}, {"depth": "all"}, "abcdm"),
        ({"exclude": ["a"], "pinned": {"d": 1, "x": 3}}, {"depth": 4}, "dbxc"),
        ({"pinned": {"x": 2**70}}, {}, "abcdmx"),
    ],
)
def test_the_sorted_page(fields, policy, page):
    impression = Impression(candidates=SCORES, **fields)
    assert fallback_page(impression, Policy(**policy), by_score=True) == list(page)


def test_the_callers_order_keeps_masked_items_last():
    assert fallback_page(Impression(candidates=SCORES), Policy(), by_score=False) == [*"cabdm"]


def test_the_cap_reads_a_list_of_one_provider_or_none_as_the_workers_do():
    providers = {"a": "x", "b": ["x"], "c": [], "d": [], "e": 7, "f": ["7"], "g": [""]}
    items = [Item(item, provider=provider) for item, provider in providers.items()]
    policy = Policy(depth=5, max_per_provider=1)
    assert fallback_page(Impression(candidates=items), policy, by_score=False) == [*"acdeg"]


@pytest.mark.parametrize("seed", range(4))
def test_a_capped_page_is_the_best_of_those_that_break_the_cap_least(seed):
    def cost(chosen):
        shown = Counter(item.provider for item in (*chosen, *pinned) if item.provider)
        over = sum(max(count - cap, 0) for count in shown.values())
        return over, -round(sum(item.score for item in chosen), 9)

    rng = random.Random(seed)
    for _ in range(200):
        items = [
            Item(str(n), None, rng.random(), None, rng.choice([*"xxy", None])) for n in range(7)
        ]
        depth, cap = rng.randint(1, 7), rng.randint(1, 3)
        pinned, pins = (items[:1], {"0": rng.randint(1, depth)}) if rng.random() < 0.5 else ([], {})
        policy = Policy(depth=depth, max_per_provider=cap)
        page = fallback_page(Impression(candidates=items, pinned=pins), policy, by_score=True)
        assert len(set(page)) == depth and all(page[rank - 1] == it for it, rank in pins.items())
        choices = itertools.combinations(items[len(pinned) :], depth - len(pinned))
        assert cost([items[int(it)] for it in page if it not in pins]) == min(map(cost, choices))
