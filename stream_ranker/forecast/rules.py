"""What each rule costs, by serving the same traffic with it and without it."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from stream_ranker.engine import Policy
from stream_ranker.messages.errors import printable, quoted
from stream_ranker.messages.policy import TRADE_OFFS

from .providers import ProviderForecast
from .query import PAGE_RULES, SORTING, with_defaults
from .traffic import Deployment, Points, Traffic

ALL, NONE = "all rules", "no rules"


_TOLERANCE = 0.003  # how near the engine holds a share that it can reach


@dataclass(frozen=True, slots=True)
class Run:
    """nDCG is against the sorted page with no cap, so that it shows what a cap costs."""

    ndcg: float
    lowest_ndcg: float
    unfairness: float
    misallocation: float | None
    groups: dict[str, float]


@dataclass(frozen=True, slots=True)
class Share:
    """A group's share of all exposure."""

    group: str
    minimum: float
    sorting: float
    without: float
    delivered: float
    reached: bool


class RulesForecast:
    """`runs` has all rules, all but each one, none, and each profile serving every request.

    Depth, exposure, fairness and the transform say what a page is, so every run keeps them.
    """

    def __init__(
        self,
        traffic: Traffic,
        deployment: Deployment,
        flags: Policy,
        profiles: Mapping[str, Traffic],
    ) -> None:
        self.traffic, self.deployment = traffic, deployment
        self.runs: dict[str, Run] = {}
        self._profiles = profiles
        self._rules = dict(_each_rule(deployment, flags))
        self.most_runs = 2 + len(self._rules) + len(profiles)

    def run(self) -> Iterator[None]:
        """Fill `runs`, yielding after each."""
        deployments, bare = {ALL: self.deployment}, self.deployment
        for name, drop in self._rules.items():
            deployments[f"without {name}"], bare = drop(self.deployment), drop(bare)
        if len(self._rules) > 1:
            deployments[NONE] = bare
        for name, deployment in deployments.items():
            self.runs[name] = _run(self.traffic, deployment)
            yield
        for name, traffic in self._profiles.items():
            self.runs[f"profile {name}"] = _run(traffic, self.deployment)
            yield

    def costs(self) -> dict[str, float]:
        """The nDCG that each rule takes, beside all the others."""
        chosen = self.runs[ALL].ndcg
        return {name: self.runs[f"without {name}"].ndcg - chosen for name in self._rules}

    def shares(self) -> list[Share]:
        minimums = self.deployment.minimum_shares
        sorting = _group_shares(self.traffic, self.traffic.planned(SORTING))
        shares = []
        for group, minimum in minimums.items():
            without = self.runs[f"without {_share_rule(group)}"].groups[group]
            delivered = self.runs[ALL].groups[group]
            reached = _reaches(delivered, minimum)
            shares.append(Share(group, minimum, sorting[group], without, delivered, reached))
        return shares

    def warnings(self) -> Iterator[str]:
        """Each share that is out of reach, and a cap that has nothing to hold."""
        asked = [forecast.candidates for forecast in self.traffic.asked.values()]
        if self.deployment.policy.max_per_provider and not any(c.providers for c in asked):
            yield "no item of the queries asked names a provider, so max_per_provider does nothing"
        named = {group for each in asked for groups in each.groups or () for group in groups}
        served = [ALL, *(f"profile {name}" for name in self._profiles)]
        for group, minimum in self.deployment.minimum_shares.items():
            short = [
                name for name in served if not _reaches(self.runs[name].groups[group], minimum)
            ]
            if group not in named:
                yield (
                    f"no item of the queries asked is in the group {quoted(group)}: give items "
                    "`groups`, or name their column with --groups-column"
                )
            elif short:
                yield (
                    f"the group {quoted(group)} gets {self.runs[short[0]].groups[group]:.1%} of "
                    f"exposure with {printable(short[0])}, short of its minimum of {minimum:.1%}. "
                    "A share gives way to caps and to floors of nDCG: loosen those, or lower it"
                )


def _each_rule(
    deployment: Deployment, flags: Policy
) -> Iterator[tuple[str, Callable[[Deployment], Deployment]]]:
    """Each rule's name, and what takes it out of a deployment."""

    def resetting(**keys: object) -> Callable[[Deployment], Deployment]:
        return lambda given: dataclasses.replace(given, policy=replace(given.policy, **keys))

    def dropping(group: str) -> Callable[[Deployment], Deployment]:
        return lambda given: dataclasses.replace(
            given, minimum_shares={g: x for g, x in given.minimum_shares.items() if g != group}
        )

    for key in (*TRADE_OFFS, *PAGE_RULES):
        value = getattr(deployment.policy, key)
        if value is not None and key in PAGE_RULES:
            yield f"{key} {value}", resetting(**{key: None})
        elif value is not None and value != getattr(with_defaults(flags), key):
            yield f"{key} {value}", resetting(**{k: getattr(flags, k) for k in TRADE_OFFS})
    for group in deployment.minimum_shares:
        yield _share_rule(group), dropping(group)


def _share_rule(group: str) -> str:
    return f"a share for {group}"


def _reaches(delivered: float, minimum: float) -> bool:
    return delivered >= minimum - min(_TOLERANCE, minimum / 10)


def _run(traffic: Traffic, deployment: Deployment) -> Run:
    points, ndcgs = traffic.run(deployment)
    ndcg, unfairness = traffic.measures(points)
    misallocation = None
    if deployment.provider_fairness != "off":
        providers = ProviderForecast(traffic, deployment)
        misallocation = providers.measure(points).misallocation if providers.ids else None
    return Run(ndcg, float(ndcgs.min()), unfairness, misallocation, _group_shares(traffic, points))


def _group_shares(traffic: Traffic, points: Points) -> dict[str, float]:
    """A group that no item names has 0."""
    total = sum(each.weight * points[query_id].sum() for query_id, each in traffic.asked.items())
    shares: dict[str, float] = defaultdict(float)
    for query_id, forecast in traffic.asked.items():
        for at, groups in enumerate(forecast.candidates.groups or ()):
            for group in set(groups):
                shares[group] += float(forecast.weight * points[query_id][at] / total)
    return shares
