"""What providers, rules and details add to an impression's CPU time, from bytes to bytes."""

import argparse
import gc
import time

import msgspec

from benchmarks.tables import print_table
from benchmarks.traffic.rules import CAP, GRID, MINIMUM, PAGE_FLOOR
from stream_ranker.engine import Engine, Policy, Rulebook, warm_up
from stream_ranker.messages import Reader, Writer

from .cost import BATCH, LIMITS, TRANSACTION
from .workload import DEPTH, Workload

ALL_RULES = Rulebook(
    default=Policy(max_per_provider=CAP, min_page_ndcg=PAGE_FLOOR, exposure=GRID),
    minimum_shares={"new": MINIMUM},
)
PROVIDERS = {"provider_fairness": "meritocratic"}
# Each is compared with the feature that it names.
FEATURES = {
    "none": ({}, "none"),
    "providers": (PROVIDERS, "none"),
    "providers and all rules": (PROVIDERS | {"rules": ALL_RULES}, "providers"),
    "details": ({"details": True}, "none"),
}


def searches(count: int) -> list[bytes]:
    """A twentieth of the items are new."""
    messages = [msgspec.json.decode(value) for *_, value in Workload(10**6, 200).searches(count)]
    for item in (item for message in messages for item in message["candidates"]):
        if int(item["id"][1:]) % 20 == 0:
            item["groups"] = "new"
    return list(map(msgspec.json.encode, messages))


def seconds(values: list[bytes], options: dict[str, object]) -> float:
    engine, read = Engine(Policy(depth=DEPTH), limits=LIMITS, **options), Reader(LIMITS).impression
    writer, began = Writer("json", None, "", details=True), time.process_time()
    for start in range(0, len(values), BATCH):
        answers = engine.rank_all([read(value)[0] for value in values[start : start + BATCH]])
        for at, ranking in enumerate(answers.rankings):
            writer.encode(ranking)
            if answers.details:
                writer.encode_record(ranking, answers.details[at])
        if (start + BATCH) % TRANSACTION == 0:
            engine.seal()
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=6_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    values, best = searches(options.impressions), dict.fromkeys(FEATURES, float("inf"))
    warm_up()
    gc.freeze()  # both as in the worker
    gc.set_threshold(100_000)
    for name in list(FEATURES) * options.rounds:
        best[name] = min(best[name], seconds(values, FEATURES[name][0]))
    print_table(
        ["feature", "µs", "rate", "of that with"],
        (
            [name, best[name] / len(values) * 1e6, f"{best[base] / best[name]:.0%}", base]
            for name, (_, base) in FEATURES.items()
        ),
    )


if __name__ == "__main__":
    main()
