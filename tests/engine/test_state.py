"""Plans are a cache: restarts, evictions and rollbacks must not show in the rankings."""

import base64
import json
import random
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from stream_ranker import expohedron
from stream_ranker.engine import (
    Engine,
    Impression,
    InvalidMessage,
    PlanCache,
    Policy,
    StateFormatError,
    Steering,
    Store,
    decode_update,
    query_of,
    read_account,
    read_providers,
    serving,
)
from stream_ranker.engine.state.records import FORMAT
from tests.engine.support import (
    account,
    mean_exposure,
    pages,
    rank,
    remembering,
    reopened,
    stored,
    update,
)

POLICY = Policy(depth=4)
SCORES = {f"i{k}": 1 - k / 20 for k in range(12)}


def events(seed, count=600, shaped=True):
    chance = random.Random(seed)
    for _ in range(count):
        query, roll = chance.choice("aabc"), chance.random()
        items = {f"i{k}": chance.random() for k in chance.sample(range(12), chance.randrange(10))}
        if roll < 0.005:
            yield update, {"query": query, "mode": "delete"}
        elif roll < 0.07:
            mode = chance.choice(["merge", "replace"])
            yield update, {"query": query, "items": items, "mode": mode}
        elif roll < 0.08:
            yield rank, {"query": query, "items": items}
        elif roll < 0.2 and shaped:
            shapes = {"candidates": items, "exclude": ["i1"], "pinned": {"i2": 2}, "length": 6}
            yield rank, {"query": query} | dict(chance.sample(sorted(shapes.items()), 2))
        else:
            yield rank, {"query": query}


def straight_run(seed, shaped=True):
    engine = Engine(POLICY)
    return [act(engine, **event) for act, event in events(seed, shaped=shaped)], stored(engine)


# Stored relevance alone needs no memory. Requests of their own are given back the one they had.
SHAPED = pytest.mark.parametrize("shaped", [False, True], ids=["stored relevance", "requests"])


@SHAPED
@pytest.mark.parametrize("seed", range(4))
def test_a_restart_from_the_written_changes_at_any_point_changes_nothing(seed, shaped):
    chance, topic, results, steering = random.Random(seed), {}, [], Steering()
    engine = Engine(POLICY, steering=steering)
    for act, event in events(seed, shaped=shaped):
        results.append(act(engine, **event))
        if chance.random() < 0.3:
            topic.update(engine.changes())
            engine.commit()
            if chance.random() < 0.5:
                engine = reopened(topic, POLICY, steering=steering if shaped else None)
    assert (results, stored(engine)) == straight_run(seed, shaped)


@SHAPED
@pytest.mark.parametrize("seed", range(4))
def test_a_rollback_leaves_no_trace(seed, shaped):
    chance, results, steering = random.Random(seed), [], Steering()
    engine = Engine(POLICY, steering=steering)
    for act, event in events(seed, shaped=shaped):
        results.append(act(engine, **event))
        if chance.random() < 0.1:
            engine.commit()
            before = remembering(steering)
            for doomed, other in events(chance.random(), 20):
                doomed(engine, **other)
            if chance.random() < 0.5:
                engine.changes()
            engine.rollback()
            if shaped:
                remembering(before, into=steering)
            assert engine.changes() == [] and not engine.commit().served
    assert (results, stored(engine)) == straight_run(seed, shaped)


def test_a_rollback_mends_a_batch_that_failed_halfway(monkeypatch):
    engine = Engine(POLICY, provider_fairness="items")
    rank(engine, items=SCORES)
    engine.commit()
    before = stored(engine)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(serving, "serve_all", lambda *_: 1 / 0)
        engine.rank_all([Impression("q"), Impression("new", candidates=SCORES)])
    engine.rollback()
    assert stored(engine) == before and rank(engine).sequence == 1


def churning(step, query="q"):
    """A few regulars, and 30 items that are never seen again."""
    fresh = {f"B{step:06}{k:03}": round(1 - k / 40, 3) for k in range(30)}
    return {"query": query, "candidates": fresh | dict(list(SCORES.items())[step % 3 :: 3])}


@pytest.mark.parametrize("with_relevance", [False, True])
def test_a_long_ledger_is_written_as_its_changes_and_reads_as_if_whole(with_relevance):
    chance, topic, steering = random.Random(0), {}, Steering()
    engine, whole = Engine(POLICY, steering=steering), Engine(POLICY)
    whole.state_format, written = 2, {"changes": 0, "whole": 0, "input": 0}
    for step in range(400):
        if with_relevance and step % 150 == 0:
            for each in (engine, whole):
                update(each, SCORES | {f"stored {step}": 0.5})
        assert rank(engine, **churning(step)) == rank(whole, **churning(step))
        written["input"] += len(json.dumps(churning(step), separators=(",", ":")))
        if chance.random() < 0.7:
            topic.update(changes := engine.seal().changes)
            written["changes"] += sum(len(key) + len(value or b"") for key, value in changes)
            written["whole"] += sum(len(value or b"") for _, value in whole.seal().changes)
            if chance.random() < 0.2:
                engine = reopened(dict(reversed(topic.items())), POLICY, steering=steering)
                assert read_account(engine.store, "q") == read_account(whole.store, "q")
    assert 4 * written["changes"] < written["whole"] and written["changes"] < 4 * written["input"]
    assert {value[0] for value in stored(whole).values()} == {2}
    assert {query_of(key) for key in stored(engine)} == {"q"}
    assert engine.store.size > sum(map(len, stored(engine).values()))

    engine.state_format = 2
    rank(engine, **churning(0))
    assert stored(engine).keys() == stored(whole).keys()


