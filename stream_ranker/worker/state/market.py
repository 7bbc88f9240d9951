"""Telling the other workers what this one's partitions owe, and hearing what theirs do.

    <partition>/<key>   a record of that partition's part of the market, which only engines read
    worker/<instance>   a heartbeat, which lists the parts that this worker keeps up to date

It only steers, so it needs no transaction: whatever is lost is mended from the whole part.
"""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import msgspec
from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient
from prometheus_client import CollectorRegistry

from stream_ranker import log
from stream_ranker.engine import Engine, InvalidMessage, Steering
from stream_ranker.engine.state.store import StateRecord
from stream_ranker.kafka import properties
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.errors import raise_if_permanent
from stream_ranker.kafka.feed import Feed
from stream_ranker.kafka.headers import headers_of
from stream_ranker.kafka.heartbeats import HEARTBEAT_PREFIX, Heartbeat
from stream_ranker.metrics.market import RESULTS, MarketMetrics, MarketStatus

from .control import ControlFeed

_BEAT_SECONDS = 0.5
_REVIEW_SECONDS = 0.25  # between decisions on which parts count
_ALONE_SECONDS = 10.0  # without hearing its own heartbeat, before a worker stops trusting the topic
_QUIET_SECONDS = 3.0  # with nothing to read, before a start stops waiting for the topic
_STALE_SECONDS = 60.0  # of a part; longer than a dead worker keeps its partitions
_DEPARTED_SECONDS = 600.0  # before a dead worker's heartbeat is deleted
_TAKE_SECONDS = 0.002  # of one turn of the loop, so that a burst of news delays no reply
_IDLE_TAKE_SECONDS = 1.0  # with no partition, nobody waits for the loop but the group
_ROOM_SECONDS = 0.05  # between tries while the producer's queue is full
_MOST_UNSENT = 10_000  # batches; a feed that is stuck must not fill the memory
_OWNER_HEADER = "owner"


class Mirror:
    """The topic as compaction would leave it, and what the loop has yet to take from it."""

    def __init__(self) -> None:
        self.heard_at: dict[int, float] = {}  # by part; seconds since the epoch
        self.workers: dict[bytes, float] = {}  # the same, by heartbeat key
        self.news: OrderedDict[tuple[int, bytes], tuple[str, bytes | None]] = OrderedDict()
        self._parts: dict[int, dict[bytes, tuple[str, bytes]]] = {}
        self._lock = threading.Lock()

    def put(self, part: int, owner: str, key: bytes, value: bytes | None) -> None:
        with self._lock:
            records = self._parts.setdefault(part, {})
            # Taken out first, so that both stay in the order of the topic.
            records.pop(key, None)
            self.news.pop((part, key), None)
            if value is not None:
                records[key] = (owner, value)
            self.news[part, key] = (owner, value)

    def parts(self) -> list[int]:
        with self._lock:
            return list(self._parts)

    def records(self, part: int) -> list[StateRecord]:
        with self._lock:
            return [(key, value) for key, (_, value) in self._parts.get(part, {}).items()]

    def replay(self, part: int) -> None:
        """Make all of a part news again."""
        with self._lock:
            for key, record in self._parts.get(part, {}).items():
                self.news.pop((part, key), None)
                self.news[part, key] = record

    def next_news(self) -> tuple[int, str, bytes, bytes | None] | None:
        with self._lock:
            if not self.news:
                return None
            (part, key), (owner, value) = self.news.popitem(last=False)
            return part, owner, key, value


