"""The pages and the feedback as tables: their join, and the sums that are read from it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stream_ranker.messages.details import PIN
from stream_ranker.messages.feedback import Feedback

from .database import Database, Loader
from .estimate import Floats, Integers
from .exposure import providers_of
from .records import Record

DAY_MS, UNDATED = 86_400_000, -1
MOST_PLACES = 100  # later ones are measured together with the last of these
GRADES = 2000  # scores within this part of each other share a grade, which keeps their list short
_LEAST_ON_A_DAY = 5  # pages of each kind, for a day to enter the holdout's comparison

# A page's lists have an entry for each place. A pin's relevance is null.
_PAGES = {
    "number": "INTEGER",
    "impression_id": "VARCHAR",
    "query_id": "VARCHAR",
    "kind": "VARCHAR",
    "time_ms": "BIGINT",
    "day": "INTEGER",
    "profile": "INTEGER",
    "items": "VARCHAR[]",
    "relevance": "DOUBLE[]",
    "providers": "VARCHAR[]",
    "groups": "VARCHAR[][]",
    "assumed": "DOUBLE[]",
    "sorted_places": "INTEGER[]",
    "sorted_items": "VARCHAR[]",
    "sorted_relevance": "DOUBLE[]",
    "sorted_providers": "VARCHAR[]",
    "sorted_groups": "VARCHAR[][]",
}
_FEEDBACK = {
    "impression_id": "VARCHAR",
    "item": "VARCHAR",
    "after": "BOOLEAN",  # it came after the period, so its record may not have been read
}


class Tables:
    """Add pages and feedback in any order, call `join`, and then ask."""

    def __init__(self, database: Database) -> None:
        self._database, self._run = database, database.run
        self._pages = Loader(database, "pages", _PAGES)
        self._feedback = Loader(database, "feedback", _FEEDBACK)

    def add_page(self, number: int, record: Record, kind: str, day: int, profile: int) -> None:
        head = (number, record.impression_id, record.query_id, kind, record.time_ms, day, profile)
        details = record.details
        if kind == "foreign":
            first = {item: place for place, item in reversed(list(enumerate(record.ranking)))}
            # An item's second place on a page is left out as a pin is.
            level = [1 if first[item] == at else None for at, item in enumerate(record.ranking)]
            self._pages.add(*head, record.ranking, level)
        elif details and kind in ("ranked", "holdout", "paused"):
            page, sorted_page = details.page, details.sorted_page
            described = (details.relevance, providers_of(details), details.groups)
            sorted_place = {at: place for place, at in enumerate(sorted_page) if at != PIN}
            self._pages.add(
                *head,
                record.ranking[: len(page)],
                *[_on(page, values) for values in described],
                details.exposure,
                [sorted_place.get(at) for at in page],
                *[_on(sorted_page, values) for values in (details.ids, *described)],
            )
        else:
            self._pages.add(*head)

    def add_feedback(self, event: Feedback, after: bool) -> None:
        self._feedback.add(event.impression_id, event.item, after)

    def join(self) -> None:
        """Keeps one record of each impression, and makes `places`: a row for each item shown."""
        self._pages.flush()
        self._feedback.flush()
        # Where one id has different pages, nobody knows on which of them a click was.
        self._run(f"""
            CREATE TABLE twins AS
            SELECT number,
                row_number() OVER (same ORDER BY pageless, time_ms, print, number) > 1 AS repeated,
                min(print) OVER same <> max(print) OVER same AS ambiguous
            FROM (
                SELECT number, impression_id, time_ms, items IS NULL AS pageless,
                    hash(query_id, kind, items) AS print
                FROM pages WHERE impression_id IN (
                    SELECT impression_id FROM pages GROUP BY ALL HAVING count(*) > 1))
            WINDOW same AS (PARTITION BY impression_id);

            DELETE FROM pages WHERE number IN (SELECT number FROM twins WHERE repeated);

            CREATE TABLE events AS
            SELECT number, kind, item, after
            FROM (SELECT impression_id, item, bool_and(after) AS after FROM feedback GROUP BY ALL)
            LEFT JOIN pages USING (impression_id);

            CREATE VIEW joined AS
            SELECT shown.*, events.number IS NOT NULL AS clicked
            FROM (
                SELECT number, impression_id, query_id, kind, time_ms, day, profile,
                    number IN (SELECT number FROM twins WHERE ambiguous) AS ambiguous,
                    unnest(range(len(items))) AS place, unnest(items) AS item,
                    unnest(relevance) AS relevance, unnest(providers) AS provider,
                    unnest(groups) AS groups, unnest(sorted_groups) AS sorted_groups,
                    unnest(sorted_providers) AS sorted_provider,
                    unnest(assumed) / if(assumed[1] > 0, assumed[1], 1) AS assumed,
                    unnest(sorted_places) AS sorted_place,
                    unnest(sorted_items) AS sorted_item,
                    unnest(sorted_relevance) AS sorted_relevance
                FROM pages) AS shown
            LEFT JOIN events ON events.number = shown.number AND events.item = shown.item;

            CREATE MACRO grade(score) AS round({GRADES} * ln(greatest(score, 1e-12)))::INTEGER;

            -- The planner takes the unnested pages for few, and would hold them in memory.
            SET disabled_optimizers = 'build_side_probe_side,join_order';

            CREATE TABLE places AS
            SELECT number, kind, day, profile, ambiguous, place::INTEGER AS place, clicked,
                relevance IS NULL AS pinned,
                assumed, coalesce(sorted_place, -1) AS sorted_place,
                hash(query_id, item) AS pair, hash(query_id, sorted_item) AS sorted_pair,
                hash(provider, groups) AS kin, hash(sorted_provider, sorted_groups) AS sorted_kin,
                grade(relevance) AS grade, grade(sorted_relevance) AS sorted_grade
            FROM joined;

            CREATE VIEW unpinned AS FROM places WHERE NOT pinned;

            CREATE TABLE page_clicks AS
            SELECT kind, profile, day, clicks, first_click, count(*) AS pages
            FROM (
                SELECT number, kind, profile, day, sum(clicked::INTEGER) AS clicks,
                    min(if(clicked, place, NULL)) AS first_click
                FROM unpinned WHERE NOT ambiguous GROUP BY ALL)
            GROUP BY ALL""")

    def record_counts(self) -> dict[str, int]:
        [(repeats, ambiguous)] = self._run("""
            SELECT count(*) FILTER (repeated), count(*) FILTER (ambiguous AND NOT repeated)
            FROM twins""")
        kinds = dict(self._run("SELECT kind, count(*) FROM pages GROUP BY ALL"))
        return kinds | {"repeats": repeats, "ambiguous": ambiguous}

    def feedback_counts(self) -> dict[str, int]:
        """What became of each event. The counts add up to all that were added."""
        [(added, distinct, matched, pinned)] = self._run("""
            SELECT (SELECT count(*) FROM feedback), (SELECT count(*) FROM events),
                (SELECT count(*) FROM unpinned WHERE clicked),
                (SELECT count(*) FROM places WHERE clicked AND pinned AND kind <> 'foreign')""")
        fates = dict(
            self._run("""
            SELECT CASE
                WHEN kind IS NULL THEN if(after, 'outside_period', 'no_record')
                WHEN kind IN ('outside_period', 'undated') THEN 'outside_period'
                WHEN kind IN ('unranked', 'without_details') THEN 'no_page'
                ELSE 'on_page' END, count(*)
            FROM events GROUP BY ALL""")
        )
        not_shown = fates.pop("on_page", 0) - matched - pinned
        counts = {"matched": matched, "pinned": pinned, "not_shown": not_shown}
        return counts | fates | {"repeats": added - distinct}

    def period(self) -> tuple[int | None, int | None]:
        [(first, last)] = self._run("SELECT min(time_ms), max(time_ms) FROM pages WHERE len(items)")
        return first, last

    def profiles(self, kind: str) -> list[tuple[int, int]]:
        """Each profile with its pages, the busiest first."""
        query = "SELECT profile, count(*) FROM pages WHERE kind = ? GROUP BY 1 ORDER BY 2 DESC, 1"
        return self._run(query, kind)

    def assumed(self, profile: int) -> Floats:
        """The mean weight that the worker gave each place, the first being 1."""
        query = f"""
            SELECT avg(assumed) FROM places
            WHERE kind = 'ranked' AND profile = {profile} AND place < {MOST_PLACES}
            GROUP BY place ORDER BY place"""
        return np.array(self._run(query), np.float64).ravel()

    def longest_page(self, kind: str) -> int:
        [(longest,)] = self._run("SELECT max(len(items)) FROM pages WHERE kind = ?", kind)
        return min(int(longest), MOST_PLACES)

    def page_totals(self, kind: str, profile: int) -> tuple[int, int, Floats]:
        """The pages that the fit uses, their clicks, and their first clicks by place."""
        query = """
            SELECT first_click, sum(pages), sum(pages * clicks)
            FROM page_clicks WHERE kind = ? AND profile = ? GROUP BY ALL ORDER BY ALL"""
        rows = self._run(query, kind, profile)
        firsts = np.array([pages for place, pages, _ in rows if place is not None], np.float64)
        return sum(row[1] for row in rows), sum(row[2] for row in rows), firsts

    def exposure(self, curves: Mapping[int, Floats]) -> float:
        """All that ranked pages gave, by these profiles' curves and the others' assumed ones."""
        total = 0.0
        for profile, place, shown, assumed in self._run("""
            SELECT profile, place, count(*), sum(assumed) FROM unpinned WHERE kind = 'ranked'
            GROUP BY ALL ORDER BY ALL"""):
            curve = curves.get(profile)
            total += assumed if curve is None else shown * curve[min(place, len(curve) - 1)]
        return float(total)

    def arms(self) -> tuple[Floats, Floats]:
        """The input of `holdout_cost`."""
        rows = self._run(f"""
            WITH arms AS (
                SELECT kind, profile, day, sum(pages) AS n, sum(pages * clicks) / n AS mean,
                    (sum(pages * clicks * clicks) - n * mean * mean) / (n - 1) AS variance
                FROM page_clicks GROUP BY kind, profile, day HAVING n >= {_LEAST_ON_A_DAY})
            SELECT a.n, a.mean, a.variance, b.n, b.mean, b.variance
            FROM arms AS a JOIN arms AS b USING (profile, day)
            WHERE a.kind = 'ranked' AND b.kind = 'holdout'""")
        both = np.array(rows, np.float64).reshape(-1, 6)
        return both[:, :3], both[:, 3:]

    def repeats(self) -> Integers:
        query = "SELECT number::BIGINT AS number FROM twins WHERE repeated"
        return self._database.arrays(query)["number"]

    def clicks(self) -> tuple[Integers, Integers]:
        query = "SELECT number, place FROM unpinned WHERE clicked ORDER BY number"
        found = self._database.arrays(query)
        return found["number"], found["place"]

    def export(self, path: Path, profiles: list[str | None]) -> None:
        """Writes the joined table as Parquet, with places counted from 1."""
        self._run("CREATE TABLE names (profile INTEGER, name VARCHAR)")
        for number, name in enumerate(profiles):
            self._run("INSERT INTO names VALUES (?, ?)", number, name)
        query = """
            SELECT impression_id, query_id, make_timestamp(time_ms * 1000) AS time, kind,
                name AS profile, place + 1 AS place, item, provider, groups,
                relevance IS NULL AND kind <> 'foreign' AS pinned,
                if(kind = 'foreign', NULL, relevance) AS relevance, assumed AS assumed_attention,
                sorted_place + 1 AS sorted_place, sorted_item, sorted_relevance, ambiguous, clicked
            FROM joined JOIN names USING (profile)"""
        self._database.write_parquet(path, query)


def _on(page: list[int], values: list[Any] | None) -> list[Any] | None:
    """The candidates' values by place."""
    return None if values is None else [None if at == PIN else values[at] for at in page]
