"""A relevance file as Kafka records, all checked before the first is sent."""

import math
from dataclasses import dataclass, field

import msgspec

from stream_ranker.engine import Limits, Policy, RelevanceUpdate
from stream_ranker.messages.errors import quoted
from stream_ranker.messages.limits import DEFAULT_LIMITS
from stream_ranker.messages.policy import DEFAULT_POLICY

from .entry import Entry, score_of
from .errors import FileError
from .options import DEFAULT_OPTIONS, Options
from .relevance import Contents, Source


@dataclass(slots=True)
class PackedFile:
    """`records` are keys and values in the file's order, and `lines` where each began."""

    contents: Contents
    records: list[tuple[bytes, bytes | None]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    # The limits that a worker must have raised to take these records, and to what.
    needs: dict[str, int] = field(default_factory=dict)

    @property
    def query_count(self) -> int:
        """How many queries the records name, deleted ones included."""
        return len({key for key, _ in self.records})


def pack(
    source: Source,
    policy: Policy,
    limits: Limits,
    options: Options = DEFAULT_OPTIONS,
    *,
    send_policy: bool,
) -> PackedFile:
    """Each message stays a message of its own, since a merge builds on what the worker holds."""
    contents = Contents(policy, limits, options)
    packed = PackedFile(contents)
    sends_policy = send_policy and policy != DEFAULT_POLICY
    with contents.reading(source) as entries:
        for entry in entries:
            update = entry.update
            # A merge keeps the policy of the messages before it, which ours must not undo.
            inherits = update.mode == "merge" and entry.query_id in contents.queries
            if sends_policy and update.mode != "delete" and not inherits:
                update.policy = policy.overridden_by(update.policy)
            contents.apply(entry)
            _add(packed, entry, _encoded(entry, limits))
    return packed


def _add(packed: PackedFile, entry: Entry, value: bytes | None) -> None:
    packed.records.append((entry.query_id.encode(), value))
    packed.lines.append(entry.line)
    held = packed.contents.queries.get(entry.query_id)
    ids = held.ids if held else []
    texts = [entry.query_id, *ids, *(str(item.provider or "") for item in entry.items)]
    for name, size in (
        ("max_items", len(ids)),
        ("max_message_bytes", len(value or b"")),
        ("max_id_bytes", max(len(text.encode(errors="replace")) for text in texts)),
    ):
        if size > packed.needs.get(name, getattr(DEFAULT_LIMITS, name)):
            packed.needs[name] = size


def _encoded(entry: Entry, limits: Limits) -> bytes | None:
    update = entry.update
    if update.mode == "delete":
        if update.version is None:
            return None
        update = RelevanceUpdate(update.query_id, mode="delete", version=update.version)
    for item in entry.items:
        if score_of(item) == -math.inf:  # JSON has no such number, and the encoder writes null
            item.relevance, item.score = None, "-inf"
    try:
        value = msgspec.json.encode(update)
    except UnicodeEncodeError as error:
        raise FileError(f"{quoted(error.object)} is not valid Unicode", entry.line) from None
    if len(value) > limits.max_message_bytes:
        cause = (
            f"query {quoted(entry.query_id)} makes a message of {len(value)} bytes, over "
            f"max_message_bytes ({limits.max_message_bytes})"
        )
        raise FileError(cause, entry.line)
    return value
