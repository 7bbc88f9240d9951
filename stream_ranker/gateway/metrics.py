"""What callers really got, for Prometheus."""

from functools import cache
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from stream_ranker.client import Status

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25)


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"stream_ranker_gateway_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"stream_ranker_gateway_{name}", meaning, registry=registry)

        answers = counter("answers", "Answers of /v1/rank.", "status")
        self.answers = {status: answers.labels(status) for status in get_args(Status)}
        self.answer_seconds = Histogram(
            "stream_ranker_gateway_answer_seconds",
            "From a request's last byte to its page, fallbacks included.",
            buckets=_BUCKETS,
            registry=registry,
        )
        self.responses = cache(counter("responses", "HTTP responses.", "route", "code").labels)
        self.overloaded = counter("overloaded", "Requests that were not sent on for lack of room.")
        self.abandoned = counter("abandoned", "Requests whose caller left before the answer.")
        self.feedback = counter("feedback", "Feedback events that Kafka acknowledged.")
        self.in_flight = gauge("in_flight", "Requests that wait for Kafka or a worker.")
        self.connected = gauge("connected", "1 if Kafka and the reply topic can be reached.")
        # An alert cannot see the first rise of a series that did not exist.
        for route, code in (("rank", 200), ("rank", 500), ("feedback", 202), ("feedback", 503)):
            self.responses(route, code)
