"""The demo's two shows: a made-up shop's traffic, and a gateway for the user's own."""

import json
import signal
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

import click

from stream_ranker.audit.visitors import Visitors
from stream_ranker.client import Answer, AsyncRanker, Item, Request
from stream_ranker.errors import WorkerError
from stream_ranker.kafka.clients import Clients
from stream_ranker.messages.policy import Policy, Rulebook
from stream_ranker.settings import Config, groups

from ..serve import MAX_IN_FLIGHT
from ..settings import Settings
from ..traffic.flow import Traffic
from ..traffic.shop import Shop
from .drift import Narrator
from .embedded import embedded_worker
from .sellers import Sellers

_LOOPBACK = "127.0.0.1"
_RATE, _QUERIES = 1_000, 24
# The share of searches that have sellers. Only those have groups, so minimum shares need more.
_MARKET, _MARKET_FOR_SHARES = 0.25, 0.8
_PATIENCE_SECONDS = 30
_HTTP_PORT = 8080
_HTTP_SECONDS = 5.0  # the embedded broker is slow to pass a record on


class Demo:
    def __init__(self, settings: Settings, policy: Policy, rules: Rulebook) -> None:
        self._policy, self._limits, self._rules = policy, settings.limits(), rules
        usual = groups.Worker().metrics_port
        self._config = Config(
            metrics_host=_LOOPBACK,
            metrics_port=settings.given.get("metrics_port", _if_free(usual)),
            provider_fairness=settings.group(groups.Providers).provider_fairness,
        )

    def shop(self, seconds: float, with_visitors: bool) -> None:
        rules, policy = self._rules, self._policy.overridden_by(self._rules.default)
        shop = Shop(_QUERIES, market=_MARKET_FOR_SHARES if rules.minimum_shares else _MARKET)
        narrator = Narrator(shop.names[0], shop.relevance(shop.names[0]), policy)
        sellers = Sellers(policy, self._config.provider_fairness, rules.minimum_shares)
        visitors = Visitors() if with_visitors else None
        unanswered: Counter[str] = Counter()

        def hear(request: Request, answer: Answer) -> None:
            if answer.is_fallback:
                unanswered[answer.cause or answer.status] += 1
                return
            narrator.hear(answer)
            sellers.hear(cast(list[Item], request.get("candidates")), answer.ranking)

        with self._worker() as config:
            replies = config.replies_topic
            ranker = AsyncRanker(config=config, reply_topic=replies, timeout=_PATIENCE_SECONDS)
            producer = Clients(config).producer()
            traffic = Traffic(
                shop, producer, config, ranker=ranker, hear=hear, visitors=visitors, steady=1
            )
            traffic.run(_RATE, seconds)
            if unanswered:
                [(why, count)] = unanswered.most_common(1)
                raise WorkerError(f"{count} of {traffic.sent} impressions got no ranking: {why}")
            narrator.conclude(traffic.sent)
            sellers.conclude()
            if visitors:
                click.echo(
                    f"\nSimulated visitors made {traffic.clicks:,} clicks. They went to the topic "
                    f"{config.feedback_topic}, marked as simulated."
                )

    def serve(self, port: int | None) -> None:
        from stream_ranker.gateway import openapi, server
        from stream_ranker.gateway.app import App
        from stream_ranker.gateway.backend import Backend

        listener = server.listen((_LOOPBACK, _if_free(_HTTP_PORT) if port is None else port))
        url = f"http://{_LOOPBACK}:{listener.getsockname()[1]}"

        def invite() -> None:
            click.echo(
                "Ask for a page several times, and its close items take turns at the top:\n\n"
                f"  curl {url}/v1/rank -H 'Content-Type: application/json' "
                f"-d '{json.dumps(openapi.EXAMPLE)}'\n\n"
                f"{url}/openapi.json describes the rest. Ctrl-C stops it."
            )

        with listener, self._worker() as config:
            backend = Backend(
                config,
                self._policy,
                self._limits,
                timeout=_HTTP_SECONDS,
                max_in_flight=MAX_IN_FLIGHT,
                rules=self._rules,
            )
            server.serve(App(backend, keys=None), listener, drain_seconds=0, on_ready=invite)

    @contextmanager
    def _worker(self) -> Iterator[Config]:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        running = embedded_worker(self._config, self._policy, self._limits, self._rules)
        with running as (service, config):
            click.echo(f"Broker:  {config.bootstrap_servers}")
            click.echo(f"Metrics: http://{_LOOPBACK}:{service.port}/metrics\n")
            yield config


def _if_free(port: int) -> int:
    """The port, or else 0, which asks for any."""
    with suppress(OSError), socket.create_server((_LOOPBACK, port)):
        return port
    return 0
