"""The three messages, as they travel. The published JSON Schemas are generated from these."""

from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta

from .policy import Policy

Id = str | int
Number = float | str
MODES = ("replace", "merge", "delete")

_QueryId = Annotated[Id | None, Meta(description="May be left out where the record has a key.")]
_Version = Annotated[
    int | None, Meta(description="An update below the stored version is skipped and counted.")
]


class Item(msgspec.Struct, omit_defaults=True, gc=False):
    """One candidate. It needs `relevance` or its synonym `score`, a number or numeric string."""

    id: Id | None = None
    relevance: Number | None = None
    score: Number | None = None
    merit: Annotated[
        Number | None,
        Meta(description="Default: the relevance. It must not decrease with relevance."),
    ] = None
    provider: Annotated[
        Any,  # checked only where providers count, as other programs have fields of this name
        Meta(description="Its seller, brand, author or other group: a string or an integer."),
    ] = None
    groups: Annotated[
        Any,  # read only where the rules give a minimum share
        Meta(description="A name or a list of names, for the rules' minimum shares."),
    ] = None


ItemSet = Annotated[
    list[Item] | dict[str, Number | Item | None] | None,
    Meta(description="A list of items, or a mapping from id to a score or an item."),
]


_Mode = Annotated[
    Literal["replace", "merge", "delete"] | None,
    Meta(description="Default: 'replace'. 'delete' does what a tombstone does."),
]
_Remove = Annotated[list[Id] | None, Meta(description="Ids that a merge drops.")]
Status = Literal["ranked", "unknown_query", "holdout", "expired", "invalid"]
STATUSES = get_args(Status)


class RelevanceUpdate(msgspec.Struct, omit_defaults=True):
    """Sets, amends or deletes the items of a query."""

    query_id: _QueryId = None
    items: ItemSet = None
    mode: _Mode = None
    remove: _Remove = None
    version: _Version = None
    policy: Policy | None = None


class Impression(msgspec.Struct, omit_defaults=True, gc=False):
    """Asks for one ranking. With `items`, it is an update first; the rest shapes one answer."""

    query_id: _QueryId = None
    impression_id: Annotated[
        Id | None, Meta(description="Default: made from the topic, partition and offset.")
    ] = None
    items: ItemSet = None
    version: _Version = None
    policy: Policy | None = None
    mode: _Mode = None
    remove: _Remove = None
    candidates: Annotated[
        ItemSet, Meta(description="The items to rank this once, in any shape that `items` takes.")
    ] = None
    exclude: Annotated[list[Id] | None, Meta(description="Ids to leave out.")] = None
    pinned: Annotated[
        dict[str, int] | None, Meta(description="From id to its rank, counted from 1.")
    ] = None
    length: Annotated[
        int | None, Meta(description="How many ids to return, at least the page.")
    ] = None
    holdout: Annotated[bool | None, Meta(description="Sort plainly, and book nothing.")] = None
    deadline_ms: Annotated[
        Annotated[int, Meta(ge=0, le=2**63 - 1)] | None,
        Meta(description="How long after its timestamp the answer is still of use."),
    ] = None


class Ranking(msgspec.Struct, omit_defaults=True, gc=False):
    """The answer to one impression."""

    impression_id: str
    query_id: str
    status: Status
    ranking: Annotated[tuple[str, ...], Meta(description="Item ids, best rank first.")]
    sequence: Annotated[
        int | None, Meta(description="Counts the query's ranked impressions from 0.")
    ]
    relevance_version: int | None
    cause: Annotated[
        str | None, Meta(description="Only in a reply whose status is 'invalid': what was wrong.")
    ] = None
