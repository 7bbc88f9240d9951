"""Watching the cluster from the side: is it there, has it changed, and how far behind are we?"""

import threading
import time
from contextlib import suppress

from confluent_kafka import KafkaException

from stream_ranker.errors import WorkerError
from stream_ranker.kafka import offsets, properties, topics
from stream_ranker.kafka.admin import Admin
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import error_of
from stream_ranker.kafka.group_protocol import check_consumer_protocol
from stream_ranker.kafka.layout import REPARTITION, Layout
from stream_ranker.worker.state.assignment import Assignment
from stream_ranker.worker.state.peers import Peers

from .health import JOINING, STARTING, Health
from .stall import Outlook

_INTERVAL_SECONDS = 1.0
_JOIN_SECONDS = 5.0
_MISSING_IN_A_ROW = 10  # a broker that has just started may not know every topic yet
_STATE_LOST = "its relevance and ledgers are lost, so send all relevance again after the restart"


class Monitor(threading.Thread):
    """A thread of its own, since the loop may be waiting on the very broker that is gone."""

    def __init__(
        self,
        clients: Clients,
        admin: Admin,
        layout: Layout,
        assignment: Assignment,
        health: Health,
        peers: Peers,
    ) -> None:
        super().__init__(name="monitor", daemon=True)
        self._clients, self._admin, self._peers = clients, admin, peers
        self._layout, self._assignment, self._health = layout, assignment, health
        self._wanted = {*clients.config.inputs, *clients.config.outputs}
        self._stopped = threading.Event()
        self._missing = 0
        self._awaited: set[tuple[offsets.Place, str, int]] = set()
        self._blind = False  # the inputs' leaders do not say whether work waits
        # Old brokers let a member of the new protocol wait for ever, without a word.
        chosen = properties.member(clients.config)["group.protocol"]
        self._join_by = time.monotonic() + _JOIN_SECONDS if chosen == "consumer" else None

    def stop(self) -> None:
        self._stopped.set()

    def run(self) -> None:
        try:
            while not self._stopped.wait(_INTERVAL_SECONDS):
                self._admin.poll(0)  # serves logs and errors
                # The admin's connection may outlive the credentials that another client needs.
                self._clients.refusals.raise_if_refused()
                whole = self._look()
                if not self._stopped.is_set():
                    self._look_for_starved()
                    self._health.stall.look(self._outlook(), whole)
        except Exception as error:
            if not self._stopped.is_set():
                self._health.fail(error)
        finally:
            self._peers.close()

    def _look(self) -> bool:
        """Whether the cluster is whole: it answers, and every replica is in sync."""
        try:
            found = topics.partitions_of(self._admin, self._wanted)
        except KafkaException:
            self._health.note_unreachable(self._clients.unreachable(self._admin))
            self._admin.note_silence()
            return False
        self._admin.note_answer()
        self._check_counts({topic: len(partitions) for topic, partitions in found.items()})
        places = {(topic, each.id): each for topic in found for each in found[topic]}
        offline = {place for place, each in places.items() if each.leader < 0}
        if needed := sorted(filter(self._is_needed, offline)):
            topic, number = needed[0]
            self._health.note_unreachable(f"partition {number} of {topic} has no leader")
        else:
            self._health.note_reachable()
        try:
            self._measure_lag(offline)
        except KafkaException as exception:  # a leader is moving: the last figures stand
            self._health.stall.note_cause(error_of(exception).str())
            self._blind = True
            return False
        self._blind = False
        with suppress(KafkaException):  # asked again at the next look
            self._check_identity()
            self._check_protocol()
            if self._assignment.owned:
                self._peers.look(self._assignment.owned)
        return not offline and all(len(p.isrs) >= len(p.replicas) for p in places.values())

    def _look_for_starved(self) -> None:
        """Impressions with a deadline go on being committed beside a lane that gets nothing."""
        awaited = {wait for p in self._assignment.owned.values() for wait in p.awaited()}
        place = min((place for place, *_ in awaited & self._awaited), default=None)
        self._awaited = awaited
        self._health.stall.note_starved(place and f"partition {place[1]} of {place[0]}")

    def _outlook(self) -> Outlook:
        health = self._health
        if health.registry():
            return Outlook.IDLE  # records wait for a schema, and the probe says so
        if health.waiting_for or health.epoch_due:
            return Outlook.PREPARING
        if not (self._blind or any(p.has_work for p in self._assignment.owned.values())):
            return Outlook.IDLE
        return Outlook.WORKING

    def _check_identity(self) -> None:
        """A topic that is deleted and made again between two looks keeps all but its id."""
        known = self._layout.ids
        for topic, now in (topics.topic_ids(self._admin, list(known)) if known else {}).items():
            if now != known[topic]:
                is_state = topic == self._clients.config.state_topic
                raise WorkerError(
                    f"deleted and created again while the worker ran: {topic}; "
                    + (_STATE_LOST if is_state else "the records that were not read are lost")
                )

    def _check_protocol(self) -> None:
        if self._health.waiting_for not in (STARTING, JOINING):
            self._join_by = None
        if self._join_by and time.monotonic() > self._join_by:
            check_consumer_protocol(self._admin, self._clients.config.group_id)
            self._join_by = None

    def _is_needed(self, place: offsets.Place) -> bool:
        """Whether the worker's one transaction may have to wait for this partition."""
        (topic, number), config = place, self._clients.config
        unaligned = (config.rankings_topic, config.dead_letters, config.reroute_topic)
        return number in self._assignment.owned or topic in unaligned

    def _check_counts(self, counts: dict[str, int]) -> None:
        config, wanted = self._clients.config, self._wanted
        self._missing = self._missing + 1 if counts.keys() != wanted else 0
        if self._missing >= _MISSING_IN_A_ROW:
            gone = ", ".join(sorted(wanted - counts.keys()))
            raise WorkerError(f"deleted while the worker ran: {gone}; a restart creates it, empty")
        for topic in (*config.inputs, config.state_topic):
            if (count := counts.get(topic)) not in (None, self._layout.partitions):
                raise WorkerError(
                    f"the partition count of {topic} changed from {self._layout.partitions} to "
                    f"{count}: give the inputs, reroute and state one count, {REPARTITION}"
                )

    def _measure_lag(self, offline: set[offsets.Place]) -> None:
        owned = self._assignment.owned
        places = {(topic, number) for topic in self._clients.config.inputs for number in owned}
        for place, end in offsets.readable_ends(self._admin, places - offline).items():
            owned[place[1]].readable_ends[place] = end
