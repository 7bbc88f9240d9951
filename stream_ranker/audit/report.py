"""The page that `audit --report` writes."""

from stream_ranker.report.markup import callout, document, figure, safe, table
from stream_ranker.report.svg import Plot, counting, linear

from . import text
from .findings import Account, Findings, Profile

_LISTED, _DRAWN = 200, 40
_TERMS = {
    "attention": "How much a place of the page is looked at, the first being 1. It is measured "
    "from the clicks on like items that were shown at different places.",
    "assumed": "The attention by which the worker ranked and booked these pages.",
    "cost": "The share of clicks lost against plain sorting. Its interval covers chance at 95%, "
    "and a tenth of the cost more for the model's error.",
    "holdout": "Pages that callers asked to have sorted plainly. Its interval covers chance only.",
    "deserved": "The exposure that a provider's or group's candidates merited in their requests.",
    "by sorting": "What plain sorting would have given, under the same caps and pins.",
    "misallocated": "The share of all exposure that went to the wrong provider: half the sum of "
    "the gaps between deserved and delivered. A day's is higher than a longer period's.",
}


def html(found: Findings, source: str) -> str:
    leads = "".join(f'<p class="lead">{safe(sentence)}</p>' for sentence in text.outcomes(found))
    header = (
        f'<p class="quiet">Audit of <bdi>{safe(source)}</bdi>: {text.period(found)}</p>'
        f"<h1>{safe(text.verdict(found))}</h1>{leads}"
        + "".join(f'<p class="quiet">{line}</p>' for line in text.tallies(found))
        + "".join(callout("Warning", f"{warning}.") for warning in found.warnings)
    )
    parts = [_profile(found, profile) for profile in found.profiles]
    if found.groups:
        notes = "".join(f"<p>{safe(note)}</p>" for note in text.group_notes(found)[:_LISTED])
        parts.append(f"<h2>Groups</h2>{notes}{_accounts(found, found.groups, 'group')}")
    if found.providers:
        parts.append(_providers(found))
    return document(f"Audit of {source}", header, "".join(parts), _TERMS)


def _profile(found: Findings, profile: Profile) -> str:
    parts = [f"<h2>{safe(text.profile_title(profile))}</h2>"]
    parts += [f"<p>{safe(note)}</p>" for note in text.profile_notes(found, profile)]
    if profile.attention:
        lines = "\n".join(map(safe, text.rule(profile).splitlines()))
        tables = [table("figures", text.ATTENTION_HEADINGS, text.attention_rows(profile))]
        charts = [_attention(profile)]
        if len(profile.scores) > 1:
            tables.append(table("figures", text.SCORE_HEADINGS, text.score_rows(profile)))
            charts.append(_scores(profile))
        parts += [
            f"<p>To rank by the measured attention, put this in the rules:</p><pre>{lines}</pre>",
            f'<div class="charts">{"".join(charts)}</div>',
            f'<div class="pair">{"".join(tables)}</div>',
        ]
    return "".join(parts)


def _attention(profile: Profile) -> str:
    intervals = enumerate(profile.attention_intervals or (), start=1)
    measured = {number: place for number, place in intervals if place}
    top = max(*profile.assumed, *(place.high for place in measured.values()))
    plot = Plot(counting("place", len(profile.assumed)), linear("attention", 0, top))
    plot.line(range(1, len(profile.assumed) + 1), profile.assumed, "target")
    plot.line(measured, [place.estimate for place in measured.values()], "plan")
    for number, place in measured.items():
        plot.whisker(number, place.low, place.high, "plan")
    keys = {"plan": "measured", "target": "assumed"}
    return figure("Attention by place", plot, keys, "The whiskers are 95% intervals.")