class MarketFeed(Feed):
    """`exchange` and `publish` are for the loop's thread, and never wait for Kafka."""

    feature = "market"
    without = "this worker steers providers and minimum shares alone"
    needs = ("read", "write")

    def __init__(self, clients: Clients, control: ControlFeed, registry: CollectorRegistry) -> None:
        super().__init__(clients, clients.config.market_topic)
        self._control = control
        self._name = clients.config.instance_id
        self._beat_key = HEARTBEAT_PREFIX + self._name.encode()
        self._counts = dict.fromkeys(RESULTS, 0)
        self._started_at = time.time()

        # The loop's.
        self._steering: Steering | None = None
        self._engines: Mapping[int, Engine] = {}
        self._partitions = self._forgettings = 0
        self._counted: set[int] = set()  # the parts whose records reach the steering
        self._steered_by: Mirror | None = None
        self._reviewed_at = 0.0
        self._alone = False

        # The feed's.
        self._reading = self._mirror = Mirror()  # one and the same once it has been read to the end
        self._producer: Producer | None = None
        self._failure: KafkaError | None = None
        self._echo_at = self._beat_at = self._read_at = 0.0
        self._beat: Heartbeat | None = None
        self._kept_up: set[int] = set()  # the parts that the topic has whole from this worker
        self._under_way: dict[int, dict[bytes, bytes | None]] = {}  # sent, and not yet read back
        self._disturbed: set[int] = set()  # parts that another worker has written to

        # Between them.
        self._live = False
        self._unsent: deque[tuple[int, Sequence[StateRecord], bool]] = deque()
        self._to_send_whole: set[int] = set()
        registry.register(MarketMetrics(self._status))

    @property
    def catching_up(self) -> bool:
        """Whether a start should wait. A part's debts offset the others', and mislead alone."""
        if self._live:
            return bool(self._mirror.news)
        return not self.off and time.monotonic() - self._read_at < _QUIET_SECONDS

    def start(self, admin: AdminClient) -> None:
        self._read_at = time.monotonic()
        super().start(admin)

    def digest(self, steering: Steering, partitions: int) -> None:
        """At a start, before any engine serves: take in the topic, once it has been read."""
        if self._live:
            self.exchange(steering, {}, partitions)

    def exchange(self, steering: Steering, engines: Mapping[int, Engine], partitions: int) -> None:
        """Bring the steering up to date. `engines` are those that serve, by partition."""
        now = time.monotonic()
        if steering is not self._steering:
            self._steering, self._engines, self._counted = steering, {}, set()
            self._reviewed_at, self._forgettings = 0.0, 0
        if engines.keys() - self._engines.keys() and steering.forgettings != self._forgettings:
            # A new partition may have providers that the steering forgot, so it hears all again.
            self._forgettings, self._steered_by = steering.forgettings, None
        has_changed = engines != self._engines or self._mirror is not self._steered_by
        if has_changed or now - self._reviewed_at >= _REVIEW_SECONDS:
            self._reviewed_at, self._partitions = now, partitions
            self._follow_ownership(engines)
            self._choose_parts(steering)
        if self._steered_by and self._steered_by.news:
            seconds = _TAKE_SECONDS if engines else _IDLE_TAKE_SECONDS
            self._take_news(steering, self._steered_by, now + seconds)
        if has_changed:
            steering.settle()  # or the first request would wait while whole parts are weighed

    def publish(self, part: int, records: Sequence[StateRecord]) -> None:
        """Pass on what a committed batch changed."""
        if not records or not self._live:
            return
        if len(self._unsent) < _MOST_UNSENT:
            self._unsent.append((part, records, False))
        else:
            self._to_send_whole.add(part)

    def _follow_ownership(self, engines: Mapping[int, Engine]) -> None:
        before, self._engines = self._engines, dict(engines)
        for part, engine in engines.items():
            if engine is not before.get(part):
                self._to_send_whole.add(part)
            if part in self._to_send_whole and self._live and len(self._unsent) < _MOST_UNSENT:
                self._to_send_whole.discard(part)
                self._unsent.append((part, engine.market_records(), True))

    def _choose_parts(self, steering: Steering) -> None:
        mirror, now = self._mirror, time.time()
        self._note_alone(self.off or now - (self._echo_at or self._started_at) > _ALONE_SECONDS)
        # Its own parts too: a worker steers by what has changed since the topic showed them.
        stale = {part for part in self._others() if self._age(part, now) > _STALE_SECONDS}
        wanted = set() if self._alone else set(range(self._partitions)) - stale
        kept = self._counted & wanted if mirror is self._steered_by else set()
        for part in (self._counted | wanted) - kept:
            steering.drop(part)
        for part in wanted - kept:
            mirror.replay(part)
        self._counted, self._steered_by = wanted, mirror

    def _take_news(self, steering: Steering, mirror: Mirror, until: float) -> None:
        while news := mirror.next_news():
            if news[0] in self._counted:
                try:
                    steering.take(*news)
                except ValueError as error:
                    self._note_unreadable(str(error))
            if time.monotonic() > until:
                break

    def _note_alone(self, alone: bool) -> None:
        if alone and not self._alone and not self.off:
            log.warning("the market topic is slow or unreadable, so this worker steers alone")
        elif self._alone and not alone:
            log.info("steering with the other workers again")
        self._alone = alone

    def _note_unreadable(self, cause: str) -> None:
        self._counts["unreadable"] += 1
        if log.due("market record"):
            log.warning("passing over a record of the market topic", cause=cause)

    def _others(self) -> list[int]:
        engines = self._engines
        return [part for part in range(self._partitions) if part not in engines]

    def _age(self, part: int, now: float) -> float:
        return max(now - self._mirror.heard_at.get(part, self._started_at), 0.0)

    def _status(self) -> MarketStatus:
        now = time.time()
        age = max((self._age(part, now) for part in self._others()), default=0.0)
        off = {feed.feature: feed.off for feed in (self._control, self)}
        return MarketStatus(age, self._alone, self._counts, off)

    def _begin(self) -> None:
        self._reading = Mirror()
        self._reading.heard_at = dict(self._mirror.heard_at)
        self._failure, self._kept_up, self._under_way = None, set(), {}
        given = properties.acknowledged(self._clients.config, _ALONE_SECONDS)
        self._producer = self._clients.producer(given)

    def _take(self, record: Any) -> None:
        self._counts["read"] += 1
        self._read_at = time.monotonic()
        key: bytes = record.key() or b""
        try:
            if key.startswith(HEARTBEAT_PREFIX):
                self._take_heartbeat(key, record.value(), record.timestamp()[1] / 1000)
                return
            number, slash, key = key.partition(b"/")
            if not (slash and number.isdigit() and len(number) < 10):
                raise ValueError("its key is not known")
            owner = (dict(headers_of(record)).get(_OWNER_HEADER) or b"").decode()
        except (ValueError, RecursionError, InvalidMessage) as error:
            self._note_unreadable(str(error))
            return
        part, value = int(number), record.value()
        self._reading.put(part, owner, key, value)
        under_way = self._under_way.get(part, {})
        if owner == self._name and key in under_way and under_way[key] == value:
            del under_way[key]
        if owner != self._name and part in self._engines:
            self._disturbed.add(part)  # a former owner's late word must not stand
            self._to_send_whole.add(part)

    def _take_heartbeat(self, key: bytes, value: bytes | None, written_at: float) -> None:
        mirror = self._reading
        if value is None:
            mirror.workers.pop(key, None)
            return
        beat = msgspec.json.decode(value, type=Heartbeat)
        # By the writer's clock, so that a slow topic shows, but never ahead of ours.
        mirror.workers[key] = heard_at = min(written_at, time.time())
        for part in beat.parts:
            mirror.heard_at[part] = max(heard_at, mirror.heard_at.get(part, 0.0))
        if key == self._beat_key and self._live:
            self._echo_at = heard_at

    def _turn(self) -> None:
        if not self._live:
            self._unsent.clear()
            self._echo_at = self._echo_at or time.time()  # however long the first reading took
            self._mirror, self._live = self._reading, True
            self._to_send_whole.update(self._engines)
        while self._unsent:
            self._send_part(*self._unsent.popleft())
        self._send_heartbeat()
        if self._producer is not None:
            self._producer.poll(0)
        if self._failure:
            raise_if_permanent(self._failure, f"write to the topic {self._topic}")
            raise KafkaException(self._failure)

    def _end(self) -> None:
        was_live, self._live = self._live, False
        if self._producer is not None:
            with suppress(KafkaException):
                if was_live and self._closing.is_set():
                    self._send(self._beat_key, None)
                    self._producer.flush(_BEAT_SECONDS)
                self._producer.purge(blocking=False)
                self._producer.poll(0)
        self._producer = None

    def _send_part(self, part: int, records: Sequence[StateRecord], whole: bool) -> None:
        under_way = self._under_way.setdefault(part, {})
        if whole:
            held = self._mirror.records(part)
            left_over = (dict(held).keys() | under_way.keys()) - dict(records).keys()
            if not (under_way or part in self._disturbed):
                records = _beyond(held, records)
            records = [*records, *((key, None) for key in sorted(left_over))]
            self._kept_up.add(part)
            self._disturbed.discard(part)
        for key, value in records:
            under_way[key] = value
            self._send(b"%d/%b" % (part, key), value)

    def _send_heartbeat(self) -> None:
        now, rules = time.monotonic(), self._control.in_force
        loop_turns = now - self._reviewed_at < _ALONE_SECONDS
        parts = sorted(self._kept_up & self._engines.keys()) if loop_turns else []
        version = None if self._control.off else rules.version
        beat = Heartbeat(parts, version, rules.book.paused, rules.digest)
        if beat == self._beat and now - self._beat_at < _BEAT_SECONDS:
            return
        self._beat, self._beat_at = beat, now
        self._send(self._beat_key, msgspec.json.encode(beat))
        if 0 in parts:  # one worker is enough
            self._delete_leftovers()

    def _delete_leftovers(self) -> None:
        """The parts of partitions that no longer exist, and the heartbeats of dead workers."""
        for part in self._mirror.parts():
            if part >= self._partitions:
                deletions = [(key, None) for key, _ in self._mirror.records(part)]
                self._send_part(part, deletions, whole=False)
        for key, heard_at in list(self._mirror.workers.items()):
            if time.time() - heard_at > _DEPARTED_SECONDS:
                del self._mirror.workers[key]
                self._send(key, None)

    def _send(self, key: bytes, value: bytes | None) -> None:
        """Waits for room in the producer's queue, whose records arrive or fail in time."""
        headers: list[tuple[str, Any]] = [(_OWNER_HEADER, self._name.encode())]
        while self._producer is not None and not self._failure:
            try:
                self._producer.produce(
                    self._topic, value, key, 0, on_delivery=self._on_delivery, headers=headers
                )
                return
            except BufferError:
                if self._closing.is_set():
                    self._on_delivery(KafkaError(KafkaError._QUEUE_FULL), None)
                self._producer.poll(_ROOM_SECONDS)

    def _on_delivery(self, error: KafkaError | None, _record: object) -> None:
        self._counts["failed" if error else "sent"] += 1
        self._failure = self._failure or error


def _beyond(held: Sequence[StateRecord], whole: Sequence[StateRecord]) -> list[StateRecord]:
    """What a topic that has `held` needs of a part. Every worker must digest all that is sent.

    The keys of one ledger differ only in their numbers, and a ledger's records count in order.
    So where the topic has its beginning, it needs the rest, and the last again to name its owner.
    """
    needed = []
    for ledger, records in groupby(whole, _ledger_of):
        ours = list(records)
        theirs = [record for record in held if _ledger_of(record) == ledger]
        needed += ours[len(theirs) - 1 :] if theirs and ours[: len(theirs)] == theirs else ours
    return needed


def _ledger_of(record: StateRecord) -> bytes:
    return record[0].rpartition(b"/")[0]
