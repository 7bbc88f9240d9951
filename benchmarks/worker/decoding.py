"""What it costs to watch field names, beside a typed pass that drops unknown ones unseen."""

import argparse
import json
import time
import timeit
from collections.abc import Callable
from functools import partial

import msgspec

from benchmarks.tables import print_table
from stream_ranker.messages import Impression, Reader

ITEMS = [{"id": f"sku-{number}", "relevance": round(1 / (number + 1.3), 4)} for number in range(50)]
IDS = {"query_id": "red shoes", "impression_id": "r-1234567"}
CAMEL = {"queryId": "red shoes", "impressionId": "r-1234567"}
FOREIGN = {"user": "u-17", "timestamp": 1_700_000_000_000, "device": "phone"}
MESSAGES = {
    "plain": IDS,
    "plain, 3 foreign fields": IDS | FOREIGN,
    "plain, camel case": CAMEL,
    "50 candidates": IDS | {"candidates": ITEMS},
    "50 with providers and groups": IDS
    | {"candidates": [item | {"provider": "acme", "groups": ["new"]} for item in ITEMS]},
    "50 in a mapping": IDS | {"candidates": {item["id"]: item["relevance"] for item in ITEMS}},
    "50 candidates, with a warning": IDS | {"candidates": ITEMS, "deadline": 100},
    "50 candidates, 3 foreign fields": IDS | FOREIGN | {"candidates": ITEMS},
    "50 candidates, a foreign field in each": IDS
    | {"candidates": [item | {"title": "A shoe"} for item in ITEMS]},
    "50 candidates, camel case": CAMEL | {"candidates": ITEMS},
    "50 candidates, all upper case": json.loads(json.dumps(IDS | {"candidates": ITEMS}).upper()),
}


def microseconds(decode: Callable[[bytes], object], message: object, calls: int) -> float:
    call = partial(decode, json.dumps(message).encode())
    return min(timeit.repeat(call, number=calls, repeat=7, timer=time.process_time)) / calls * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=3_000)
    calls = parser.parse_args().calls
    bare = msgspec.json.Decoder(Impression, strict=False).decode
    rows = []
    for name, message in MESSAGES.items():
        usual = MESSAGES[name.partition(",")[0]]
        ours, peer = (
            microseconds(Reader().impression, message, calls),
            microseconds(bare, usual, calls),
        )
        rows.append((name, ours, peer, ours / peer))
    print_table(("Impression", "µs of CPU", "Bare msgspec, usual form", "Ratio"), rows)


if __name__ == "__main__":
    main()