def _scores(profile: Profile) -> str:
    scores = [band.score for band in profile.scores]
    rates = [band.click_rate for band in profile.scores]
    # The rates that would make nDCG a true measure of clicks, with as many clicks in all.
    clicks = sum(band.click_rate.estimate * band.showings for band in profile.scores)
    slope = clicks / sum(band.score * band.showings for band in profile.scores)
    top = max(slope * scores[-1], *(rate.high for rate in rates))
    plot = Plot(linear("score", scores[0], scores[-1]), linear("click rate", 0, top, "%"))
    plot.line(scores, [slope * score for score in scores], "target")
    plot.line(scores, [rate.estimate for rate in rates], "plan")
    for score, rate in zip(scores, rates, strict=True):
        plot.whisker(score, rate.low, rate.high, "plan")
    note = "Where clicks rise more steeply than scores, fairness costs more clicks than nDCG."
    keys = {"plan": "measured", "target": "in proportion to the score"}
    return figure("Click rate by score, at equal attention", plot, keys, note)


def _providers(found: Findings) -> str:
    charts = [_shares(found.providers[:_DRAWN])] if len(found.providers) > 1 else []
    if len(found.days) > 1:
        charts.append(_days(found))
    section = f'<h2>Providers</h2><div class="charts">{"".join(charts)}</div>'
    if found.days:
        days = table("figures", text.DAY_HEADINGS, text.day_rows(found))
        section += f'<div class="pair">{days}</div>'
    return f"{section}<h2>Statements</h2>{_accounts(found, found.providers, 'provider')}"


def _shares(providers: list[Account]) -> str:
    top = max(max(p.deserved, p.delivered, p.sorting) for p in providers)
    x = counting("providers, most deserving first", len(providers))
    unit, title = (1000, "exposure, in thousands") if top >= 10_000 else (1, "exposure")
    plot = Plot(x, linear(title, 0, top / unit or 1))
    edges = [index + 0.5 for index in range(len(providers) + 1)]
    plot.steps(edges, [p.delivered / unit for p in providers], "plan", filled=True)
    plot.steps(edges, [p.sorting / unit for p in providers], "sorting")
    plot.steps(edges, [p.deserved / unit for p in providers], "target")
    keys = {"area plan": "delivered", "target": "deserved", "sorting": "by sorting"}
    return figure("Exposure per provider", plot, keys, f"These are the largest {len(providers)}.")


def _days(found: Findings) -> str:
    served = [day.misallocation for day in found.days]
    by_sorting = [day.misallocation_by_sorting for day in found.days]
    y = linear("misallocated", 0, max(*served, *by_sorting, 0.005), "%")
    plot = Plot(counting("day", len(served)), y)
    plot.line(range(1, len(served) + 1), by_sorting, "sorting")
    plot.line(range(1, len(served) + 1), served, "plan")
    note = f"The days that had pages, from {found.days[0].day or 'those with no time'}."
    return figure("Misallocation by day", plot, {"plan": "served", "sorting": "by sorting"}, note)


def _accounts(found: Findings, accounts: list[Account], noun: str) -> str:
    def spans(cells: text.Row) -> str:
        return "".join(f"<span>{cell}</span>" for cell in cells)

    note = f"{text.UNIT.format(found.exposure_by)} {text.NOT_BOOKED} Open a row for its days."
    if len(accounts) > _LISTED:
        note += f" These are the largest {_LISTED} of {len(accounts):,}; --json has all."
    parts = [f'<p class="note">{note}</p><div class="accounts">']
    parts.append(f'<div class="heading">{spans((noun, *text.SHARE_HEADINGS))}</div>')
    opening = "<details open>" if len(accounts) == 1 else "<details>"
    for account in accounts[:_LISTED]:
        parts.append(
            f"{opening}<summary>"
            f"<span><bdi>{safe(account.id) or '(none)'}</bdi></span>"
            f"{spans(text.share_cells(account))}</summary>"
            f"{table('figures', ('day', *text.SHARE_HEADINGS), text.statement_rows(account))}"
            "</details>"
        )
    return "".join(parts) + "</div>"
