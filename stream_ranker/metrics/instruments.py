"""Every metric, defined once. No label set and no scrape grows with the number of queries."""

import collections
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stream_ranker import __version__
from stream_ranker.engine import Activity, Reason, Standing
from stream_ranker.messages import Concern

from .bulk import BulkHistogram
from .providers import ProviderWatch

PREFIX = "stream_ranker_"

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_DRIFT = (1e-7, 1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1)
_DEBT = (0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 25, 100, 1000)
_UNFAIRNESS = (0.0001, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1)
_GAIN_KEPT = (0, 0.1, 0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1)
_NDCG = (0.5, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.999, 1)


@dataclass(slots=True)
class Tally:
    """One transaction's work. It reaches the counters only if the transaction commits."""

    timestamps: list[int] = field(default_factory=list)  # of the impressions answered, in ms
    # Those of them with another status than `ranked`.
    unranked: collections.Counter[str] = field(default_factory=collections.Counter)
    invalid: int = 0  # refused impressions that asked for a reply
    rerouted: int = 0
    dead_letters: collections.Counter[str] = field(default_factory=collections.Counter)
    warnings: collections.Counter[str] = field(default_factory=collections.Counter)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """What holds right now. Gauges are read from it at each scrape, so none can go stale."""

    ready: bool = False
    stalled: bool = False
    overloaded: bool = False
    queries: int = 0
    assigned: int = 0
    restoring: int = 0
    plan_cache_bytes: int = 0
    state_bytes: int = 0
    state_format: int = 0
    lag: Mapping[tuple[str, int], int] = field(default_factory=dict)
    watched: Mapping[str, Standing] = field(default_factory=dict)


