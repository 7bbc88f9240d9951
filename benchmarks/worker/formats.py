"""Impressions a second through a backlog, in and out in each format."""

import argparse
import contextlib
import io
import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import fastavro
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from benchmarks.tables import print_table
from tests.formats.registry import Registry
from tests.formats.writers import message_class, published_avro, published_proto

from .rig import Deployment, broker
from .workload import Record, Workload

ROWS = {
    "JSON": None,
    "JSON, with a registry set": "json",
    "Avro": "avro",
    "Protobuf": "protobuf",
}
MESSAGES = {"relevance": "RelevanceUpdate", "impression": "Impression"}


def transcoder(registry: Registry, form: str, name: str) -> Callable[[bytes], bytes]:
    """From JSON to a published schema, with the libraries and not with our own code."""
    if form == "protobuf":
        head = registry.register(published_proto(name), "PROTOBUF") + b"\0"
        kind = message_class(published_proto(name), f"stream_ranker.{MESSAGES[name]}")
        return lambda value: head + kind(**json.loads(value)).SerializeToString()
    head = registry.register(published_avro(name))
    schema = fastavro.parse_schema(published_avro(name))

    def write(value: bytes) -> bytes:
        fastavro.schemaless_writer(out := io.BytesIO(), schema, json.loads(value))
        return head + out.getvalue()

    return write


def in_format(registry: Registry, form: str | None, records: Iterable[Record]) -> list[Record]:
    if form in (None, "json"):
        return list(records)
    write = {
        "relevance": transcoder(registry, form, "relevance"),
        "impressions": transcoder(registry, form, "impression"),
    }
    return [(topic, key, write[topic](value)) for topic, key, value in records]


def cpu_seconds(deployment: Deployment) -> float:
    """Of the worker, with all its threads. Linux only."""
    fields = Path(f"/proc/{deployment.processes[-1].pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def measure(deployment: Deployment, records: list[Record], count: int) -> tuple[float, float]:
    """Impressions a second, and the worker's CPU seconds for each."""
    time.sleep(0.3)  # until no transaction is open
    with deployment.frozen():
        deployment.send(records)
        ends, used = deployment.ends("impressions"), cpu_seconds(deployment)
    began = time.monotonic()
    deployment.await_commits(ends)
    return count / (time.monotonic() - began), (cpu_seconds(deployment) - used) / count


def check_answers(deployment: Deployment, form: str | None, expected: int) -> None:
    """A rate counts only if every impression got one real answer, in the right format."""
    reader = deployment.consumer(**{"enable.partition.eof": True})
    topic, unread = deployment.topic("rankings"), set(range(deployment.partitions))
    reader.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
    count, start = 0, b"{" if form in (None, "json") else b"\0"
    while unread:
        for record in reader.consume(10_000, 0.05):
            if record.error():
                unread.discard(record.partition())
            else:
                count += record.value().startswith(start) and b"ranked" in record.value()
    if count != expected:
        sys.exit(f"{count} rankings for {expected} impressions")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impressions", type=int, default=300_000, help="in each round")
    parser.add_argument("--queries", type=int, default=5_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--update-share", type=float, default=0.0)
    parser.add_argument("--bootstrap-servers", help="instead of a private broker")
    options = parser.parse_args()

    workload, count = Workload(options.queries), options.impressions
    first = [*workload.all_relevance(), *workload.one_impression_each()]
    traffic = workload.traffic(count, options.update_share)
    taken: dict[str, list[tuple[float, float]]] = {name: [] for name in ROWS}
    with contextlib.ExitStack() as stack:
        bootstrap = options.bootstrap_servers or stack.enter_context(broker())
        registry, rows = stack.enter_context(Registry()), {}
        for name, form in ROWS.items():
            deployment = stack.enter_context(Deployment(bootstrap))
            flags = [f"--schema-registry-url={registry.url}", f"--rankings-format={form}"]
            deployment.send(in_format(registry, form, first))
            deployment.start_worker(*(flags if form else ()))
            deployment.await_commits(deployment.ends("impressions"))
            rows[name] = (deployment, in_format(registry, form, traffic))
        # The rows take turns, so that a slow spell hits all alike. The first round only warms.
        for _ in range(options.rounds + 1):
            for name, (deployment, records) in rows.items():
                taken[name].append(measure(deployment, records, count))
                print(f"{name}: {taken[name][-1][0]:,.0f}/s", file=sys.stderr)
        time.sleep(0.5)  # the last commit's markers
        for name, (deployment, _) in rows.items():
            check_answers(deployment, ROWS[name], options.queries + count * len(taken[name]))

    table, base = [], statistics.median(rate for rate, _ in taken["JSON"][1:])
    for name, rounds in taken.items():
        rates, costs = zip(*rounds[1:], strict=True)
        rate, spread = statistics.median(rates), f"{min(rates):,.0f} to {max(rates):,.0f}"
        cost = f"{statistics.median(costs) * 1e6:.1f}"
        table.append((name, f"{rate:,.0f}", spread, f"{rate / base:.0%}", cost))
    print_table(("", "Impressions a second", "Range", "Of JSON", "CPU µs an impression"), table)


if __name__ == "__main__":
    main()
