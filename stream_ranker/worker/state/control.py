"""The policy in force in a worker: its flags, under the rules of the control topic."""

import hashlib
import time
from dataclasses import dataclass
from typing import Any

import msgspec
from prometheus_client import CollectorRegistry

from stream_ranker import log
from stream_ranker.engine import Activity, Limits, Policy
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.reply_headers import RULES_VERSION
from stream_ranker.kafka.rules_feed import RulesFeed
from stream_ranker.messages.policy import NO_RULES, Rulebook
from stream_ranker.metrics.rules import RulesMetrics, RulesStatus
from stream_ranker.settings import groups


@dataclass(frozen=True, slots=True)
class InForce:
    """Replaced whole, so a batch that reads it once ranks and labels by the same version."""

    version: int  # 0 until one is published
    book: Rulebook
    headers: list[tuple[str, bytes]]
    digest: str


class ControlFeed(RulesFeed):
    """The rules as a worker needs them: labelled, logged and measured."""

    def __init__(
        self,
        clients: Clients,
        policy: Policy,
        limits: Limits,
        registry: CollectorRegistry,
        rules: Rulebook = NO_RULES,
    ) -> None:
        super().__init__(clients, rules)
        self._policy, self._limits = policy, limits
        self.in_force = self._describe(0, rules)
        self._metrics = RulesMetrics(self._status)
        registry.register(self._metrics)

    def note(self, activity: Activity) -> None:
        """Count what an engine has committed."""
        self._metrics.note(activity.exposure, activity.groups, time.monotonic())

    def _put_in_force(self, version: int, book: Rulebook) -> None:
        super()._put_in_force(version, book)
        self.in_force = now = self._describe(version, book)
        log.info("policy in force", rules=version, digest=now.digest, **self._effective(book))

    def _describe(self, version: int, book: Rulebook) -> InForce:
        headers = [(RULES_VERSION, b"%d" % version)] if version else []
        effective = msgspec.json.encode(self._effective(book), order="sorted")
        return InForce(version, book, headers, hashlib.sha256(effective).hexdigest()[:12])

    def _effective(self, book: Rulebook) -> dict[str, Any]:
        """All that makes workers rank alike. A default counts the same if it is spelled out."""
        config = self._clients.config
        built_in = Policy(**groups.Policy().model_dump())
        policy = built_in.overridden_by(self._policy).overridden_by(book.default)
        return {
            "policy": msgspec.to_builtins(policy),
            "profiles": msgspec.to_builtins(book.profiles),
            "minimum_shares": book.minimum_shares,
            "paused": book.paused,
            "provider_fairness": config.provider_fairness,
            "fields": sorted(config.field),
            "strict_fields": config.strict_fields,
            "max_items": self._limits.max_items,
        }

    def _status(self) -> RulesStatus:
        now = self.in_force
        return RulesStatus(
            version=now.version,
            paused=now.book.paused,
            digest=now.digest,
            wanted=now.book.minimum_shares,
            unreadable=self.unreadable is not None,
            age=0.0 if self.off else time.monotonic() - self.current_at,
        )
