"""What `--record-details` adds to a record: all that an audit needs besides the feedback."""

import msgspec

PIN = -1  # in `page` and `sorted_page`


class Details(msgspec.Struct, omit_defaults=True, gc=False):
    """How one page came about. Holdouts have it too; expired and refused impressions do not.

    `ids`, `relevance`, `merits`, `providers` and `groups` have an entry for each candidate that
    was neither excluded nor pinned. `relevance` is the score after its transform, from 0 to 1.
    `masked` lists positions in `ids`. A provider is "" where the item names none.

    `exposure`, `page`, `sorted_page`, `scores`, `shares`, `owed`, `provider_owed` and `moved_by`
    have an entry for each place of the page. `page` holds positions in `ids`, and `sorted_page`
    those that plain sorting would have shown, under the same cap and pins. The others describe
    the item that was shown there, before this page was booked. `moved_by` is "" for an item in
    its sorted place, or else "pin", "cap", "minimum_share", "provider" or "fairness". A holdout
    has no `shares`, `owed` or `provider_owed`.

    Under a cap, `pinned_providers` has the provider of each pin on the page, since pins count
    against it.
    """

    ids: list[str]
    relevance: list[float]
    exposure: list[float]
    page: list[int]
    sorted_page: list[int]
    scores: list[float | None]
    moved_by: list[str]
    shares: list[float] | None = None
    owed: list[float] | None = None
    provider_owed: list[float] | None = None
    merits: list[float] | None = None
    providers: list[str] | None = None
    groups: list[list[str]] | None = None
    masked: list[int] | None = None
    provider_fairness: str = "off"
    max_per_provider: int | None = None
    profile: str | None = None
    paused: bool = False
    time_ms: int | None = None  # of the impression; the engine has no clock, so its caller sets it
    pinned_providers: list[str] | None = None
