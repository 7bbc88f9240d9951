"""Moving each query's state to its home under a larger partition count."""

import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing, suppress
from typing import Any

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from stream_ranker.engine import InvalidMessage, Store, query_of
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import offsets, topics
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.erasures import Erasure, erasure_of
from stream_ranker.kafka.errors import error_of, fatal
from stream_ranker.kafka.headers import headers_of
from stream_ranker.kafka.layout import Layout, prepare_topics
from stream_ranker.kafka.partitioner import home
from stream_ranker.kafka.session import Session
from stream_ranker.settings import Config
from stream_ranker.worker.commit.producer import Aborted, Transactions
from stream_ranker.worker.observe.health import Health
from stream_ranker.worker.state.reader import Reading, StateReader

Strays = dict[str, dict[bytes, bytes]]  # the records of each query that belongs elsewhere

_QUERIES_PER_TRANSACTION = 500
# librdkafka aborts the process if it times a group's request out, and the coordinator answers
# after all. So it is given the longest timeout that it allows, and `_answer` does the waiting.
_NEVER_SECONDS = 3_600


def move_state(config: Config, count: int | None, wait: int) -> Iterator[tuple[int, int]]:
    """Grow the topics to `count`, and yield each partition with how many queries left it.

    A query is copied and deleted in one transaction, and workers refuse to start until the
    last step is done, so an interrupted run is mended by running it again.
    """
    session, state = Session(config), config.state_topic
    clients, admin = session.clients, session.admin
    shared = (*config.inputs, state)
    session.require(
        read=shared, write=[state], describe_configs=config.outputs, alter=shared if count else ()
    )
    if not session.partitions(state):
        raise WorkerError(f"there is no topic {state}, so no state to move: check --group-id")
    _await_stopped(session, wait)
    if count:
        session.ask(lambda: _grow(admin, shared, count))
    layout = session.ask(lambda: prepare_topics(admin, config))
    erasures = _waiting_erasures(session, layout.partitions)

    output = Transactions(clients, layout, Health(config.stuck_seconds), "repartition")
    places = [(state, number) for number in range(layout.partitions)]
    ends = session.ask(lambda: offsets.written_ends(admin, places))
    with closing(clients.reader()) as consumer:
        for number in range(layout.partitions):
            strays = _read_strays(StateReader(consumer, state), number, ends[state, number], layout)
            try:
                _move(strays, number, erasures[number], output, config)
            except Aborted as cause:
                output.abort()
                raise fatal(cause.args[0], "move state; run the command again") from None
            yield number, len(strays)
    session.ask(lambda: _restamp(clients, admin, layout))


def _await_stopped(session: Session, seconds: int) -> None:
    group, deadline = session.config.group_id, time.monotonic() + seconds
    while members := session.ask(lambda: _count_members(session.admin, group)):
        if time.monotonic() >= deadline:
            raise WorkerError(
                f"the group {group} still has {members} workers: stop them all first "
                "(a killed or static member stays until its session times out)"
            )
        time.sleep(0.5)


def _count_members(admin: AdminClient, group: str) -> int:
    answers = admin.describe_consumer_groups([group], request_timeout=_NEVER_SECONDS)
    try:
        return len(_answer(answers[group]).members)
    except KafkaException as exception:
        if error_of(exception).code() == KafkaError.GROUP_ID_NOT_FOUND:
            return 0
        raise


def _grow(admin: AdminClient, names: tuple[str, ...], count: int) -> None:
    counts = topics.partition_counts(admin, names)
    if (most := max(counts.values())) > count:
        raise WorkerError(f"Kafka cannot shrink a topic, and one of them has {most} partitions")
    if wanted := [NewPartitions(topic, count) for topic, has in counts.items() if has < count]:
        for answer in admin.create_partitions(wanted, request_timeout=10).values():
            answer.result()
        raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))  # until they show


def _waiting_erasures(session: Session, partitions: int) -> dict[int, set[Erasure]]:
    """What `forget` asked of each partition and no worker has done yet."""
    topic = session.config.reroute_topic
    starts = session.starts([(topic, number) for number in range(partitions)])
    for entry in session.ask(lambda: offsets.committed_at(session.clients, starts)):
        starts[topic, entry.partition] = max(entry.offset, starts[topic, entry.partition])
    waiting: dict[int, set[Erasure]] = {number: set() for number in range(partitions)}
    for record in session.read(starts):
        with suppress(InvalidMessage):
            if erasure := erasure_of(record.key(), headers_of(record)):
                waiting[record.partition()].add(erasure)
    if any(waiting.values()):
        session.require(write=[topic])
    return waiting


def _read_strays(reader: StateReader, number: int, end: int, layout: Layout) -> Strays:
    """Provider ledgers stay where they are: they belong to no query, and are read as a sum."""
    strays: Strays = {}
    store = Store()

    def load(key: bytes | None, value: bytes | None) -> None:
        store.load(key, value)  # it refuses what a newer release wrote
        query_id = query_of(key) if key else None
        if key and query_id is not None and home(query_id, layout.partitions) != number:
            records = strays.setdefault(query_id, {})
            records.pop(key, None)
            if value is not None:
                records[key] = value

    reader.read_all(number, Reading(load, 0, end))
    return {query_id: records for query_id, records in strays.items() if records}


def _move(
    strays: Strays, number: int, erasures: set[Erasure], output: Transactions, config: Config
) -> None:
    query_ids = list(strays)
    for start in range(0, len(query_ids), _QUERIES_PER_TRANSACTION):
        output.begin()
        following: set[tuple[Erasure, int]] = set()  # an erasure follows what it erases
        for query_id in query_ids[start : start + _QUERIES_PER_TRANSACTION]:
            to = home(query_id, output.layout.partitions)
            for key, value in strays[query_id].items():
                output.send(config.state_topic, value, key, to)
                output.send(config.state_topic, None, key, number)
            following |= {(e, to) for e in erasures if e.kind == "provider" or e.id == query_id}
        for erasure, to in following:
            output.send(config.reroute_topic, b"", erasure.id.encode(), to, erasure.headers)
        output.commit([], None)


def _restamp(clients: Clients, admin: AdminClient, layout: Layout) -> None:
    config = clients.config
    committed = offsets.committed_offsets(clients, layout.partitions)
    positions = {(entry.topic, entry.partition): entry.offset for entry in committed}
    if positions:
        # A new partition now has state, and state without offsets would look like a loss of them.
        places = [(config.reroute_topic, number) for number in range(layout.partitions)]
        positions = offsets.starts(admin, places) | positions
        stamped = [TopicPartition(*place, at, layout.stamp) for place, at in positions.items()]
        request = [ConsumerGroupTopicPartitions(config.group_id, stamped)]
        answers = admin.alter_consumer_group_offsets(request, request_timeout=_NEVER_SECONDS)
        for entry in _answer(answers[config.group_id]).topic_partitions:
            if entry.error:
                raise KafkaException(entry.error)


def _answer(request: Future[Any]) -> Any:
    try:
        return request.result(offsets.REQUEST_SECONDS)
    except TimeoutError:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT)) from None
