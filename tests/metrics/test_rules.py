from prometheus_client import CollectorRegistry
from pytest import approx

from stream_ranker.metrics.rules import RulesMetrics, RulesStatus


def test_a_groups_share_is_of_the_recent_exposure_since_the_rules_named_it():
    wanted, registry = {}, CollectorRegistry()
    metrics = RulesMetrics(lambda: RulesStatus(1, False, "d", wanted, False, 0.0))
    registry.register(metrics)

    def value(name, **labels):
        return registry.get_sample_value(f"stream_ranker_{name}", labels)

    metrics.note(1000.0, {}, now=0.0)
    wanted["new"] = 0.1
    assert value("group_wanted_share", group="new") == 0.1
    assert value("group_delivered_share", group="new") is None
    metrics.note(100.0, {"new": 20.0, "unnamed": 5.0}, now=0.0)
    metrics.note(50.0, {}, now=600.0)  # one half-life later
    assert value("group_delivered_share", group="new") == approx(10 / (50 + 50))
    assert (value("group_exposure_total", group="new"), value("exposure_total")) == (20, 1150)
    assert value("group_exposure_total", group="unnamed") is None