@pytest.mark.parametrize("damage", [lambda piece: None, lambda piece: piece[:-9]])
def test_a_damaged_piece_is_refused_until_a_tombstone_clears_them_all(damage):
    engine = Engine(POLICY)
    for step in range(12):
        rank(engine, **churning(step))
        engine.commit()
    records = stored(engine)
    engine = reopened(records | {b"changes/2/q": damage(records[b"changes/2/q"])})
    with pytest.raises(InvalidMessage, match="damaged"):
        rank(engine, **churning(0))
    update(engine, mode="delete")
    assert stored(engine) == {}


def test_eviction_changes_nothing():
    engine = Engine(POLICY, cache=PlanCache(0))
    assert ([act(engine, **event) for act, event in events(0)], stored(engine)) == straight_run(0)


def test_the_cache_stays_within_its_bytes():
    cache = PlanCache(50_000)
    engines = [Engine(cache=cache), Engine(cache=cache)]
    for query in range(100):
        rank(engines[query % 2], query, items=SCORES)
        assert 0 < cache.bytes <= 50_000
    assert sum(sum(engine.commit().served.values()) for engine in engines) == 100
    for engine in engines:
        engine.drop_plans()
    assert cache.bytes == 0


def test_items_are_written_when_they_change_and_progress_once_a_commit():
    engine = Engine()
    update(engine, SCORES)
    assert [key for key, _ in engine.changes()] == [b"items/q"]
    engine.commit()
    update(engine, SCORES)
    pages(engine, 200)
    assert [key for key, _ in engine.changes()] == [b"progress/q"]


def test_the_ledger_survives_a_release_that_decomposes_differently(monkeypatch):
    engine, served = Engine(POLICY), []
    update(engine, SCORES)
    decompose = expohedron.decompose
    for vertex in ["paper", "utility"] * 40:
        monkeypatch.setattr(
            expohedron, "decompose", lambda *a, v=vertex, **k: decompose(*a, **k, vertex=v)
        )
        engine = reopened(stored(engine), POLICY)
        served += pages(engine, 23)
    ledger, exposure = account(engine), mean_exposure(served)
    assert ledger.standing.debt <= 1
    for item in ledger.items:
        assert item.delivered == pytest.approx(exposure[item.id] * len(served), abs=1e-8)


def test_a_new_worker_policy_applies_at_once_and_keeps_the_ledger():
    engine = Engine(Policy(min_ndcg=0))
    update(engine, SCORES)
    pages(engine, 50)
    before = account(engine).items[0].planned
    engine = reopened(stored(engine), Policy(min_ndcg=1, depth=2))
    assert pages(engine, 200)[-1] == ("i0", "i1")
    assert account(engine).items[0].planned == pytest.approx(before + 200)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [(b"items/q", bytes([FORMAT + 1, 0x90]), "newer release"), (b"other", b"\1", "nothing else")],
)
def test_state_of_another_format_is_refused(key, value, cause):
    with pytest.raises(StateFormatError, match=cause):
        Store().load(key, value)


@pytest.mark.parametrize("key", [b"items/q", b"progress/q"])
def test_a_damaged_record_is_refused_until_a_tombstone_clears_it(key):
    rank(engine := Engine(), items=SCORES)
    records = stored(engine)
    engine = reopened(records | {key: records[key][:-20]})
    with pytest.raises(InvalidMessage, match="damaged") as refusal:
        rank(engine)
    assert refusal.value.reason == "corrupt_state"
    engine.update(decode_update(None, b"q"))
    assert rank(engine, items=SCORES).sequence == 0


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_released_format_opens_whole(version):
    """A fixture is never regenerated: it is what that release wrote."""
    path = Path(__file__).parent / "fixtures" / f"state-v{version}.json"
    fixture = json.loads(path.read_text(encoding="utf-8"))
    engine = reopened({k.encode(): base64.b64decode(v) for k, v in fixture["records"].items()})
    assert len(engine.store) == len(fixture["accounts"]) > 0
    for expected in fixture["accounts"]:
        query = expected["query_id"]
        found = json.loads(msgspec.json.encode(read_account(engine.store, query)))
        for name in ("version", "policy"):
            assert found[name] == expected[name]
        standing = {name: found["standing"][name] for name in expected["standing"]}
        assert standing == pytest.approx(expected["standing"], abs=1e-12)
        for rows in ("items", "absent"):
            assert found[rows] == [pytest.approx(row, abs=1e-12) for row in expected.get(rows, [])]

        fields = {} if query in engine else {"candidates": SCORES}
        answers = [rank(engine, query, **fields) for _ in range(500)]
        assert answers[0].sequence == expected["standing"]["impressions"]
        assert account(engine, query).standing.debt <= 1
    assert msgspec.to_builtins(read_providers(engine.store)) == fixture.get("providers", [])


def test_the_engine_imports_without_kafka():
    code = "import sys; sys.modules['confluent_kafka'] = None; import stream_ranker.engine"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
