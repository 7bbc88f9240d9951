"""Attention in a Metarank log, such as ranklens, beside its plain click rates."""

import argparse
import gzip
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

from benchmarks.tables import print_table


def plain_rates(path: Path) -> Counter[int]:
    """Clicks at each place. Where pages are shuffled, as in ranklens, these show attention."""
    pages, clicks = {}, set()
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as lines:
        for event in map(json.loads, lines):
            if event["event"] == "ranking":
                pages[event["id"]] = [item["id"] for item in event["items"]]
            elif event["event"] == "interaction" and event["type"] == "click":
                clicks.add((event["ranking"], event["item"]))
    return Counter(pages[page].index(item) for page, item in clicks if item in pages.get(page, ()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("events", type=Path)
    events = parser.parse_args().events
    command = [sys.executable, "-m", "stream_ranker", "audit", events, "--json"]
    [profile] = json.loads(subprocess.check_output(command))["profiles"]
    plain = plain_rates(events)
    places = enumerate(zip(profile["assumed"], profile["attention_intervals"], strict=True))
    print_table(
        ("place", "DCG", "clicks, of the first's", "audit", "low", "high"),
        (
            (place + 1, assumed, plain[place] / plain[0], *found.values())
            for place, (assumed, found) in places
            if found
        ),
    )


if __name__ == "__main__":
    main()
