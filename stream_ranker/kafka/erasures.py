"""The record that tells a partition's owner to forget a query or a provider.

It travels on the reroute topic. There it waits for whoever owns the partition, and its offset is
committed with its effect, so a restart never erases what has come back since.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

Kind = Literal["query", "provider"]

HEADER = "stream-ranker-forget"
_KINDS: dict[bytes, Kind] = {b"query": "query", b"provider": "provider"}


class Erasure(NamedTuple):
    kind: Kind
    id: str

    @property
    def headers(self) -> list[tuple[str, Any]]:
        return [(HEADER, self.kind.encode())]


def erasure_of(key: bytes | None, headers: Sequence[tuple[str, Any]]) -> Erasure | None:
    """Only the last header counts. In a forwarded record that is the worker's, never a caller's."""
    if not key or not headers or headers[-1][0] != HEADER:
        return None
    try:
        name = key.decode()
    except UnicodeDecodeError:
        return None
    kind = _KINDS.get(headers[-1][1])
    return Erasure(kind, name) if kind else None
