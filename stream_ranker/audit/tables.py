"""The joins and sums, in a DuckDB database that lives in a temporary folder."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import msgspec
import numpy as np

from stream_ranker.errors import WorkerError
from stream_ranker.messages.details import PIN
from stream_ranker.messages.feedback import Feedback

from .estimate import LEAST_SHOWINGS, Counts, Floats, Integers
from .exposure import Columns, providers_of
from .records import Record

DAY_MS, UNDATED = 86_400_000, -1
BUCKETS = 40  # of scores, with as many showings in each
MOST_PLACES = 100  # later ones are measured together with the last of these
_MOST_CELLS = 1_000_000  # strata of items, or of kin, times places
_LEAST_ON_A_DAY = 5  # pages of each kind, for a day to enter the holdout's comparison
_BUFFER_BYTES = 16 << 20
# What exceeds this goes to disk. Each thread needs a part, so their number is fixed too.
_SETTINGS = {"memory_limit": "900MB", "threads": "2", "preserve_insertion_order": "false"}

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
_SUMS = "sum(deserved), sum(delivered), sum(sorting), sum(clicks)::BIGINT"


@contextmanager
def temporary_tables() -> Iterator["Tables"]:
    with TemporaryDirectory(prefix="stream-ranker-audit-") as name:
        settings: dict[str, Any] = _SETTINGS | {"autoinstall_known_extensions": "false"}
        try:
            with duckdb.connect(Path(name, "audit.duckdb"), config=settings) as database:
                yield Tables(database, Path(name))
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            raise WorkerError(
                f"the audit ran out of room, or cannot write: {str(error).splitlines()[0]}. "
                "TMPDIR says where it works, and --sample needs less"
            ) from None


class _Loader:
    """Fills a table through a file of JSON lines, which DuckDB reads faster than Python's rows."""

    def __init__(self, tables: "Tables", name: str, columns: dict[str, str]) -> None:
        self._tables, self._name, self._columns = tables, name, columns
        self._buffer = bytearray()
        self._encode = msgspec.json.Encoder().encode_into
        tables.run(f"CREATE TABLE {name} ({', '.join(f'{c} {t}' for c, t in columns.items())})")

    def add(self, *values: object) -> None:
        self._encode(dict(zip(self._columns, values, strict=False)), self._buffer, -1)
        self._buffer += b"\n"
        if len(self._buffer) > _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._buffer:
            file = self._tables.folder / "rows.json"
            file.write_bytes(self._buffer)
            self._buffer.clear()
            source = f"read_json(?, format = 'newline_delimited', columns = {self._columns})"
            self._tables.run(f"INSERT INTO {self._name} FROM {source}", str(file))


