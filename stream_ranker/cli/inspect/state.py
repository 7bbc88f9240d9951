"""Reading committed state, without joining or disturbing the group."""

from collections.abc import Callable
from contextlib import closing

from stream_ranker.engine import (
    Account,
    InvalidMessage,
    ProviderAccount,
    Store,
    query_of,
    read_account,
    read_providers,
)
from stream_ranker.errors import WorkerError
from stream_ranker.kafka import offsets
from stream_ranker.kafka.partitioner import home
from stream_ranker.kafka.session import Session
from stream_ranker.settings import Config
from stream_ranker.worker.state.reader import Reading, StateReader


def look_up(config: Config, query_id: str) -> Account | None:
    """Reads the query's whole state partition, and keeps only its own records."""
    (store,) = _read(
        config, lambda count: [home(query_id, count)], lambda key: query_of(key) == query_id
    )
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
    session, topic = Session(config), config.state_topic
    session.require(read=[topic])
    places = [(topic, number) for number in choose(len(session.places(topic)))]
    ends = session.ends(places)

    def read(reader: StateReader, place: offsets.Place) -> Store:
        store = Store()

        def load(key: bytes | None, value: bytes | None) -> None:
            if key and is_wanted(key):
                store.load(key, value)

        reader.read_all(place[1], Reading(load, 0, ends[place]))
        return store

    with closing(session.clients.reader()) as consumer:
        reader = StateReader(consumer, topic)
        return [read(reader, place) for place in places]
