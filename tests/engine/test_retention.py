"""What is forgotten, and when."""

import base64
import json
from pathlib import Path

import pytest

from stream_ranker.engine import Engine, Policy, Retention
from tests.engine.support import account, rank, reopened, stored, update

SCORES = {f"i{k}": 1 - k / 40 for k in range(20)}
NOW = 1_800_000_000.0


def held(*engines):
    return {query for engine in engines for query in engine.store.query_ids()}


def test_a_ledger_goes_after_its_time_unasked_and_stored_relevance_stays():
    engine, retention = Engine(Policy(depth=3)), Retention(ledger_ttl=100)
    retention.sweep([engine], NOW)
    for query in ("idle", "busy"):
        rank(engine, query, candidates=SCORES)
    rank(engine, "stored", items=SCORES)
    retention.sweep([engine], NOW + 99)
    rank(engine, "busy", candidates=SCORES)
    owed = sum(abs(item.planned - item.delivered) for item in account(engine, "idle").items)

    engine = reopened(dict(reversed(stored(engine).items())))
    retention.sweep([engine], NOW + 101, expire=False)
    assert not engine.has_changes
    retention.sweep([engine], NOW + 101)
    assert engine.has_changes and held(engine) == {"busy", "stored"}
    assert (b"ledger/idle", None) in engine.changes()
    activity = engine.commit()
    assert (activity.forgotten, activity.written_off) == (1, pytest.approx(owed))
    assert rank(engine, "idle", candidates=SCORES).sequence == 0


def test_the_longest_unasked_go_first_over_all_engines():
    engines, retention = [Engine(), Engine(), Engine()], Retention(ledger_bytes=20_000)
    for step in range(100):
        retention.sweep(engines, NOW + step)
        assert sum(engine.store.ledgers.size for engine in engines) <= 20_000
        rank(engines[step % 3], f"q{step}", candidates=SCORES)
        rank(engines[0], "busy", candidates=SCORES)
    retention.sweep(engines, NOW + 100)
    kept = len(held(*engines)) - 1
    assert kept > 10 and held(*engines) == {"busy", *(f"q{n}" for n in range(100 - kept, 100))}
    assert account(engines[0], "busy").standing.impressions == 100


def test_a_rollback_brings_a_query_back_and_it_is_forgotten_again():
    engine, retention = Engine(), Retention(ledger_ttl=10)
    for moment, query in enumerate(["old", "new"]):
        retention.sweep([engine], NOW + 8 * moment)
        rank(engine, query, candidates=SCORES)
    engine.commit()
    before = stored(engine)
    retention.sweep([engine], NOW + 11)
    engine.rollback(engine.seal())
    assert stored(engine) == before
    retention.sweep([engine], NOW + 11)
    assert held(engine) == {"new"}


def test_a_forgotten_query_returns_with_another_page():
    engine, retention, first = Engine(Policy(depth=5)), Retention(query_ttl=1), set()
    for step in range(20):
        engine = reopened(stored(engine), Policy(depth=5))
        retention.sweep([engine], NOW + 10 * step)
        answer = rank(engine, items=SCORES)
        assert answer.sequence == 0
        first.add(answer.ranking)
    assert len(first) > 5


@pytest.mark.parametrize(
    "use",
    [
        lambda engine: rank(engine),
        lambda engine: rank(engine, holdout=True),
        lambda engine: rank(engine, candidates={"x": 1}),
        lambda engine: update(engine, SCORES, version=5),
        lambda engine: update(engine, SCORES, version=4),
    ],
    ids=["impression", "holdout", "candidates", "unchanged update", "stale update"],
)
def test_stored_relevance_lives_while_it_is_used_in_any_way(use):
    engine, retention = Engine(), Retention(query_ttl=160)
    retention.sweep([engine], NOW)
    update(engine, SCORES, version=5)
    for seconds in range(0, 1000, 5):
        retention.sweep([engine], NOW + seconds)
        assert ("q" in engine) == (seconds <= 600 + 160) or 760 < seconds < 790
        if seconds % 150 == 0 and seconds <= 600:
            use(engine)
    assert engine.commit().forgotten == 1 and not held(engine)


def test_the_time_of_format_1_starts_when_it_is_first_seen():
    fixture = json.loads((Path(__file__).parent / "fixtures/state-v1.json").read_bytes())
    engine = reopened({k.encode(): base64.b64decode(v) for k, v in fixture["records"].items()})
    everything = held(engine)
    for seconds, expected in ((0, everything), (99, everything), (120, set())):
        engine = reopened(stored(engine))
        Retention(query_ttl=100).sweep([engine], NOW + seconds)
        assert held(engine) == expected


def test_a_ledger_from_before_the_first_sweep_gets_its_whole_time():
    rank(engine := Engine(), candidates=SCORES)
    for seconds, expected in ((0, {"q"}), (99, {"q"}), (101, set())):
        Retention(ledger_ttl=100).sweep([engine], NOW + seconds)
        assert held(engine) == expected


def test_a_large_excess_is_forgotten_over_several_batches():
    rank(engine := Engine(), candidates={"a": 1})
    record = stored(engine)[b"ledger/q"]
    engine, sizes = reopened({b"ledger/%d" % number: record for number in range(90_000)}), []
    for _ in range(3):
        Retention(ledger_bytes=0).sweep([engine], NOW)
        sizes.append(engine.commit().forgotten)
    assert sizes == [60_000, 30_000, 0]
