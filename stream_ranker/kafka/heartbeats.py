"""What each worker says of itself, on the market topic: it may only read the control topic."""

import time
from contextlib import suppress

import msgspec

from .session import Session

HEARTBEAT_PREFIX = b"worker/"  # of the key; the instance id follows
_HEARD_SECONDS = 10  # a worker that has been silent for longer is not listed


class Heartbeat(msgspec.Struct, frozen=True):
    parts: list[int]
    rules: int | None  # None where the worker cannot read the control topic
    paused: bool
    digest: str


def latest_heartbeats(session: Session) -> dict[str, Heartbeat]:
    """What each worker said last, by instance id. Raises Denied."""
    topic = session.config.market_topic
    session.require(read=[topic])
    if not session.partitions(topic):
        return {}
    heard: dict[str, Heartbeat] = {}
    for record in session.read(session.starts([(topic, 0)], time.time() - _HEARD_SECONDS)):
        key = record.key() or b""
        if key.startswith(HEARTBEAT_PREFIX):
            name = key.removeprefix(HEARTBEAT_PREFIX).decode(errors="replace")
            heard.pop(name, None)
            with suppress(ValueError, RecursionError):  # also a departure, which has no value
                heard[name] = msgspec.json.decode(record.value() or b"", type=Heartbeat)
    return dict(sorted(heard.items()))
