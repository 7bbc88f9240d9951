"""The findings in words and tables, which the terminal and the report share."""

import csv
import io
import re
from collections.abc import Iterator

from stream_ranker.messages.errors import counted, printable, quoted

from .findings import Account, Findings, Interval, Profile, Share

Row = tuple[str, ...]

ATTENTION_HEADINGS = ("place", "assumed", "measured", "95% interval")
SCORE_HEADINGS = ("score", "showings", "click rate", "95% interval")
SHARE_HEADINGS = ("deserved", "delivered", "of deserved", "by sorting", "clicks")
DAY_HEADINGS = ("day", "misallocated", "by sorting")
UNIT = "Exposure is in views at the first place, by the {} attention."
NOT_BOOKED = "Pins, holdouts and pauses are left out."

# The keys of the findings' `records` and `feedback`, with their words.
RECORD_FATES = {
    "ranked": "ranked",
    "holdout": "holdouts",
    "paused": "during a pause, left out",
    "foreign": "ranked by Metarank",
    "unranked": "expired or of an unknown query, left out",
    "without_details": "without details, left out",
    "outside_period": "outside the period",
    "undated": "with no time, left out",
    "repeats": "repeats of an impression id",
    "ambiguous": "ids with different pages",
    "unreadable": "unreadable",
}
FEEDBACK_FATES = {
    "matched": "on an item of a page",
    "pinned": "on a pin, left out",
    "no_record": "matching no record",
    "not_shown": "on an item that was not on the page",
    "no_page": "on an impression whose page is not known",
    "outside_period": "outside the period",
    "repeats": "repeats",
    "other_actions": "of other actions",
    "unreadable": "unreadable",
}
_MOST_UNMATCHED = 0.05  # of the events; some always cross the period's start


def period(found: Findings) -> str:
    if not (found.first and found.last):
        return "records with no time"
    first, last = (time[:16].replace("T", " ") for time in (found.first, found.last))
    return f"{first} to {last} UTC"


def tallies(found: Findings) -> list[str]:
    """What became of the records, and of the feedback."""
    lines = []
    for title, counts, meanings in (
        ("Records", found.records, RECORD_FATES),
        ("Feedback", found.feedback, FEEDBACK_FATES),
    ):
        parts = [f"{counts[key]:,} {meaning}" for key, meaning in meanings.items() if counts[key]]
        lines.append(f"{title}: {'; '.join(parts) or 'none'}.")
    return lines


def verdict(found: Findings) -> str:
    if found.click_cost:
        return f"Fairness cost {_cost(found.click_cost, found.action)}, against plain sorting."
    if not found.profiles:
        return "No page was ranked fairly, so the pages never vary and nothing can be measured."
    if found.profiles[0].unmeasured:
        return f"Attention and cost cannot be measured: {found.profiles[0].unmeasured}."
    if found.foreign:
        return "We did not rank this log, so it shows attention, but no cost and no providers."
    return "There is no cost over all pages, since too many are of profiles that are unmeasured."


def outcomes(found: Findings) -> Iterator[str]:
    """The sentences that follow the verdict."""
    if found.holdout_cost:
        yield f"By the holdout, fairness cost {_cost(found.holdout_cost, found.action)}."
    elif found.records["holdout"]:
        yield "The holdout gives no cost: too few clicks, on days with both kinds of page."
    if found.misallocation is not None:
        yield (
            f"{found.misallocation:.2%} of exposure went to the wrong provider, against "
            f"{found.misallocation_by_sorting:.2%} by sorting. The assumed attention makes it "
            f"look like {found.misallocation_by_assumed:.2%}."
        )


def _cost(cost: Interval, action: str) -> str:
    what = "clicks" if action == "click" else f"{quoted(action)} events"
    return f"{cost.estimate:z.1%} of {what} (from {cost.low:z.1%} to {cost.high:z.1%})"


def caveats(found: Findings) -> Iterator[str]:
    """The warnings that a statement must carry too."""
    if found.simulated:
        yield "The visitors are simulated, so these figures say nothing about real ones"
    if found.sample < 1:
        yield (
            f"This is a sample of {100 * found.sample:g}% of the impressions. Sums are not scaled "
            "up, and chance makes misallocation look larger than it is"
        )


def warnings(
    found: Findings, other_actions: list[str], bad_record: str, bad_feedback: str
) -> Iterator[str]:
    """Each is a sentence without its full stop."""
    records, feedback = found.records, found.feedback
    yield from caveats(found)
    fit, holdout = found.click_cost, found.holdout_cost
    if fit and holdout and (fit.high < holdout.low or holdout.high < fit.low):
        yield (
            f"The holdout ({holdout.estimate:z.1%}) and the fit ({fit.estimate:z.1%}) disagree on "
            "the cost. Trust the holdout if it was chosen at random, as it assumes no model"
        )
    for profile in found.profiles:
        where = "" if profile.name is None else f" in the profile {quoted(profile.name)}"
        if profile.visitors_stop:
            yield (
                f"Visitors{where} seem to stop after a click, which the fit does not assume. "
                "It then overstates the cost, so the interval reaches down to 0: use a holdout"
            )
        if len(profile.scores) > 1 and not _rises(profile):
            yield f"Higher scores{where} do not clearly get more clicks, so nDCG may say little"
    if found.foreign and found.profiles[0].attention:
        yield (
            "Attention comes from items that were shown at different places. If they were put "
            "higher for visitors who like them more, the true curve is flatter"
        )
    unmatched = feedback["no_record"] + feedback["not_shown"]
    if unmatched > _MOST_UNMATCHED * (unmatched + feedback["matched"]):
        yield f"{counted(unmatched, 'feedback event')} matched no record, or no item on its page"
    if other_actions and not feedback["matched"]:
        yield (
            f"No {quoted(found.action)} matches a page. --action can choose another, such as "
            f"{', '.join(map(quoted, other_actions))}"
        )
    foreign_beside_ours = 0 if found.foreign else records["foreign"]
    for count, noun, problem in (
        (records["without_details"], "record", "with no details, left out"),
        (records["undated"], "record", "with no time, left out of the period"),
        (foreign_beside_ours, "ranking", "of Metarank, left out beside ours"),
        (
            records["ambiguous"],
            "impression id",
            "with different pages. Only the first page counts, and not in the fit",
        ),
        (records["unreadable"], "record", f"that cannot be read. The first is {bad_record}"),
        (feedback["unreadable"], "event", f"that cannot be read. The first is {bad_feedback}"),
    ):
        if count:
            yield f"The input has {counted(count, noun)} {problem}"


