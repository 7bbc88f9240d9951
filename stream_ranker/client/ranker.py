"""Asking for a page and waiting for it, from threads or from asyncio."""

import asyncio
import os
import weakref
from collections.abc import Iterable, Mapping
from typing import Self, Unpack

from stream_ranker.messages import Format
from stream_ranker.messages.feedback import Feedback
from stream_ranker.settings import Config

from .connection import ACKNOWLEDGED, Call, Connection
from .exchange import Exchange
from .messages import Answer, Id, Request
from .settings import config_from, format_from, reply_topic_from
from .wire import unlimited_reader

_READY_SECONDS = 5.0
_LONGEST_SECONDS = 86_400


class _Client:
    """Each process that uses a client has a connection of its own, so a client survives a fork."""

    def __init__(
        self,
        bootstrap_servers: str | None = None,
        *,
        reply_topic: str | None = None,
        timeout: float = 0.1,
        impressions_topic: str | None = None,
        rankings_topic: str | None = None,
        feedback_topic: str | None = None,
        kafka: Mapping[str, object] | None = None,
        oauth_callback: str | None = None,
        schema_registry_url: str | None = None,
        schema_registry: Mapping[str, object] | None = None,
        impressions_format: Format | None = None,
        config: Config | None = None,
    ) -> None:
        """Starts to connect, and does not wait. Raises SettingError.

        What is left out comes from `config`, or else from the worker's own STREAM_RANKER_*
        variables. With no `reply_topic`, answers are read from the rankings, once committed.
        """
        self._timeout = _checked(timeout)
        self._config = config_from(
            config,
            bootstrap_servers=bootstrap_servers,
            impressions_topic=impressions_topic,
            rankings_topic=rankings_topic,
            feedback_topic=feedback_topic,
            kafka=kafka,
            oauth_callback=oauth_callback,
            schema_registry_url=schema_registry_url,
            schema_registry=schema_registry,
        )
        self._reply_topic = reply_topic_from(reply_topic, self._config)
        self._format = format_from(impressions_format, self._config)
        self._reader = unlimited_reader(self._config)
        self._connections: dict[int, Connection] = {}
        self._close = weakref.finalize(self, _close_all, self._connections)
        self._connection()

    def _connection(self) -> Connection:
        # No lock, since a fork could copy it while it is held.
        if (connection := self._connections.get(pid := os.getpid())) is None:
            new = Connection(self._config, self._reply_topic, self._format)
            if (connection := self._connections.setdefault(pid, new)) is new:
                if not self._close.alive:
                    new.close()
                new.start()
        return connection

    def _seconds(self, timeout: float | None) -> float:
        return self._timeout if timeout is None else _checked(timeout)


class Ranker(_Client):
    """Asks the workers for fair pages. Share one between all the threads of a server."""

    def rank(
        self,
        query_id: Id,
        *,
        fallback: Iterable[Id] | None = None,
        timeout: float | None = None,
        headers: Mapping[str, str | bytes] | None = None,
        **request: Unpack[Request],
    ) -> Answer:
        """The page to show, within `timeout` seconds whatever happens to Kafka or the workers.

        Without a usable answer it holds `fallback`, by default the request's own items in the
        order given and cut to the request's page, and its status says why.
        """
        connection = self._connection()
        exchange = Exchange(connection.codec, query_id, request, headers, self._seconds(timeout))
        reply = connection.ask(exchange.call, exchange.seconds_left)
        return exchange.answer(reply, fallback, self._reader)

    def feedback(
        self, impression_id: Id, item: Id, action: str = "click", *, timeout: float | None = None
    ) -> bool:
        """Record what a visitor did with an item of the answer that had this `impression_id`.

        Returns whether Kafka had it within `timeout` seconds. Sending it again does no harm.
        """
        call = Call(feedback=[Feedback(str(impression_id), str(item), action)])
        return self._connection().ask(call, self._seconds(timeout)) is ACKNOWLEDGED

    def wait_ready(self, timeout: float = _READY_SECONDS) -> bool:
        """Wait until this process is connected, so that no request spends its time on that."""
        return self._connection().ready.wait(timeout)

    def close(self) -> None:
        """Requests that are waiting, and any later ones, fall back at once."""
        self._close()

    def __enter__(self) -> Self:
        self.wait_ready()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncRanker(_Client):
    """`Ranker` for asyncio. It never blocks the event loop, and belongs to no loop."""

    async def rank(
        self,
        query_id: Id,
        *,
        fallback: Iterable[Id] | None = None,
        timeout: float | None = None,
        headers: Mapping[str, str | bytes] | None = None,
        **request: Unpack[Request],
    ) -> Answer:
        """As `Ranker.rank`. It may be cancelled."""
        connection = self._connection()
        exchange = Exchange(connection.codec, query_id, request, headers, self._seconds(timeout))
        reply = await connection.ask_async(exchange.call, exchange.seconds_left)
        return exchange.answer(reply, fallback, self._reader)

    async def feedback(
        self, impression_id: Id, item: Id, action: str = "click", *, timeout: float | None = None
    ) -> bool:
        """As `Ranker.feedback`."""
        call = Call(feedback=[Feedback(str(impression_id), str(item), action)])
        return await self._connection().ask_async(call, self._seconds(timeout)) is ACKNOWLEDGED

    async def wait_ready(self, timeout: float = _READY_SECONDS) -> bool:
        """As `Ranker.wait_ready`."""
        return await asyncio.to_thread(self._connection().ready.wait, timeout)

    async def close(self) -> None:
        """As `Ranker.close`."""
        await asyncio.to_thread(self._close)

    async def __aenter__(self) -> Self:
        await self.wait_ready()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _close_all(connections: dict[int, Connection]) -> None:
    for connection in list(connections.values()):
        connection.close()


def _checked(seconds: float) -> float:
    if not 0 <= seconds <= _LONGEST_SECONDS:
        raise ValueError(f"timeout must be from 0 to {_LONGEST_SECONDS} seconds, not {seconds}")
    return seconds
