"""Which forecasts need the engine, and running them."""

from collections.abc import Iterator, Mapping

from stream_ranker.engine import Policy
from stream_ranker.files import Contents
from stream_ranker.messages.policy import DEFAULT_POLICY, ProviderFairness, Rulebook

from .judgments import Labels
from .providers import MOST_RUNS, ProviderForecast
from .query import without_page_rules
from .rules import RulesForecast
from .summary import weights_of
from .traffic import Deployment, Traffic, overridden


class Simulation:
    """`providers` and `rules` are None where there is nothing to forecast. `run` fills them."""

    def __init__(
        self,
        contents: Contents,
        labels: Mapping[str, Labels],
        flags: Policy,
        rules: Rulebook,
        fairness: ProviderFairness,
        impressions: int,
    ) -> None:
        self.providers: ProviderForecast | None = None
        self.rules: RulesForecast | None = None
        self.most_runs = 0
        self._fairness = fairness
        policy = flags.overridden_by(rules.default)
        queries, weights = contents.queries, weights_of(contents.queries, contents.weights)
        policies = {policy, *(found.policy or DEFAULT_POLICY for found in queries.values())}
        has_rules = rules != Rulebook() or any(p != without_page_rules(p) for p in policies)
        if (fairness == "off" and not has_rules) or not any(q.ids for q in queries.values()):
            return

        def traffic_with(profile: Policy | None) -> Traffic:
            asked = {query_id: overridden(found, profile) for query_id, found in queries.items()}
            return Traffic(asked, weights, labels, policy, impressions)

        traffic, deployment = traffic_with(None), Deployment(policy, fairness, rules.minimum_shares)
        if fairness != "off" and (providers := ProviderForecast(traffic, deployment)).ids:
            self.providers = providers
            self.most_runs += MOST_RUNS
        if has_rules:
            profiles = {name: traffic_with(profile) for name, profile in rules.profiles.items()}
            self.rules = RulesForecast(traffic, deployment, flags, profiles)
            self.most_runs += self.rules.most_runs

    def run(self) -> Iterator[None]:
        """Yields after each run of the engine."""
        for forecast in (self.providers, self.rules):
            if forecast:
                yield from forecast.run()

    def warnings(self) -> Iterator[str]:
        if self._fairness != "off" and not self.providers:
            yield (
                "no item of the queries asked names a provider, so --provider-fairness changes "
                "nothing: give items a `provider`, or name its column with --provider-column or "
                "--field provider=NAME"
            )
        if self.rules:
            yield from self.rules.warnings()