def _rises(profile: Profile) -> bool:
    return profile.scores[-1].click_rate.low > profile.scores[0].click_rate.high


def profile_title(profile: Profile) -> str:
    name = "Attention" if profile.name is None else f"Attention in {quoted(profile.name)}"
    pages, clicks = counted(profile.impressions, "page"), counted(profile.clicks, "click")
    return f"{name}, from {pages} and {clicks}"


def profile_notes(found: Findings, profile: Profile) -> Iterator[str]:
    if profile.unmeasured:
        yield f"It cannot be measured: {profile.unmeasured}."
    if profile.click_cost and len(found.profiles) > 1:
        yield f"Here fairness cost {_cost(profile.click_cost, found.action)}."
    if len(profile.scores) > 1:
        low, high = profile.scores[0], profile.scores[-1]
        yield (
            f"At equal attention, scores near {high.score:.3g} get a click in "
            f"{high.click_rate.estimate:.1%} of showings, and scores near {low.score:.3g} in "
            f"{low.click_rate.estimate:.1%}."
        )
    if profile.attention and None in profile.attention:
        yield "At the places that were not measured, the rule follows the assumed curve."


def rule(profile: Profile) -> str:
    """The lines for the rules file."""
    name = profile.name
    if name is not None and not re.fullmatch(r"[A-Za-z0-9_-]+", name):
        escaped = (c if c.isprintable() else f"\\U{ord(c):08x}" for c in name)
        name = '"' + "".join(f"\\{c}" if c in '"\\' else c for c in escaped) + '"'
    weights = ",".join(f"{weight:.3g}" for weight in profile.exposure or ())
    return f'[{"default" if name is None else f"profiles.{name}"}]\nexposure = "{weights}"'


def attention_rows(profile: Profile) -> list[Row]:
    places = zip(profile.assumed, profile.attention_intervals or (), strict=False)
    return [
        (str(number), f"{assumed:.2f}", *_with_interval(measured, ".2f"))
        for number, (assumed, measured) in enumerate(places, start=1)
    ]


def score_rows(profile: Profile) -> list[Row]:
    return [
        (f"{band.score:.3g}", f"{band.showings:,}", *_with_interval(band.click_rate, ".1%"))
        for band in profile.scores
    ]


def _with_interval(value: Interval | None, form: str) -> Row:
    if value is None:
        return "-", "-"
    return f"{value.estimate:{form}}", f"{value.low:{form}} to {value.high:{form}}"


def day_rows(found: Findings) -> list[Row]:
    return [
        (day.day or "undated", f"{day.misallocation:.2%}", f"{day.misallocation_by_sorting:.2%}")
        for day in found.days
    ]


def name_of(account: Account) -> str:
    return printable(account.id) or "(none)"


def share_cells(share: Share) -> Row:
    met = f"{share.delivered / share.deserved:.1%}" if share.deserved else "-"
    sums = (f"{share.deserved:,.1f}", f"{share.delivered:,.1f}", met, f"{share.sorting:,.1f}")
    return (*sums, f"{share.clicks:,}")


def statement_rows(account: Account) -> list[Row]:
    days = [(day.day or "undated", *share_cells(day)) for day in account.days]
    return [*days, ("all", *share_cells(account))]


def group_notes(found: Findings) -> list[str]:
    whole = found.exposure or 1
    return [
        f"{quoted(group.id)} got {group.delivered / whole:.2%} of all exposure, against "
        f"{group.sorting / whole:.2%} by sorting."
        for group in found.groups
    ]


def statements_csv(found: Findings) -> str:
    """A row for each provider and day, or one for a provider that has totals only."""
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(("provider", "day", "deserved", "delivered", "sorting", "clicks", "basis"))
    basis: str = found.exposure_by
    if found.simulated:
        basis += ", of simulated visitors"
    if found.sample < 1:
        basis += f", in a sample of {found.sample:g}"
    for account in found.providers:
        name = printable(account.id)
        if name.lstrip().startswith(("=", "+", "-", "@")):  # a spreadsheet would run it
            name = f"'{name}"
        rows: list[tuple[str, Share]] = [(day.day or "", day) for day in account.days]
        for day, share in rows or [("all", account)]:
            sums = (round(value, 3) for value in (share.deserved, share.delivered, share.sorting))
            writer.writerow((name, day, *sums, share.clicks, basis))
    return out.getvalue()
