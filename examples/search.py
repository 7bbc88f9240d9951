"""A search front end: ask stream-ranker for each page, and fall back to sorting if it is late.

    python examples/search.py "red shoes"

It needs only confluent-kafka, and takes the broker and topics from the worker's own variables.
"""

import argparse
import csv
import json
import os
import sys
import threading
import uuid
from concurrent.futures import Future
from pathlib import Path

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition

BROKER = {"bootstrap.servers": os.getenv("STREAM_RANKER_BOOTSTRAP_SERVERS", "localhost:9092")}
IMPRESSIONS = os.getenv("STREAM_RANKER_IMPRESSIONS_TOPIC", "impressions")
RANKINGS = os.getenv("STREAM_RANKER_RANKINGS_TOPIC", "rankings")


class Ranker:
    """Share one between all the threads of a server."""

    def __init__(self) -> None:
        # Java's partitioner sends an impression straight to its query's partition.
        self._producer = Producer(BROKER | {"partitioner": "murmur2_random", "linger.ms": 0})
        self._consumer = Consumer(
            BROKER | {"group.id": "search", "enable.auto.commit": False, "fetch.wait.max.ms": 50}
        )
        self._waiting: dict[str, Future[list[str] | None]] = {}
        self._listening, self._closed = threading.Event(), threading.Event()
        self._listener = threading.Thread(target=self._listen)
        self._listener.start()
        self._listening.wait(5)

    def rank(self, query: str, timeout: float) -> list[str] | None:
        """The fair order, or None if the query is unknown or the answer is late."""
        if not self._listening.is_set():
            return None
        impression_id = uuid.uuid4().hex
        answer = self._waiting[impression_id] = Future()
        try:
            self._producer.produce(IMPRESSIONS, json.dumps({"impression_id": impression_id}), query)
            self._producer.poll(0)
            return answer.result(timeout)
        except (TimeoutError, BufferError, KafkaException):
            return None
        finally:
            del self._waiting[impression_id]

    def close(self) -> None:
        self._closed.set()
        self._listener.join()
        self._consumer.close()
        self._producer.flush(1)

    def _listen(self) -> None:
        while not self._closed.is_set():
            if not self._listening.is_set():
                self._start_at_the_end()
            elif (record := self._consumer.poll(0.1)) and not record.error():
                ranking = json.loads(record.value())
                if answer := self._waiting.get(ranking["impression_id"]):
                    answer.set_result(ranking["ranking"] if ranking["status"] == "ranked" else None)

    def _start_at_the_end(self) -> None:
        """Every front end must hear every ranking, so it joins no group."""
        try:
            self._producer.list_topics(IMPRESSIONS, timeout=1)
            numbers = self._consumer.list_topics(RANKINGS, timeout=1).topics[RANKINGS].partitions
            ends = [TopicPartition(RANKINGS, number) for number in numbers]
            for end in ends:
                end.offset = self._consumer.get_watermark_offsets(end, timeout=1)[1]
        except (KafkaException, TypeError):  # a timeout can also come back as None
            ends = []
        if ends:
            self._consumer.assign(ends)
            self._listening.set()
        else:
            self._closed.wait(0.5)


def sorted_by_score(query: str) -> list[str]:
    """Stands in for your search engine."""
    with Path(__file__).with_name("shop.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["query"] == query]
    return [row["item"] for row in sorted(rows, key=lambda row: -float(row["score"]))]


def main() -> None:
    parser = argparse.ArgumentParser(description="Search the example shop.")
    parser.add_argument("query")
    parser.add_argument("--times", type=int, default=5, help="how many searches (default: 5)")
    parser.add_argument("--timeout", type=float, default=2.0, help="seconds to wait (default: 2)")
    arguments = parser.parse_args()
    ranker = Ranker()
    try:
        for _ in range(arguments.times):
            page = ranker.rank(arguments.query, arguments.timeout)
            source = "fallback" if page is None else "fair"
            print(f"{source}:", *(sorted_by_score(arguments.query) if page is None else page))
            sys.stdout.flush()
    finally:
        ranker.close()


if __name__ == "__main__":
    main()