class Tables:
    """Add pages and feedback in any order, call `join`, and then ask."""

    def __init__(self, database: duckdb.DuckDBPyConnection, folder: Path) -> None:
        self._database, self.folder = database, folder
        self.run("SET enable_progress_bar = false")
        self._pages = _Loader(self, "pages", _PAGES)
        self._feedback = _Loader(self, "feedback", _FEEDBACK)
        self.run("""
            CREATE TABLE accounts (
                kind VARCHAR, id INTEGER, day INTEGER, deserved DOUBLE, delivered DOUBLE,
                sorting DOUBLE, clicks DOUBLE, assumed_deserved DOUBLE,
                assumed_delivered DOUBLE)""")

    def run(self, query: str, *parameters: object) -> list[tuple[Any, ...]]:
        return self._database.execute(query, parameters or None).fetchall()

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
        self.run("""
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

            -- Scores within a two-thousandth of each other, which keeps their list short.
            CREATE MACRO grade(score) AS round(2000 * ln(greatest(score, 1e-12)))::INTEGER;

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
        [(repeats, ambiguous)] = self.run("""
            SELECT count(*) FILTER (repeated), count(*) FILTER (ambiguous AND NOT repeated)
            FROM twins""")
        kinds = dict(self.run("SELECT kind, count(*) FROM pages GROUP BY ALL"))
        return kinds | {"repeats": repeats, "ambiguous": ambiguous}

    def feedback_counts(self) -> dict[str, int]:
        """What became of each event. The counts add up to all that were added."""
        [(added, distinct, matched, pinned)] = self.run("""
            SELECT (SELECT count(*) FROM feedback), (SELECT count(*) FROM events),
                (SELECT count(*) FROM unpinned WHERE clicked),
                (SELECT count(*) FROM places WHERE clicked AND pinned AND kind <> 'foreign')""")
        fates = dict(
            self.run("""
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
        [(first, last)] = self.run("SELECT min(time_ms), max(time_ms) FROM pages WHERE len(items)")
        return first, last

    def profiles(self, kind: str) -> list[tuple[int, int]]:
        """Each profile with its pages, the busiest first."""
        query = "SELECT profile, count(*) FROM pages WHERE kind = ? GROUP BY 1 ORDER BY 2 DESC, 1"
        return self.run(query, kind)

    def assumed(self, profile: int) -> Floats:
        """The mean weight that the worker gave each place, the first being 1."""
        query = f"""
            SELECT avg(assumed) FROM places
            WHERE kind = 'ranked' AND profile = {profile} AND place < {MOST_PLACES}
            GROUP BY place ORDER BY place"""
        return np.array(self.run(query), np.float64).ravel()

    def longest_page(self, kind: str) -> int:
        [(longest,)] = self.run("SELECT max(len(items)) FROM pages WHERE kind = ?", kind)
        return min(int(longest), MOST_PLACES)

    def counts(self, kind: str, profile: int, places: int) -> tuple[Counts, Floats, Floats]:
        """The estimator's input, and each bucket's showings and sum of scores.

        Within a score bucket and a sorted place, an item that a query often shows is a stratum.
        Rarer ones join their kin, of the same provider and groups: the worker moves items for
        those, and visitors may like them more or less than their scores say. The rest are pooled.
        A foreign log has no scores to pool by, so its rare items are left out.
        """
        foreign, last = kind == "foreign", MOST_PLACES - 1
        often = f"""
            HAVING count(*) >= {2 if foreign else LEAST_SHOWINGS}
            ORDER BY count(*) DESC, key LIMIT {_MOST_CELLS // max(places, 1)}"""
        self.run(f"""
            CREATE OR REPLACE VIEW chosen AS
            FROM unpinned WHERE kind = '{kind}' AND profile = {profile} AND NOT ambiguous;

            CREATE OR REPLACE TABLE grades AS
            SELECT grade, shown, least({BUCKETS - 1}, floor(
                {BUCKETS} * (sum(shown) OVER (ORDER BY grade) - shown / 2) / sum(shown) OVER ()
                ))::INTEGER AS bucket
            FROM (
                SELECT grade, sum(shown) AS shown
                FROM (
                    SELECT grade, 1 AS shown FROM chosen
                    UNION ALL SELECT sorted_grade, 0 FROM chosen)
                GROUP BY ALL);

            CREATE OR REPLACE VIEW showings AS
            SELECT hash(pair, bucket, rank) AS own, hash(kin, bucket, rank) AS shared, *
            FROM (
                SELECT pair, kin, bucket, least(sorted_place, {last}) AS rank, place,
                    1 AS shown, clicked::INTEGER AS clicks, 0 AS by_sorting
                FROM chosen JOIN grades USING (grade)
                UNION ALL
                SELECT sorted_pair, sorted_kin, bucket, least(place, {last}), place, 0, 0, 1
                FROM chosen JOIN grades ON grades.grade = sorted_grade WHERE {not foreign});

            CREATE OR REPLACE TABLE items AS
            SELECT own AS key FROM showings WHERE shown = 1 GROUP BY key {often};

            CREATE OR REPLACE TABLE kins AS
            SELECT shared AS key FROM showings ANTI JOIN items ON items.key = own
            WHERE shown = 1 GROUP BY shared {often}""")
        cells = self._arrays(f"""
            SELECT dense_rank() OVER (ORDER BY key, bucket, rank) - 1 AS stratum,
                bucket, place, shown, clicks, by_sorting
            FROM (
                SELECT coalesce(items.key, kins.key, 0) AS key, bucket, rank,
                    least(place, {last}) AS place, sum(shown)::DOUBLE AS shown,
                    sum(clicks)::DOUBLE AS clicks, sum(by_sorting)::DOUBLE AS by_sorting
                FROM showings
                LEFT JOIN items ON items.key = own LEFT JOIN kins ON kins.key = shared
                WHERE items.key IS NOT NULL OR {not foreign} GROUP BY ALL)""")
        strata = cells["stratum"].max(initial=0) + 1
        matrices, bucket = np.zeros((3, strata, places)), np.zeros(strata, np.int64)
        for matrix, name in zip(matrices, ("shown", "clicks", "by_sorting"), strict=True):
            matrix[cells["stratum"], cells["place"]] = cells[name]
        bucket[cells["stratum"]] = cells["bucket"]
        grades = self._arrays(
            "SELECT bucket, grade, shown::DOUBLE AS shown FROM grades WHERE shown"
        )
        scores = np.exp(grades["grade"] / 2000) * grades["shown"]
        shown, scores = (
            np.bincount(grades["bucket"], weights, BUCKETS).astype(np.float64)
            for weights in (grades["shown"], scores)
        )
        return Counts(matrices[0], matrices[1], matrices[2], bucket), shown, scores

    def page_totals(self, kind: str, profile: int) -> tuple[int, int, Floats]:
        """The pages that the fit uses, their clicks, and their first clicks by place."""
        query = """
            SELECT first_click, sum(pages), sum(pages * clicks)
            FROM page_clicks WHERE kind = ? AND profile = ? GROUP BY ALL ORDER BY ALL"""
        rows = self.run(query, kind, profile)
        firsts = np.array([pages for place, pages, _ in rows if place is not None], np.float64)
        return sum(row[1] for row in rows), sum(row[2] for row in rows), firsts

    def exposure(self, curves: Mapping[int, Floats]) -> float:
        """All that ranked pages gave, by these profiles' curves and the others' assumed ones."""
        total = 0.0
        for profile, place, shown, assumed in self.run("""
            SELECT profile, place, count(*), sum(assumed) FROM unpinned WHERE kind = 'ranked'
            GROUP BY ALL ORDER BY ALL"""):
            curve = curves.get(profile)
            total += assumed if curve is None else shown * curve[min(place, len(curve) - 1)]
        return float(total)

    def arms(self) -> tuple[Floats, Floats]:
        """The input of `holdout_cost`."""
        rows = self.run(f"""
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
        return self._arrays("SELECT number::BIGINT AS number FROM twins WHERE repeated")["number"]

    def clicks(self) -> tuple[Integers, Integers]:
        found = self._arrays("SELECT number, place FROM unpinned WHERE clicked ORDER BY number")
        return found["number"], found["place"]

    def book(self, kind: str, entries: Columns) -> None:
        self._database.register("entries", entries)
        self.run(f"""
            INSERT INTO accounts
            SELECT '{kind}', id, day, sum(deserved), sum(delivered), sum(sorting), sum(clicks),
                sum(assumed_deserved), sum(assumed_delivered)
            FROM entries GROUP BY id, day""")
        self._database.unregister("entries")

    def totals(self, kind: str) -> list[tuple[Any, ...]]:
        """The id, deserved, delivered, sorting and clicks of each account, the largest first."""
        return self.run(
            f"SELECT id, {_SUMS} FROM accounts WHERE kind = ? GROUP BY id ORDER BY 2 DESC, 1", kind
        )

    def days(self, kind: str, ids: list[int]) -> list[tuple[Any, ...]]:
        """The same by day, with the day after the id."""
        query = f"""
            SELECT id, day, {_SUMS} FROM accounts
            WHERE kind = ? AND id IN (SELECT unnest(?::INTEGER[])) GROUP BY id, day ORDER BY day"""
        return self.run(query, kind, ids)

    def misallocation(self, by_day: bool) -> list[tuple[Any, ...]]:
        """The day or 0, then as served, by sorting, and as served by the assumed attention."""
        return self.run(f"""
            SELECT day, sum(abs(deserved - delivered)) / 2 / sum(deserved),
                sum(abs(deserved - sorting)) / 2 / sum(deserved),
                sum(abs(assumed_gap)) / 2 / sum(assumed)
            FROM (
                SELECT {"day" if by_day else "0"} AS day, id, sum(deserved) AS deserved,
                    sum(delivered) AS delivered, sum(sorting) AS sorting,
                    sum(assumed_deserved - assumed_delivered) AS assumed_gap,
                    sum(assumed_deserved) AS assumed
                FROM accounts WHERE kind = 'provider' GROUP BY ALL)
            GROUP BY day HAVING sum(deserved) > 0 AND sum(assumed) > 0 ORDER BY day""")

    def export(self, path: Path, profiles: list[str | None]) -> None:
        """Writes the joined table as Parquet, with places counted from 1."""
        self.run("CREATE TABLE names (profile INTEGER, name VARCHAR)")
        for number, name in enumerate(profiles):
            self.run("INSERT INTO names VALUES (?, ?)", number, name)
        self._database.sql("""
            SELECT impression_id, query_id, make_timestamp(time_ms * 1000) AS time, kind,
                name AS profile, place + 1 AS place, item, provider, groups,
                relevance IS NULL AND kind <> 'foreign' AS pinned,
                if(kind = 'foreign', NULL, relevance) AS relevance, assumed AS assumed_attention,
                sorted_place + 1 AS sorted_place, sorted_item, sorted_relevance, ambiguous, clicked
            FROM joined JOIN names USING (profile)
            """).write_parquet(str(path.absolute()), compression="zstd")

    def _arrays(self, query: str) -> Columns:
        return {
            name: np.asarray(values)
            for name, values in self._database.execute(query).fetchnumpy().items()
        }


def _on(page: list[int], values: list[Any] | None) -> list[Any] | None:
    """The candidates' values by place."""
    return None if values is None else [None if at == PIN else values[at] for at in page]