class Metrics(Collector):
    def __init__(self, input_topics: Iterable[str]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.snapshot: Callable[[], Snapshot] = Snapshot
        counter, histogram = self._counter, self._histogram

        self.impressions = counter(
            "impressions",
            "Impressions answered.",
            status=("ranked", "unknown_query", "holdout", "expired", "invalid"),
        )
        self.replies = counter(
            "replies",
            "Replies that impressions asked for.",
            result=("sent", "not_allowed", "dropped", "failed"),
        )
        self.updates = counter(
            "relevance_updates",
            "Relevance updates, also those inside impressions.",
            result=("applied", "unchanged", "stale", "deleted"),
        )
        self.dead_letters = counter("dead_letters", "Records refused.", reason=Reason)
        self.warnings = counter("warnings", "Messages taken with a warning.", reason=Concern)
        self.throttled_seconds = counter(
            "throttled_seconds", "Delay that brokers imposed on this worker's writes, for a quota."
        )
        self.rerouted = counter("rerouted", "Records forwarded to their query's partition.")
        self.transactions = counter(
            "transactions", "Kafka transactions.", result=("committed", "aborted")
        )
        self.expired_offsets = counter(
            "expired_offsets",
            "Times that unread input, or the group's offsets, had been deleted.",
            topic=input_topics,
        )
        self.registry_requests = counter(
            "schema_registry_requests",
            "Times that the schema registry was asked for a schema or a list of them.",
            result=("ok", "not_found", "failed"),
        )
        self.registry_waiting = Gauge(
            PREFIX + "schema_registry_waiting",
            "1 while work waits for a schema registry that fails or is slow.",
            registry=self.registry,
        )
        self.restored_records = counter("restored_records", "Records read from the state topic.")
        self.written_off = counter(
            "exposure_written_off", "Exposure owed or overpaid that was dropped from the ledgers."
        )
        self.forgotten = counter("queries_forgotten", "Queries dropped for age or for room.")
        self.providers = ProviderWatch(PREFIX)

        served = "of recently served queries."
        self.drift = histogram("exposure_drift", f"Debt per impression {served}", _DRIFT)
        self.debt = histogram("exposure_debt", f"Exposure owed, in pages, {served}", _DEBT)
        self.unfairness = histogram(
            "unfairness", f"Distance from target to delivered exposure {served}", _UNFAIRNESS
        )
        self.planned_unfairness = histogram(
            "planned_unfairness", f"Distance from target to planned exposure {served}", _UNFAIRNESS
        )
        self.ndcg = histogram("ndcg", f"Mean delivered nDCG {served}", _NDCG)
        self.gain_kept = histogram(
            "gain_kept", f"Share kept of sorting's gain over a shuffle, {served}", _GAIN_KEPT
        )

        self.plan_seconds = histogram(
            "plan_seconds", "Time to plan one query.", (0.0001, 0.00025, 0.0005, *_SECONDS)
        )
        self.commit_seconds = histogram("commit_seconds", "Time to commit a transaction.", _SECONDS)
        self.reply_seconds = histogram(
            "reply_latency_seconds",
            "Time from an impression's timestamp until the broker has its reply.",
            (*_SECONDS, 30, 60, 300),
        )
        self.restore_seconds = histogram(
            "restore_seconds",
            "Time to restore a partition.",
            (*_SECONDS[5:], 30, 60, 120, 300, 900),
        )
        self._latency = BulkHistogram(
            PREFIX + "latency_seconds",
            "Time from an impression's timestamp to the commit of its ranking.",
            (*_SECONDS, 30, 60, 300),
        )
        build = {"version": __version__, "python": platform.python_version()}
        info = Gauge(PREFIX + "build_info", "Always 1.", build, registry=self.registry)
        info.labels(**build).set(1)
        self.registry.register(self._latency)
        self.registry.register(self.providers)
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def count(self, tally: Tally, now: float) -> None:
        """Count a committed transaction. `now` is in seconds since the epoch."""
        self.transactions.labels("committed").inc()
        if tally.timestamps:
            self.impressions.labels("ranked").inc(len(tally.timestamps) - tally.unranked.total())
            stamps = np.fromiter(tally.timestamps, np.int64, len(tally.timestamps))
            self._latency.observe_all(np.maximum(now - stamps[stamps > 0] / 1000, 0.0))
        for status, count in tally.unranked.items():
            self.impressions.labels(status).inc(count)
        if tally.invalid:
            self.impressions.labels("invalid").inc(tally.invalid)
        self.rerouted.inc(tally.rerouted)
        for reason, count in tally.dead_letters.items():
            self.dead_letters.labels(reason).inc(count)
        for reason, count in tally.warnings.items():
            self.warnings.labels(reason).inc(count)

    def count_activity(self, activity: Activity) -> None:
        """Count what one engine has committed."""
        for result, count in activity.updates.items():
            self.updates.labels(result).inc(count)
        self.written_off.inc(activity.written_off)
        self.forgotten.inc(activity.forgotten)
        for booked in activity.providers:
            self.providers.note(booked)

    def observe(self, standing: Standing) -> None:
        self.drift.observe(standing.drift)
        self.debt.observe(standing.debt)
        self.unfairness.observe(standing.unfairness)
        self.planned_unfairness.observe(standing.planned_unfairness)
        self.ndcg.observe(standing.ndcg)
        if standing.gain_kept is not None:
            # rate() would take a sum that falls for a restart.
            self.gain_kept.observe(min(max(standing.gain_kept, 0.0), 1.0))

    def collect(self) -> Iterator[GaugeMetricFamily]:
        now = self.snapshot()
        for name, documentation, value in (
            ("ready", "1 while /readyz passes.", now.ready),
            ("stalled", "1 while work waits and nothing is committed.", now.stalled),
            ("overloaded", "1 while all but the youngest requests expire.", now.overloaded),
            ("queries", "Queries held by this worker.", now.queries),
            ("assigned_partitions", "Partitions owned, restoring ones too.", now.assigned),
            ("restoring_partitions", "Partitions whose state is being read.", now.restoring),
            ("plan_cache_bytes", "Memory reserved for cached plans.", now.plan_cache_bytes),
            ("state_bytes", "Memory of relevance, ledgers and provider tables.", now.state_bytes),
            ("state_format", "The state format that this worker writes.", now.state_format),
        ):
            yield GaugeMetricFamily(PREFIX + name, documentation, value)

        lag = _family("consumer_lag", "Readable offsets not yet committed.", "topic", "partition")
        for (topic, partition), offsets in now.lag.items():
            lag.add_metric([topic, str(partition)], offsets)
        few = "of the worst and the busiest queries."
        drift = _family("query_exposure_drift", f"Debt per impression {few}", "query_id")
        debt = _family("query_exposure_debt", f"Exposure owed, in pages, {few}", "query_id")
        for query_id, standing in now.watched.items():
            drift.add_metric([query_id], standing.drift)
            debt.add_metric([query_id], standing.debt)
        yield from (lag, drift, debt)

    def _counter(self, name: str, documentation: str, **label: Iterable[str]) -> Counter:
        counter = Counter(PREFIX + name, documentation, label, registry=self.registry)
        for values in label.values():
            for value in values:
                counter.labels(value)  # rate() misses the first event of a series that is absent
        return counter

    def _histogram(self, name: str, documentation: str, buckets: Sequence[float]) -> Histogram:
        return Histogram(PREFIX + name, documentation, buckets=buckets, registry=self.registry)


def _family(name: str, documentation: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(PREFIX + name, documentation, labels=labels)
