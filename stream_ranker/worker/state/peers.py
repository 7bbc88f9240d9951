"""What the workers of a group tell each other: that they read format 3, and that one is leaving.

Each leaves a note with the offsets of its reroute lanes, which needs no new permission. Describing
the group would say more, but librdkafka can abort the process when that request fails.

A partition's callers wait while its next owner restores it, so the next owner reads it ahead.
Range assignment tells it which partitions those will be. A worker that starts reads them before it
joins. One that stops serves on until the others have noted that they are ready.
"""

import time
from collections.abc import Collection
from contextlib import suppress

import msgspec
from confluent_kafka import Consumer, KafkaException, TopicPartition

from stream_ranker import log
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.offsets import REQUEST_SECONDS

from .assignment import Assignment

OLDER_GRACE_SECONDS = 60.0  # an older worker that has left the group may only be restarting
_LIVE_LOOKS = 5  # a note that has not changed in so many may be a former owner's
_HANDOVER_SECONDS = 10.0  # the longest that a stop waits for the others
_RETURN_SECONDS = 120.0  # within which a worker that has left is expected back
_FEW_QUERIES = 1_000  # so many are restored in no time


class Note(msgspec.Struct, omit_defaults=True):
    """While any live note is `asking` or `leaving`, every worker counts its `tick` up."""

    worker: str
    tick: int = 0
    asking: bool = False  # whether all read format 3; an older release never answers
    leaving: bool = False
    ready_for: tuple[str, ...] = ()


class Peers:
    """`look` is for the monitor's thread, and `first_share` for the start. The rest never waits."""

    def __init__(self, clients: Clients, partitions: int) -> None:
        self._clients, self._config, self._partitions = clients, clients.config, partitions
        self._name, setting = self._config.instance_id, self._config.state_format
        self.state_format = 2 if setting == "auto" else int(setting)
        self.urgent = False  # whether another worker waits for this one's note
        self._asking = setting == "auto"
        self._reader: Consumer | None = None
        self._notes: dict[int, Note | None] = {}  # of the partitions that others own
        self._changed_at: dict[int, int] = {}  # in looks
        self._looks = self._unanswered = self._tick = 0
        self._older_seen_at = time.monotonic()  # one may have left just before this start
        self._leaving: tuple[tuple[str, ...], set[int]] = ((), set())  # who, and our share then
        self._stop_by: float | None = None
        self._return_by = 0.0

    @property
    def expects_rebalance(self) -> bool:
        """Whether another worker is about to leave, or has just left and may come back."""
        return time.monotonic() < self._return_by

    def first_share(self) -> set[int]:
        """What joining will give this worker, if others are serving that now."""
        names = set()
        with suppress(KafkaException):
            names = {note.worker for note in self._read(range(self._partitions)).values() if note}
        return self._share(names) if names and self._name not in names else set()

    def look(self, owned: Collection[int]) -> None:
        """Call it every second or so. Raises KafkaException."""
        notes = self._read([number for number in range(self._partitions) if number not in owned])
        self._looks += 1
        for number, note in notes.items():
            if note and note != self._notes.get(number, note):
                self._changed_at[number] = self._looks
        recent = {n for n, look in self._changed_at.items() if self._looks - look < _LIVE_LOOKS}
        live = [note for number, note in notes.items() if note and number in recent]
        if self._asking:
            self._choose_format(unanswered=sorted(notes.keys() - recent))
        leavers = tuple(sorted({note.worker for note in live if note.leaving}))
        if leavers:
            self._return_by = time.monotonic() + _RETURN_SECONDS
        staying = {note.worker for note in notes.values() if note}.difference(leavers)
        self._notes, self._leaving = notes, (leavers, self._share(staying))
        asked = any(note.asking or note.leaving for note in live)
        self.urgent = bool(notes) and (self._asking or asked or self._stop_by is not None)
        self._tick += self.urgent

    def note(self, assignment: Assignment) -> str:
        """Read ahead what a leaving worker will pass on, and return what to tell the others."""
        leavers, share = self._leaving
        if leavers and not self._stop_by:
            assignment.read_ahead(share)
        ready_for = () if assignment.reading_ahead else leavers
        note = Note(self._name, self._tick, self._asking, self._stop_by is not None, ready_for)
        return msgspec.json.encode(note).decode()

    def may_leave(self, assignment: Assignment) -> bool:
        """Call it in each turn once the worker is told to stop."""
        heirs = [note for note in self._notes.values() if note and note.worker != self._name]
        if self._stop_by is None:
            keeps = self._config.static_membership and not self._config.hand_over
            queries = sum(len(engine.store) for engine in assignment.engines.values())
            if keeps or queries < _FEW_QUERIES or not heirs:
                return True
            log.info("serving on until the other workers have read this one's state")
            self._stop_by, self.urgent = time.monotonic() + _HANDOVER_SECONDS, True
        ready = all(note.leaving or self._name in note.ready_for for note in heirs)
        return ready or time.monotonic() > self._stop_by

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()

    def _choose_format(self, unanswered: list[int]) -> None:
        self._unanswered = self._unanswered + 1 if unanswered else 0
        if self._unanswered > _LIVE_LOOKS:
            self._older_seen_at = time.monotonic()
            if log.due("state format", every=600):
                message = "writing state format 2: a partition's owner may be of an older release"
                log.info(message, partition=unanswered[0])
        elif not unanswered and time.monotonic() - self._older_seen_at > OLDER_GRACE_SECONDS:
            self.state_format, self._asking = 3, False
            log.info("writing state format 3, which every worker of the group reads")

    def _read(self, numbers: Collection[int]) -> dict[int, Note | None]:
        if self._reader is None:  # read_committed would wait for the others' open transactions
            self._reader = self._clients.reader({"isolation.level": "read_uncommitted"})
        self._reader.poll(0)  # serves its log and its token
        notes: dict[int, Note | None] = dict.fromkeys(numbers)
        places = [TopicPartition(self._config.reroute_topic, number) for number in numbers]
        for each in self._reader.committed(places, REQUEST_SECONDS) if places else ():
            with suppress(ValueError):  # an older release's stamp
                notes[each.partition] = msgspec.json.decode(each.metadata or "", type=Note)
        return notes

    def _share(self, others: set[str]) -> set[int]:
        """This worker's range of partitions, in a group with those."""
        names = sorted({self._name, *others})
        place, (each, extra) = names.index(self._name), divmod(self._partitions, len(names))
        first = place * each + min(place, extra)
        return set(range(first, first + each + (place < extra)))
