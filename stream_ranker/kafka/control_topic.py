"""Reading and writing the control topic from a command."""

import time
import uuid

import msgspec

from stream_ranker.errors import WorkerError

from . import creation, topics
from .control import PAUSE_KEY, History, Pause, Version, version_key
from .session import NewRecord, Session

_ATTEMPTS = 20  # at a number, each lost only to another command's success


class ControlTopic:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.name = session.config.control_topic

    def read(self) -> History:
        """Empty if there is no such topic."""
        session, history = self.session, History()
        session.require(read=[self.name])
        if session.partitions(self.name):
            for record in session.read(session.starts([(self.name, 0)])):
                history.take(record.key(), record.value())
        return history

    def publish(self, text: str, restores: int | None = None, deployed: bool = False) -> int:
        """Returns the new version's number."""
        self._prepare()
        version = msgspec.json.encode(Version(text, _now_ms(), restores, deployed))
        history = self.read()
        for _ in range(_ATTEMPTS):
            number = history.latest + 1
            key = version_key(number, uuid.uuid4().hex[:12])
            self._send(key, version)
            history = self.read()
            if history.keys.get(number) == key:
                return number
        raise WorkerError("other commands keep publishing rules at the same time: try again")

    def set_paused(self, paused: bool) -> None:
        self._prepare()
        self._send(PAUSE_KEY, msgspec.json.encode(Pause(paused, _now_ms())))

    def _prepare(self) -> None:
        session, admin, config = self.session, self.session.admin, self.session.config
        if self.name in (*config.inputs, *config.outputs):
            raise WorkerError(f"the topic {self.name} is named by another setting: rename that one")
        session.require(write=[self.name])
        if not session.partitions(self.name):
            session.ask(lambda: creation.create(admin, config, [self.name], partitions=1))
            session.ask(lambda: topics.await_leader(admin, self.name))
        elif topics.is_compacted(admin, self.name) is False:
            raise WorkerError(
                f"retention would delete the rules and the pause from the topic {self.name}: "
                "set cleanup.policy=compact on it"
            )

    def _send(self, key: bytes, value: bytes) -> None:
        self.session.send([NewRecord(self.name, 0, key, value)])


def _now_ms() -> int:
    return int(time.time() * 1000)
