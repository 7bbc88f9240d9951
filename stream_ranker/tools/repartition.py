"""Moving each query's state to its home under a larger partition count."""

from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from stream_ranker.engine import Store
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import offsets, permissions, topics
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import error_of, fatal
from stream_ranker.kafka.partitioner import home
from stream_ranker.settings import Config
from stream_ranker.worker.commit.producer import Aborted, Transactions
from stream_ranker.worker.observe.health import Health
from stream_ranker.worker.state.reader import Reading, StateReader

_QUERIES_PER_TRANSACTION = 500


def repartition(config: Config, count: int | None) -> Iterator[tuple[int, int]]:
    """Grow the topics to `count`, and yield each partition with how many queries left it.

    A query is copied and deleted in one transaction, and workers refuse to start until the
    last step is done, so an interrupted run is mended by running it again.
    """
    clients, state = Clients(config), config.state_topic
    admin = clients.admin()
    shared = (*config.inputs, state)
    needs = {"read": shared, "write": [state], "describe_configs": config.outputs}
    needs["alter"] = shared if count else ()
    clients.patiently(admin, lambda: permissions.require(admin, **needs))
    counts = clients.patiently(admin, lambda: topics.partition_counts(admin, shared))
    if state not in counts:
        raise WorkerError(f"there is no topic {state}, so no state to move: check --group-id")
    clients.patiently(admin, lambda: _check_stopped(admin, config))
    if count:
        clients.patiently(admin, lambda: _grow(admin, shared, count))
    layout = clients.patiently(admin, lambda: topics.prepare(admin, config))

    output = Transactions(clients, layout, Health(config.stuck_seconds), "repartition")
    places = [(state, number) for number in range(layout.partitions)]
    ends = clients.patiently(admin, lambda: offsets.written_ends(admin, places))
    with closing(clients.reader()) as consumer:
        for place in places:
            store = Store()
            StateReader(consumer, state).read_all(place[1], Reading(store.load, 0, ends[place]))
            try:
                yield place[1], _move_strays(store, place, output)
            except Aborted as cause:
                output.abort()
                raise fatal(cause.args[0], "move state; run the command again") from None
    clients.patiently(admin, lambda: _restamp(clients, admin, layout))


def _check_stopped(admin: AdminClient, config: Config) -> None:
    group = config.group_id
    answers = admin.describe_consumer_groups([group], request_timeout=offsets.REQUEST_SECONDS)
    try:
        members = answers[group].result().members
    except KafkaException as exception:
        if error_of(exception).code() == KafkaError.GROUP_ID_NOT_FOUND:
            return
        raise
    if members:
        raise WorkerError(
            f"the group {group} still has {len(members)} workers: stop them all first "
            "(a killed or static member stays until its session times out)"
        )


def _grow(admin: AdminClient, names: tuple[str, ...], count: int) -> None:
    counts = topics.partition_counts(admin, names)
    if (most := max(counts.values())) > count:
        raise WorkerError(f"Kafka cannot shrink a topic, and one of them has {most} partitions")
    if wanted := [NewPartitions(topic, count) for topic, has in counts.items() if has < count]:
        for answer in admin.create_partitions(wanted, request_timeout=10).values():
            answer.result()
        raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))  # until they show


def _move_strays(store: Store, place: offsets.Place, output: Transactions) -> int:
    """Provider ledgers stay where they are: they belong to no query, and are read as a sum."""
    (topic, number), count = place, output.layout.partitions
    strays = [query_id for query_id in store.query_ids() if home(query_id, count) != number]
    for start in range(0, len(strays), _QUERIES_PER_TRANSACTION):
        output.begin()
        for query_id in strays[start : start + _QUERIES_PER_TRANSACTION]:
            for table in store.tables:
                if (record := table.records.get(query_id)) is not None:
                    output.send(topic, record, table.key(query_id), home(query_id, count))
                    output.send(topic, None, table.key(query_id), number)
        output.commit([], None)
    return len(strays)


def _restamp(clients: Clients, admin: AdminClient, layout: topics.Layout) -> None:
    config = clients.config
    committed = topics.committed_offsets(clients, layout.partitions)
    positions = {(entry.topic, entry.partition): entry.offset for entry in committed}
    if positions:
        # A new partition now has state, and state without offsets would look like a loss of them.
        places = [(config.reroute_topic, number) for number in range(layout.partitions)]
        positions = offsets.starts(admin, places) | positions
        stamped = [TopicPartition(*place, at, layout.stamp) for place, at in positions.items()]
        request = [ConsumerGroupTopicPartitions(config.group_id, stamped)]
        answer = admin.alter_consumer_group_offsets(request)[config.group_id].result()
        for entry in answer.topic_partitions:
            if entry.error:
                raise KafkaException(entry.error)
