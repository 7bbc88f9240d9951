"""What a caller gives and gets."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

Id = str | int
Status = Literal["ranked", "holdout", "unknown_query", "expired", "invalid", "late", "unavailable"]


class Item(TypedDict, total=False):
    """One candidate. It needs `relevance` or its synonym `score`, and in a list an `id`."""

    id: Id
    relevance: float
    score: float
    merit: float
    provider: Id
    groups: str | Sequence[str]


# A mapping is invariant in its keys, so `Id` would refuse a dict[str, float].
Items = Sequence[Item | Mapping[str, Any]] | Mapping[Any, float | Item | Mapping[str, Any]]


class Request(TypedDict, total=False):
    """The fields of an impression, as docs/messages.md explains them. None leaves one out."""

    impression_id: Id | None
    candidates: Items | None
    exclude: Collection[Id] | None
    pinned: Mapping[Any, int] | None
    length: int | None
    policy: Mapping[str, Any] | None
    holdout: bool | None
    deadline_ms: int | None
    items: Items | None
    mode: Literal["replace", "merge", "delete"] | None
    remove: Collection[Id] | None
    version: int | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    """`ranking` can always be shown: it is the worker's, or else the fallback order.

    `warning` says what the worker passed over in the request, and `rules_version` which version
    of the rules it followed.
    """

    ranking: list[str]
    status: Status
    query_id: str
    impression_id: str
    sequence: int | None = None
    relevance_version: int | None = None
    cause: str | None = None
    warning: str | None = None
    rules_version: int | None = None

    @property
    def is_fallback(self) -> bool:
        return self.status not in ("ranked", "holdout")
