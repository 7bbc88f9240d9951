"""The compiled lookups of packed ids, against Python's own sets and dictionaries."""

import random

import numpy as np
import pytest

from stream_ranker.engine import Candidates, Engine, Impression, Policy, choose_goal, ids
from tests.engine.support import account

# Around each size at which MessagePack changes its tag. "¥" ends in the tag of five bytes.
ODD = ["a" * size for size in (1, 31, 32, 255, 256, 65_535, 65_536)]
ODD += ["abcde", "¥abcde", "a\0b", "a\0c", "\0", "é" * 16, "🛒"]


@pytest.mark.parametrize("seed", range(5))
def test_an_index_gives_the_rows_that_a_dictionary_does(seed):
    chance, index, rows = random.Random(seed), ids.Index(), {}
    pool = ODD + [f"item {number}" for number in range(3_000)]
    for reach in range(20, len(pool), 100):
        asked = chance.sample(pool[:reach], min(chance.choice([0, 1, 15, 16, 400]), reach))
        new = [each for each in asked if each not in rows]
        found, added = index.add(ids.pack(asked), len(asked))
        expected = [rows.setdefault(each, len(rows)) for each in asked]
        assert np.frombuffer(found, np.int64).tolist() == expected
        assert ids.unpack(ids.head(len(new)) + added) == new
        assert index.count == len(rows)


@pytest.mark.parametrize("count", [0, 15, 16, 65_535, 65_536])
def test_a_head_and_its_entries_make_the_array(count):
    packed = ids.pack(["x"] * count)
    assert ids.head(count) + ids.entries(packed) == packed


def test_only_distinct_strings_within_the_limit_are_sound():
    def are_sound(listed, longest=65_536):
        return ids.are_sound(ids.pack(listed), len(listed), longest)

    assert are_sound(ODD) and are_sound([])
    assert are_sound(["é"], longest=2) and not are_sound(["é"], longest=1)
    assert not are_sound(ODD, longest=65_535)
    for wrong in [*ODD, "", 7, 2**40, -1, 0.5, None, True, b"x", ["x"], {"x": 1}]:
        assert not are_sound([*ODD, wrong]), wrong
        assert not are_sound([wrong, *ODD]), wrong


def test_odd_ids_come_back_whole_in_pages_and_ledgers():
    listed = [each for each in ODD if len(each) < 1_000]
    engine = Engine(Policy(depth="all"))
    for turn in range(3):
        candidates = {each: 1 / (1 + at) for at, each in enumerate(listed[turn:] + listed[:turn])}
        assert sorted(engine.rank(Impression("q", candidates=candidates)).ranking) == sorted(listed)
        engine.drop_plans()
    assert sorted(item.id for item in account(engine).items) == sorted(listed)


def test_stored_candidates_may_have_numpys_strings_as_ids():
    names, scores = list(np.array(["a", "b"])), np.array([0.75, 0.25]).tobytes()
    goal = choose_goal(Candidates(names, scores, None, None, None, "none"))
    assert goal.relevance.tolist() == [0.75, 0.25]
