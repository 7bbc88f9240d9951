"""One audit, from its messages to its findings."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from stream_ranker import expohedron
from stream_ranker.errors import WorkerError
from stream_ranker.messages.feedback import Feedback

from . import estimate, exposure, text
from .accounts import Accounts
from .database import Database
from .estimate import Comparison, Floats
from .findings import Findings, Interval, Profile, ScoreBand
from .records import Entry, Record, Scope, Unreadable, feedback_in, iso, records_in
from .strata import BUCKETS, count_strata
from .tables import DAY_MS, UNDATED, Tables

_LEAST_MEASURED = 0.9  # of the pages must have a measured profile, for a figure over all pages
_BANDS = 10  # of scores
_MOST_ACTIONS = 100  # they are free text, so only so many are remembered by name


class Audit:
    """Read records and feedback in any order, and then ask for `findings` once."""

    def __init__(self, database: Database, scope: Scope) -> None:
        self._database, self._tables, self._scope = database, Tables(database), scope
        self._candidates = exposure.Candidates(database.folder)
        self._numbers = itertools.count()
        self._profiles: dict[str | None, int] = defaultdict(itertools.count().__next__)
        self._other_actions: Counter[str] = Counter()
        self._bad_records, self._bad_feedback = Unreadable(), Unreadable()
        self._simulated = False

    def read_records(self, entries: Iterable[Entry]) -> None:
        for found in records_in(entries, self._bad_records):
            if not isinstance(found, Record):
                self._add_feedback(found, None)
            elif self._scope.in_sample(found.impression_id):
                self._add_record(found)

    def read_feedback(self, entries: Iterable[Entry]) -> None:
        for event, time_ms in feedback_in(entries, self._bad_feedback):
            self._add_feedback(event, time_ms)

    def _add_record(self, record: Record) -> None:
        number, kind, details = next(self._numbers), record.kind, record.details
        if not self._scope.in_period(record.time_ms):
            kind = "undated" if record.time_ms is None else "outside_period"
        day = UNDATED if record.time_ms is None else record.time_ms // DAY_MS
        profile = self._profiles[details.profile if details else None]
        self._tables.add_page(number, record, kind, day, profile)
        if details and kind == "ranked":
            self._candidates.add(number, day, profile, details)

    def _add_feedback(self, event: Feedback, time_ms: int | None) -> None:
        if not self._scope.in_sample(event.impression_id):
            return
        if event.action == self._scope.action:
            self._simulated |= event.simulated
            after = time_ms is not None and not self._scope.in_period(time_ms)
            self._tables.add_feedback(event, after)
        elif event.action in self._other_actions or len(self._other_actions) < _MOST_ACTIONS:
            self._other_actions[event.action] += 1
        else:
            self._other_actions["…"] += 1

    def findings(self, provider: str | None, show: Callable[[int], None]) -> Findings:
        """`provider` gets its days however small it is. `show` takes the percentage done."""
        tables, scope = self._tables, self._scope
        self._candidates.finish()
        tables.join()
        records = dict.fromkeys(text.RECORD_FATES, 0) | tables.record_counts()
        records["unreadable"] = self._bad_records.count
        self._require_pages(records)
        feedback = dict.fromkeys(text.FEEDBACK_FATES, 0) | tables.feedback_counts()
        feedback["other_actions"] = self._other_actions.total()
        feedback["unreadable"] = self._bad_feedback.count
        first, last = tables.period()
        found = Findings(
            action=scope.action,
            sample=scope.sample,
            first=iso(first),
            last=iso(last),
            foreign=not (records["ranked"] or records["holdout"] or records["paused"]),
            simulated=self._simulated,
            records=records,
            feedback=feedback,
            profiles=[],
        )
        show(30)
        curves = self._measure(found)

        accounts, candidates = Accounts(self._database), self._candidates
        repeats, clicks = tables.repeats(), tables.clicks()
        for step, file in enumerate(candidates.files):
            show(60 + 40 * step // len(candidates.files))
            for kind, entries in exposure.entries(file, curves, repeats, clicks):
                accounts.book(kind, entries)
        found.providers = accounts.listed("provider", list(candidates.providers), provider)
        found.groups = accounts.listed("group", list(candidates.groups))
        accounts.add_misallocation(found)

        actions = [action for action, _ in self._other_actions.most_common(5)]
        faults = (self._bad_records.first, self._bad_feedback.first)
        found.warnings = list(text.warnings(found, actions, *faults))
        return found

    def export(self, path: Path) -> None:
        """After `findings`: write each item shown, with whether it was clicked, as Parquet."""
        self._tables.export(path, list(self._profiles))

    def _require_pages(self, records: dict[str, int]) -> None:
        if any(records[kind] for kind in ("ranked", "holdout", "paused", "foreign")):
            return
        if records["without_details"]:
            cause = "no record has details: give `run` or `replay` --record-details"
        elif records["undated"]:
            cause = "the records have no time, so --since and --until leave out all of them"
        elif records["outside_period"]:
            cause = "no page lies between --since and --until"
        elif records["unranked"]:
            cause = "every impression expired or was of an unknown query"
        elif records["unreadable"]:
            cause = f"no record can be read. {self._bad_records.first}"
        elif self._scope.sample < 1:
            cause = "there are no records in this period and sample"
        else:
            cause = "there are no records in this period"
        raise WorkerError(f"nothing to audit: {cause}")

    def _measure(self, found: Findings) -> dict[int, Floats]:
        """Adds attention and costs. Returns the curves by which exposure is to be counted."""
        kind = "foreign" if found.foreign else "ranked"
        curves, comparisons = {}, []
        for number, pages in self._tables.profiles(kind):
            profile, comparison = self._profile(kind, number, pages)
            found.profiles.append(profile)
            if profile.exposure:
                curves[number] = np.array(profile.exposure)
            if comparison:
                comparisons.append(comparison)
        found.holdout_cost = estimate.holdout_cost(*self._tables.arms())
        measured = sum(profile.impressions for profile in found.profiles if profile.attention)
        if comparisons and measured >= _LEAST_MEASURED * found.records["ranked"]:
            found.exposure_by = "measured"
            stop = any(profile.visitors_stop for profile in found.profiles)
            found.click_cost = estimate.click_cost(comparisons, stop)
        else:
            curves = {}
        found.exposure = self._tables.exposure(curves)
        return curves

    def _profile(self, kind: str, number: int, pages: int) -> tuple[Profile, Comparison | None]:
        tables = self._tables
        if kind == "foreign":
            assumed = expohedron.dcg(tables.longest_page(kind))
        else:
            assumed = tables.assumed(number)
        counts, buckets = count_strata(self._database, kind, number, len(assumed))
        used, clicks, firsts = tables.page_totals(kind, number)
        profile = Profile(list(self._profiles)[number], pages, clicks, assumed.tolist())
        try:
            fit = estimate.fit_attention(counts, assumed, clicks)
        except estimate.Unmeasurable as why:
            profile.unmeasured = str(why)
            return profile, None
        profile.attention = [place.estimate if place else None for place in fit.places]
        profile.attention_intervals = fit.places
        profile.exposure = _filled(fit.places, assumed)
        if kind == "foreign":
            return profile, None

        comparison = estimate.compare_with_sorting(counts, fit)
        profile.visitors_stop = estimate.visitors_stop(used, clicks, firsts)
        profile.click_cost = estimate.click_cost([comparison], profile.visitors_stop)
        band = np.arange(BUCKETS) * _BANDS // BUCKETS
        shown, summed = np.bincount(band, buckets.showings), np.bincount(band, buckets.scores)
        profile.scores = [
            ScoreBand(float(summed[index] / shown[index]), int(shown[index]), rate)
            for index, rate in estimate.click_rates(counts, fit, band).items()
        ]
        return profile, comparison


def _filled(places: list[Interval | None], assumed: Floats) -> list[float]:
    """A place that was not measured follows the assumed curve from the nearest that was."""
    known = [(index, place.estimate) for index, place in enumerate(places) if place]
    curve = []
    for index in range(len(places)):
        nearest, attention = min(known, key=lambda place: abs(place[0] - index))
        ratio = assumed[index] / assumed[nearest] if assumed[nearest] else 1.0
        curve.append(float(attention * ratio))
    return curve
