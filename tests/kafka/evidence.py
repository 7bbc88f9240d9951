"""What a deployment left on its topics, decoded from the docs and with none of the product."""

import contextlib
import struct
import tomllib
from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce
from operator import sub

import msgspec
from confluent_kafka import IsolationLevel, KafkaException, TopicPartition

from tests.kafka.history import Rules, read_items
from tests.kafka.process import PATIENCE, wait_for
from tests.kafka.topics import end_offsets, scan

_ROW = 24  # bytes


class Details(msgspec.Struct, frozen=True, gc=False):
    """Only that they are there."""


class Ranking(msgspec.Struct, gc=False):
    impression_id: str
    query_id: str
    status: str
    ranking: tuple[str, ...]
    sequence: int | None
    relevance_version: int | None
    details: Details | None = None
    rules: int = 0  # from its header
    time_ms: int = 0  # of its record


@dataclass
class Stored:
    """One query's state, as docs/state-format.md lays it out."""

    version: int | None
    sequence: int
    delivered: dict[str, float]  # to the stored items
    absent: dict[str, float] = field(default_factory=dict)  # to the others
    exposure: float | None = None  # of all its pages, where the format keeps that
    owed: float = 0.0  # to all rows together
    written_off: float = 0.0


@dataclass
class Evidence:
    impressions: list = field(default_factory=list)  # (impression id, query id) unless refused
    updates: dict = field(default_factory=lambda: defaultdict(list))  # by query, unless refused
    rankings: list = field(default_factory=list)
    dead_letters: list = field(default_factory=list)  # the place of each one's source
    state: dict = field(default_factory=dict)
    requests: dict = field(default_factory=dict)  # by impression, if it has more than its ids
    providers: dict = field(default_factory=dict)  # (target, delivered) over all partitions
    forgotten: int = 0  # as the state counts them
    rules: dict = field(default_factory=lambda: {0: Rules()})  # by version
    erasures: list = field(default_factory=list)  # (time in ms, "query" or "provider", id)


def gather(stack):
    """Read every topic under read_committed."""
    evidence = _read_state(stack)
    for record in scan(stack.config, stack.dead_letters):
        headers = dict(record.headers())
        place = b"-".join(headers[name] for name in ("topic", "partition", "offset"))
        evidence.dead_letters.append(place.decode())
    refused = set(evidence.dead_letters)

    evidence.rules = _read_rules(stack)
    evidence.erasures = _read_erasures(stack)
    updates = [
        (record.timestamp()[1], *_read(record))
        for record in scan(stack.config, stack.relevance)
        if _place(record) not in refused
    ]
    updates += [
        (at, id_, {"mode": "delete"}) for at, kind, id_ in evidence.erasures if kind == "query"
    ]
    for _, query, message in sorted(updates, key=lambda update: update[0]):
        evidence.updates[query].append(message)
    for record in scan(stack.config, stack.impressions):
        if (place := _place(record)) not in refused:
            query, message = _read(record)
            evidence.impressions.append((str(message.get("impression_id", place)), query))
            if "candidates" in message:
                message["candidates"] = read_items(message["candidates"])
            if message.keys() - {"query_id", "impression_id"}:
                evidence.requests[evidence.impressions[-1]] = message
            if "items" in message or "remove" in message:
                evidence.updates[query].append(message)

    decode, pages = msgspec.json.Decoder(Ranking).decode, {}
    for record in scan(stack.config, stack.rankings):
        ranking = decode(record.value())
        ranking.ranking = pages.setdefault(ranking.ranking, ranking.ranking)  # Saves memory.
        ranking.rules = int(dict(record.headers() or ()).get("stream_ranker_rules", 0))
        ranking.time_ms = record.timestamp()[1]
        evidence.rankings.append(ranking)
    return evidence


def _read_rules(stack):
    """Workers read the topic in order, so a version tells which pauses a worker can have seen."""
    versions, paused, topic = {0: Rules()}, False, f"{stack.group}-control"
    exists = topic in stack.admin.list_topics(timeout=PATIENCE).topics
    for record in scan(stack.config, topic) if exists else ():
        key, value = record.key().decode().split("/"), msgspec.json.decode(record.value())
        if key == ["pause"]:
            paused = value["paused"]
            versions[max(versions)].paused.add(paused)
        else:
            versions.setdefault(int(key[1]), Rules(tomllib.loads(value["text"]), {paused}))
    return versions


def _read_erasures(stack):
    found = set()
    for record in scan(stack.config, stack.reroute):
        name, kind = (record.headers() or [("", b"")])[-1]
        if name == "stream-ranker-forget":
            found.add((record.timestamp()[1], kind.decode(), record.key().decode()))
    return sorted(found)


