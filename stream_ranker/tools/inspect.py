"""Reading committed state, without joining or disturbing the group."""

from collections.abc import Callable
from contextlib import closing

from stream_ranker.engine import (
    Account,
    InvalidMessage,
    ProviderAccount,
    Store,
    read_account,
    read_providers,
)
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import offsets, permissions, topics
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.partitioner import home
from stream_ranker.settings import Config
from stream_ranker.worker.state.reader import Reading, StateReader


def look_up(config: Config, query_id: str) -> Account | None:
    """Reads the query's whole state partition, and keeps only its own records."""
    keys = {table.key(query_id) for table in Store().tables}
    (store,) = _read(config, lambda count: [home(query_id, count)], keys.__contains__)
    try:
        return read_account(store, query_id)
    except InvalidMessage as error:
        raise WorkerError(str(error)) from None


def look_up_providers(config: Config) -> list[ProviderAccount]:
    """Reads the whole state topic, and adds up its provider ledgers. The shortest comes first."""
    prefix = Store().providers.key("")
    stores = _read(config, lambda count: list(range(count)), lambda key: key.startswith(prefix))
    try:
        return read_providers(*stores)
    except InvalidMessage as error:
        raise WorkerError(str(error)) from None


def _read(
    config: Config, choose: Callable[[int], list[int]], is_wanted: Callable[[bytes], bool]
) -> list[Store]:
    """A store for each partition that `choose` picks, given how many there are."""
    clients, topic = Clients(config), config.state_topic
    admin = clients.admin()
    clients.patiently(admin, lambda: permissions.require(admin, read=[topic]))
    counts = clients.patiently(admin, lambda: topics.partition_counts(admin, [topic]))
    if topic not in counts:
        raise WorkerError(f"there is no topic {topic}: check --group-id, or start a worker first")
    places = [(topic, number) for number in choose(counts[topic])]
    # The readable end never falls inside a transaction, and never has to be waited for.
    ends = clients.patiently(admin, lambda: offsets.readable_ends(admin, places))

    def read(reader: StateReader, place: offsets.Place) -> Store:
        store = Store()

        def load(key: bytes | None, value: bytes | None) -> None:
            if key and is_wanted(key):
                store.load(key, value)

        reader.read_all(place[1], Reading(load, 0, ends[place]))
        return store

    with closing(clients.reader()) as consumer:
        reader = StateReader(consumer, topic)
        return [read(reader, place) for place in places]
