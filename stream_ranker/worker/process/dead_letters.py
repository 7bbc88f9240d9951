"""A refused record, with its cause, cut only if it cannot fit."""

from stream_ranker.engine import InvalidMessage
from stream_ranker.worker.input.routing import Headers, Origin, size_of


def dead_letter(
    key: bytes | None,
    value: bytes | None,
    headers: Headers,
    origin: Origin,
    refusal: InvalidMessage,
    room: int,
) -> tuple[bytes | None, bytes | None, Headers]:
    """The key, value and headers to write, in at most `room` bytes.

    Our headers come last, where readers look first when a name repeats.
    """
    ours: Headers = [
        ("reason", refusal.reason.encode()),
        ("cause", str(refusal).encode()[: room // 4].decode(errors="ignore").encode()),
        ("topic", origin.topic.encode()),
        ("partition", b"%d" % origin.partition),
        ("offset", b"%d" % origin.offset),
    ]
    if size_of(headers + ours, key, value) <= room:
        return key, value, headers + ours

    ours.append(("truncated", b"true"))
    left = max(room - size_of(ours), 0)
    key = key and key[: max(left // 4, left - len(value or b""))]
    left -= len(key or b"")
    if (weight := size_of(headers)) <= max(left // 4, left - len(value or b"")):
        ours, left = headers + ours, left - weight
    return key, value and value[:left], ours