def _read_state(stack):
    """Return Evidence that holds only what the state topic says."""
    latest = {(r.partition(), r.key().decode()): r.value() for r in scan(stack.config, stack.state)}
    kinds = ("items", "progress", "ledger", "changes", "providers", "counts")
    tables = {kind: {} for kind in kinds}
    for (partition, key), value in latest.items():
        if value is not None:
            assert value[0] in (1, 2, 3), f"{key} has the state format {value[0]}"
            kind, name = key.split("/", 1)
            if value[0] == 3:  # a head, of which only the count of pieces is a fact
                tables[kind][partition, name] = struct.unpack("<BdII", value)[2]
            else:
                tables[kind][partition, name] = msgspec.msgpack.decode(
                    value[1 if value[0] == 1 else 9 :]
                )
    items, progress, ledgers, pieces, segments, counts = tables.values()
    assert progress.keys() <= items.keys(), "a progress record has no items"
    for table in (progress, ledgers):
        for (partition, query), head in table.items():
            if isinstance(head, int):
                whole, *changes = (pieces.pop((partition, f"{n}/{query}")) for n in range(head))
                table[partition, query] = reduce(_changed, changes, whole)
    assert not pieces, f"{sorted(pieces)[:3]} belong to no ledger"

    forgotten = sum(count for (_, name), count in counts.items() if name == "forgotten")
    evidence = Evidence(forgotten=forgotten, providers=_providers(segments))
    for place in [*items, *ledgers]:
        assert place[1] not in evidence.state, f"{place[1]!r} is stored twice"
        ids, _, _, version, *_ = items.get(place, ([], None, None, None))
        evidence.state[place[1]] = _stored(ids, version, progress.get(place) or ledgers.get(place))
    return evidence


def _changed(ledger, change):
    """The sequence, totals, rows and other ids of a ledger, after one of its changes."""
    _, _, rows, others, *_ = ledger
    sequence, totals, written, kept, added, asked, *_ = change
    stored = len(rows) - _ROW * len(others)
    table = dict(zip(others, _rows(rows[stored:]), strict=True))
    others = (others if kept is None else _marked(others, kept)) + added
    table |= dict.fromkeys(added, bytes(_ROW))
    table |= zip(_marked(others, asked), _rows(written[stored:]), strict=True)
    return sequence, totals, written[:stored] + b"".join(table[item] for item in others), others


def _rows(vector):
    return [vector[start : start + _ROW] for start in range(0, len(vector), _ROW)]


def _marked(items, bits):
    return [item for at, item in enumerate(items) if bits[at // 8] & (128 >> at % 8)]


def _stored(ids, version, progress):
    if progress is None:
        return Stored(version, 0, dict.fromkeys(ids, 0.0))
    if isinstance(progress[2], float):  # format 1 has a vector for each sum
        sums, count = _floats(progress[1]), len(ids)
        delivered = map(sub, sums[count : 2 * count], sums[2 * count :])
        return Stored(version, progress[0], dict(zip(ids, delivered, strict=True)))
    sequence, totals, rows, others, *_ = progress
    totals, planned, owed = _floats(totals), _floats(rows)[1::3], _floats(rows)[2::3]
    delivered = dict(zip(ids + others, map(sub, planned, owed), strict=True))
    absent = {item: delivered.pop(item) for item in others}
    return Stored(version, sequence, delivered, absent, totals[1], sum(owed), totals[5])


def _providers(segments):
    rows = {}
    for place in sorted(segments, key=lambda place: int(place[1])):  # a later one overrides
        _, ids, sums, *_ = segments[place]
        for name, row in zip(ids, struct.iter_unpack("<4d", sums), strict=True):
            rows[place[0], name] = row
    totals = {}
    for (_, name), (target, delivered, *_) in rows.items():
        before = totals.get(name, (0.0, 0.0))
        totals[name] = (before[0] + target, before[1] + delivered)
    return totals


def _floats(vector):
    return struct.unpack(f"<{len(vector) // 8}d", vector)


def settle(stack, timeout=PATIENCE):
    """Wait until the group has committed all input, and no open transaction hides any output."""
    outputs = (stack.rankings, stack.dead_letters, stack.state)

    def settled():
        hopeless = stack.workers and not any(worker.alive for worker in stack.workers)
        done = drained()
        assert done or not hopeless, "every worker has exited, and input is left"
        return done

    def drained():
        # In the order that records travel, so that none can slip between two looks.
        with contextlib.suppress(KafkaException):  # A leader or a coordinator may be moving.
            return (
                caught_up(stack, stack.relevance, stack.impressions)
                and _closed(stack, stack.reroute)
                and caught_up(stack, stack.reroute)
                and all(_closed(stack, topic) for topic in outputs)
            )

    wait_for(settled, "the workers to commit all input", timeout)


def caught_up(stack, *topics):
    """Whether the group's offsets have reached the readable end of these topics."""
    ends = {
        (topic, partition): end
        for topic in topics
        for partition, end in _readable_ends(stack, topic).items()
    }
    return not any(uncommitted(stack, ends).values())


def uncommitted(stack, ends):
    """For each topic and partition, how far the group's offset is short of its end."""
    done = stack.observer.committed([TopicPartition(*place) for place in ends], PATIENCE)
    offsets = {(entry.topic, entry.partition): max(entry.offset, 0) for entry in done}
    return {place: max(ends[place] - offset, 0) for place, offset in offsets.items()}


def _readable_ends(stack, topic):
    return end_offsets(stack.admin, topic, IsolationLevel.READ_COMMITTED)


def _closed(stack, topic):
    return _readable_ends(stack, topic) == end_offsets(stack.admin, topic)


def _place(record):
    return f"{record.topic()}-{record.partition()}-{record.offset()}"


def _read(record):
    value = record.value()
    message = {"mode": "delete"} if value is None else msgspec.json.decode(value)
    return str(message.get("query_id") or record.key().decode()), message
