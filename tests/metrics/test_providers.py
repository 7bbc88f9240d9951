"""The provider series, against sums that are kept apart."""

import numpy as np
import pytest

from stream_ranker.engine import ProviderActivity
from stream_ranker.metrics import providers
from stream_ranker.metrics.providers import HOLD_SECONDS, NAMED, REST, ProviderWatch


def book(watch, now, ids, target, delivered):
    watch.note(ProviderActivity(list(ids), np.array(target, float), np.array(delivered, float)))
    watch.sweep(now)
    return scrape(watch)


def scrape(watch):
    return {
        family.name: {sample.labels.get("provider"): sample.value for sample in family.samples}
        for family in watch.collect()
    }


def test_there_is_no_series_until_a_provider_is_booked():
    watch = ProviderWatch("")
    watch.sweep(10)
    assert not any(scrape(watch).values())


def test_a_few_providers_are_all_named_and_none_is_taken_for_the_rest():
    watch, ids = ProviderWatch(""), ["other", "(rest)", 'a"\n', ""]
    book(watch, 10, ids, [1, 2, 3, 4], [2, 1, 3, 4])
    series = book(watch, 11, ids[:2], [1, 1], [2, 0])
    assert series["provider_target_exposure"] == dict(zip(ids, [2, 3, 3, 4], strict=True))
    assert series["provider_delivered_exposure"] == dict(zip(ids, [4, 1, 3, 4], strict=True))


def test_the_gauges_see_what_cancels_within_the_rest():
    ids = [f"p{number}" for number in range(100_000)]
    target, delivered = np.ones(len(ids)), np.tile([0.5, 1.5], len(ids) // 2)
    target[[7, 8]], delivered[[7, 8]] = (900, 5), (904, 1)
    series = book(ProviderWatch(""), 10, ids, target, delivered)
    assert {"p7", "p8"} < series["provider_target_exposure"].keys()
    rest = [series[f"provider_{side}_exposure"][REST] for side in ("target", "delivered")]
    assert rest[0] == pytest.approx(rest[1], rel=0.001)
    missed = np.abs(target - delivered).sum() / 2
    assert series["provider_shortfall"][None] == pytest.approx(missed)
    assert series["provider_misallocation"][None] == pytest.approx(missed / target.sum())


def test_series_stay_few_and_only_grow_while_traffic_shifts(monkeypatch):
    monkeypatch.setattr(providers, "TRACKED", 400)
    watch, random, before = ProviderWatch(""), np.random.default_rng(0), {}
    for step in range(1, 60):
        ids = [f"p{number}" for number in range(40 * step, 40 * step + 100)]
        target = random.random(100)
        delivered = np.append(target[50:], target[:50]) * (np.arange(100) % 2)
        delivered *= target.sum() / delivered.sum()
        scraped = book(watch, step * HOLD_SECONDS / 3, ids, target, delivered)
        series = scraped["provider_delivered_exposure"]
        growth = [total - before.get(name, 0) for name, total in series.items()]
        assert len(series) <= NAMED + 1 and min(growth) >= 0
        assert sum(growth) == pytest.approx(delivered.sum())
        assert scraped["provider_misallocation"][None] > 0.4  # half of them get nothing
        before = series
    assert any(int(name[1:]) > 2000 for name in before if name), "names never gave way"
    assert len(watch._ids) <= 500


def test_a_forgotten_provider_loses_its_series_and_its_shortfall_stays():
    watch = ProviderWatch("")
    watch.note(ProviderActivity(["gone", "kept"], np.array([3.0, 1.0]), np.array([1.0, 3.0])))
    watch.sweep(10.0)
    watch.forget("gone")
    watch.sweep(11.0)
    samples = [sample for family in watch.collect() for sample in family.samples]
    assert {sample.labels.get("provider") for sample in samples} == {"kept", "", None}
    shortfall = next(s.value for s in samples if s.name == "provider_shortfall")
    assert 1.9 < shortfall <= 2
