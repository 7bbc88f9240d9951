"""What a worker must know of the others in its group: what they can read, and who is leaving.

A partition's callers wait while its next owner restores it, so the next owner reads it ahead.
Range assignment tells it which partitions those will be. A worker that starts reads them before it
joins. One that stops leaves a note, and serves on until the others have noted that they are ready.
Notes are the metadata of the group's offsets in the reroute topic, which needs no new permission.
"""

import math
import time
from contextlib import suppress
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_ranker import log
from stream_ranker.kafka import properties
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import error_of
from stream_ranker.kafka.offsets import REQUEST_SECONDS

from .assignment import Assignment

OLDER_GRACE_SECONDS = 60.0  # an older worker that is out of the group may only be restarting
_HANDOVER_SECONDS = 10.0  # the longest that a stop waits for the others
_FEW_QUERIES = 1_000  # so many are restored in no time
_LEAVING, _READY = "leaving ", "ready for "


class Peers:
    """`look` is for the monitor's thread and `first_share` for the start. The rest never waits."""

    def __init__(self, clients: Clients, admin: AdminClient) -> None:
        self._clients, self._admin, self._config = clients, admin, clients.config
        self._is_auto = self._config.state_format == "auto"
        self.state_format = 2 if self._is_auto else int(self._config.state_format)
        self.member_id = ""
        self._count, self._older_seen_at = 0, -math.inf
        self._settings = properties.member(self._config)
        self._notes: Consumer | None = None
        self._can_hand_over = self._all_ready = False
        self._leaving: tuple[list[str], set[int]] = ([], set())  # who, and our share without them
        self._stop_by: float | None = None

    def first_share(self, partitions: int) -> set[int]:
        """What joining will give this worker, if others are serving that now."""
        name = str(self._settings.get("group.instance.id") or self._settings["client.id"])
        members = self._members() or []
        if not members or any(name in (m.group_instance_id, m.client_id) for m in members):
            return set()
        return _share(name, [name, *map(_name, members)], partitions)

    def look(self, partitions: int) -> None:
        """Call it every second or so while this worker is a member."""
        members = self._members()
        if not members:
            return
        older = [m.client_id for m in members if properties.READS_FORMAT_3 not in m.client_id]
        if self._is_auto:
            self._choose_format(older)
        self._can_hand_over = len(members) > 1 and not (older and self._is_auto)
        if self._can_hand_over:
            with suppress(KafkaException):
                self._read_notes({m.member_id: _name(m) for m in members}, partitions)
        else:
            self._leaving = ([], set())
        if len(members) != self._count:
            self._count = len(members)
            log.info("the group has changed", workers=self._count)

    def note(self, assignment: Assignment) -> str:
        """Read ahead what a leaving worker will pass on, and return what to tell the others."""
        if self._stop_by:
            return _LEAVING + self.member_id
        leavers, share = self._leaving
        if leavers:
            assignment.read_ahead(share)
        return _READY + " ".join(leavers) if leavers and not assignment.reading_ahead else ""

    def may_leave(self, assignment: Assignment) -> bool:
        """Call it in each turn once the worker is told to stop."""
        if self._stop_by is None:
            keeps = "group.instance.id" in self._settings and not self._config.hand_over
            queries = sum(len(engine.store) for engine in assignment.engines.values())
            if keeps or queries < _FEW_QUERIES or not self._can_hand_over:
                return True
            log.info("serving on until the other workers have read this one's state")
            self._stop_by = time.monotonic() + _HANDOVER_SECONDS
        return self._all_ready or not self._can_hand_over or time.monotonic() > self._stop_by

    def close(self) -> None:
        if self._notes is not None:
            self._notes.close()
        self._notes = None

    def _members(self) -> list[Any] | None:
        group = self._config.group_id
        try:
            asked = self._admin.describe_consumer_groups([group], request_timeout=REQUEST_SECONDS)
            return list(asked[group].result().members)
        except KafkaException as exception:
            if self.member_id and self._is_auto and self.state_format == 2:
                _say_held(f"the group cannot be described: {error_of(exception).str()}")
            return None

    def _choose_format(self, older: list[str]) -> None:
        if older:
            self.state_format, self._older_seen_at = 2, time.monotonic()
            _say_held(f"the member {older[0]} is of an older release, or has its own client.id")
        elif (
            self.state_format == 2 and time.monotonic() > self._older_seen_at + OLDER_GRACE_SECONDS
        ):
            self.state_format = 3
            log.info("writing state format 3, which every worker of the group reads")

    def _read_notes(self, names: dict[str, str], partitions: int) -> None:
        if self._notes is None:  # read_committed would wait for the others' open transactions
            self._notes = self._clients.reader({"isolation.level": "read_uncommitted"})
        self._notes.poll(0)  # serves its log and its token
        places = [TopicPartition(self._config.reroute_topic, n) for n in range(partitions)]
        notes = [each.metadata or "" for each in self._notes.committed(places, REQUEST_SECONDS)]
        leavers = sorted(member for member in names if _LEAVING + member in notes)
        staying = [name for member, name in names.items() if member not in leavers]
        self._leaving = leavers, _share(names.get(self.member_id, ""), staying, partitions)
        self._all_ready = self.member_id in leavers and all(
            self.member_id in note or note.removeprefix(_LEAVING) in leavers for note in notes
        )


def _name(member: Any) -> str:
    """What the range assignor sorts a member by."""
    return str(member.group_instance_id or member.member_id)


def _share(name: str, names: list[str], partitions: int) -> set[int]:
    if name not in names:
        return set()
    place, (each, extra) = sorted(names).index(name), divmod(partitions, len(names))
    first = place * each + min(place, extra)
    return set(range(first, first + each + (place < extra)))


def _say_held(cause: str) -> None:
    if log.due("state format", every=600):
        log.info("writing state format 2; --state-format 3 overrides this", cause=cause)
