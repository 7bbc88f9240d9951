"""How soon a pause shows in the rankings of every worker, from the topics' timestamps alone."""

import argparse
import itertools
import subprocess
import time
from collections.abc import Iterator

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Message, TopicPartition

from tests.support import COMMAND

from . import rig
from .workload import Workload

WORKERS, QUERIES, RATE = 3, 100, 200
_WATCH_SECONDS = 2.0  # after each command has ended


def delays(bootstrap: str, rounds: int) -> Iterator[int]:
    """For each pause, the milliseconds from its record to the last page that was still ranked."""
    with rig.Deployment(bootstrap) as deployment:
        for _ in range(WORKERS):
            deployment.start_worker()
        workload = Workload(QUERIES)
        deployment.feed(workload.all_relevance(), "relevance")
        asked = map(workload.impression, itertools.cycle(range(QUERIES)))
        where = [f"--bootstrap-servers={bootstrap}", f"--group-id={deployment.group}"]
        for name in ["pause", "resume"] * rounds:
            with subprocess.Popen([*COMMAND, name, *where], stdout=subprocess.DEVNULL) as command:
                running_at = time.monotonic()
                while time.monotonic() < running_at + _WATCH_SECONDS:
                    running_at = time.monotonic() if command.poll() is None else running_at
                    _, key, value = next(asked)
                    deployment.producer.produce(deployment.topic("impressions"), value, key)
                    time.sleep(1 / RATE)
        deployment.feed([], "impressions")
        switches = [record.timestamp()[1] for record in _read(deployment, "control", 1)]
        ranked = [
            record.timestamp()[1]
            for record in _read(deployment, "rankings", rig.PARTITIONS)
            if msgspec.json.decode(record.value() or b"")["status"] == "ranked"
        ]
    for paused_at, resumed_at in zip(switches[::2], switches[1::2], strict=True):
        yield max((at - paused_at for at in ranked if paused_at <= at < resumed_at), default=0)


def _read(deployment: rig.Deployment, name: str, partitions: int) -> Iterator[Message]:
    consumer, unread = deployment.consumer(**{"enable.partition.eof": True}), set(range(partitions))
    consumer.assign([TopicPartition(deployment.topic(name), n, OFFSET_BEGINNING) for n in unread])
    while unread:
        for record in consumer.consume(1_000, 0.1):
            if record.error():
                unread.discard(record.partition() or 0)
            else:
                yield record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    with rig.broker() as bootstrap:
        found = list(delays(bootstrap, parser.parse_args().rounds))
    print(f"{WORKERS} workers ranked their last page this many ms after each pause: {found}")


if __name__ == "__main__":
    main()
