"""`plan --json`. docs/choosing-a-policy.md lists the fields."""

import msgspec

from stream_ranker.forecast.gain import beside_shuffle, gain_kept
from stream_ranker.forecast.providers import ProviderForecast
from stream_ranker.forecast.query import CHOSEN, SORTING, Forecast
from stream_ranker.forecast.rules import RulesForecast


def query_line(forecast: Forecast, with_judgments: bool) -> bytes:
    goal, ids = forecast.goal, forecast.ids
    ndcg, unfairness = forecast.measures(goal.point)
    _, shuffle_ndcg = beside_shuffle(goal)
    front = [(ndcg, unfairness)]
    if goal.front:
        front = list(zip(goal.front.ndcg.tolist(), goal.front.unfairness.tolist(), strict=True))
    pages = map(forecast.arranged, forecast.mix.rankings.tolist())
    line: dict[str, object] = {
        "query_id": forecast.query_id,
        "items": ids,
        "target": goal.target.tolist(),
        "point": goal.point.tolist(),
        "ndcg": ndcg,
        "unfairness": unfairness,
        "weights": forecast.mix.weights.tolist(),
        "rankings": [[ids[item] for item in page] for page in pages],
        "front": [{"ndcg": x, "unfairness": y} for x, y in front],
        "shuffle_ndcg": shuffle_ndcg,
        "gain_kept": gain_kept(ndcg, shuffle_ndcg),
    }
    if with_judgments:
        line["judged"] = forecast.judged or None
    return msgspec.json.encode(line) + b"\n"


def providers_line(forecast: ProviderForecast, partitions: int) -> bytes:
    results = forecast.results
    if partitions > 1:  # a released name. Workers now share what providers are owed
        results = results | {"on 1 partition": results[CHOSEN]}
    shares = (forecast.target, results[SORTING].shares, results[CHOSEN].shares)
    line = {
        "providers": [
            {"id": provider, "target": target, "sorting": sorting, "policy": chosen}
            for provider, target, sorting, chosen in zip(
                forecast.ids, *(column.tolist() for column in shares), strict=True
            )
        ],
        "impressions": len(forecast.traffic.order),
        "partitions": partitions,
        "policies": {
            name: {
                "ndcg": result.ndcg,
                "worst_ndcg": result.worst_ndcg,
                "misallocation": result.misallocation,
                "judged": result.judged,
            }
            for name, result in results.items()
        },
    }
    return msgspec.json.encode(line) + b"\n"


def rules_line(forecast: RulesForecast) -> bytes:
    line = {
        "rules": forecast.runs,
        "costs": forecast.costs(),
        "minimum_shares": forecast.shares(),
        "impressions": len(forecast.traffic.order),
    }
    return msgspec.json.encode(line) + b"\n"
