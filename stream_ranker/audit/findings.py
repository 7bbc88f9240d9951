"""What an audit finds. It is the object that `--json` prints."""

from typing import Literal

import msgspec

from stream_ranker.errors import WorkerError
from stream_ranker.messages.errors import quoted


class Interval(msgspec.Struct, frozen=True):
    estimate: float
    low: float
    high: float


class ScoreBand(msgspec.Struct):
    score: float  # the mean relevance
    showings: int
    click_rate: Interval  # at the first place's attention


class Profile(msgspec.Struct):
    """The pages of one layout. Without `attention`, `unmeasured` says why."""

    name: str | None
    impressions: int
    clicks: int
    assumed: list[float]
    unmeasured: str | None = None
    attention: list[float | None] | None = None  # None at a place that was not measured
    attention_intervals: list[Interval | None] | None = None
    exposure: list[float] | None = None  # attention, with its gaps filled from the assumed
    click_cost: Interval | None = None
    visitors_stop: bool = False
    scores: list[ScoreBand] = []


class Share(msgspec.Struct, kw_only=True):
    """Exposure is counted in views at the first place."""

    deserved: float
    delivered: float
    sorting: float
    clicks: int


class Day(Share):
    day: str | None  # in UTC; None for records with no time


class Account(Share):
    id: str
    days: list[Day] = []


class MisallocationDay(msgspec.Struct):
    day: str | None
    misallocation: float
    misallocation_by_sorting: float


class Findings(msgspec.Struct, kw_only=True):
    action: str
    sample: float
    first: str | None  # the times of the first and the last page
    last: str | None
    foreign: bool  # the log is Metarank's, so it gives attention only
    simulated: bool
    records: dict[str, int]
    feedback: dict[str, int]
    profiles: list[Profile]  # the busiest first
    click_cost: Interval | None = None
    holdout_cost: Interval | None = None
    exposure_by: Literal["measured", "assumed"] = "assumed"
    exposure: float = 0.0  # that all ranked pages gave, pins apart
    misallocation: float | None = None
    misallocation_by_sorting: float | None = None
    misallocation_by_assumed: float | None = None
    days: list[MisallocationDay] = []
    providers: list[Account] = []
    groups: list[Account] = []
    warnings: list[str] = []

    def of_provider(self, provider: str) -> "Findings":
        """Without any other provider or group."""
        accounts = [account for account in self.providers if account.id == provider]
        if not accounts:
            raise WorkerError(
                f"no ranked page of this period had a candidate of the provider {quoted(provider)}"
            )
        return msgspec.structs.replace(self, providers=accounts, groups=[], days=[])

    def as_json(self) -> bytes:
        """`attention` is that of the busiest profile."""
        attention = self.profiles[0].attention if self.profiles else None
        return msgspec.json.encode({"attention": attention, **msgspec.to_builtins(self)})
