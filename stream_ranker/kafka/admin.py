"""A worker's or a gateway's admin client, which is replaced when it stays silent.

After connections have broken again and again, librdkafka's can stop reconnecting, with no error.
The process would then wait for a cluster that is up.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from confluent_kafka.admin import AdminClient

from stream_ranker.errors import WorkerError

SILENT_SECONDS = 60.0

if TYPE_CHECKING:
    _Interface = AdminClient
else:
    _Interface = object


class Admin(_Interface):
    """Any thread may call it as an AdminClient. One thread at a time reports how it answers."""

    def __init__(
        self, make: Callable[[], AdminClient], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._make, self._clock = make, clock
        self._current = self._retired = make()
        self._heard_at = clock()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._current, name)

    def note_answer(self) -> None:
        self._heard_at = self._clock()

    def note_silence(self) -> None:
        if self._clock() - self._heard_at > SILENT_SECONDS:
            self.renew()

    def renew(self) -> None:
        with suppress(WorkerError):  # the token callback is down too: try again later
            # The old one lives on for a round, so that other threads' requests can time out.
            self._current, self._retired = self._make(), self._current
        self._heard_at = self._clock()
