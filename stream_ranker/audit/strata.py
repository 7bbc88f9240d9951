"""Dividing a profile's showings into the strata that `estimate` compares.

Within a score bucket and a sorted place, an item that a query often shows is a stratum. Rarer ones
join their kin, of the same provider and groups: the worker moves items for those, and visitors may
like them more or less than their scores say. The rest are pooled. A foreign log has no scores to
pool by, so its rare items are left out.
"""

from typing import NamedTuple

import numpy as np

from .database import Columns, Database
from .estimate import LEAST_SHOWINGS, Counts, Floats
from .tables import GRADES, MOST_PLACES

BUCKETS = 40  # of scores, with as many showings in each
_MOST_CELLS = 1_000_000  # strata of items, or of kin, times places


class Buckets(NamedTuple):
    """Each score bucket's showings, and the sum of their scores."""

    showings: Floats
    scores: Floats


def count_strata(
    database: Database, kind: str, profile: int, places: int
) -> tuple[Counts, Buckets]:
    """From the tables that `Tables.join` has made."""
    cells = _cells(database, kind, profile, places)
    strata = cells["stratum"].max(initial=0) + 1

    def matrix(name: str) -> Floats:
        values = np.zeros((strata, places))
        values[cells["stratum"], cells["place"]] = cells[name]
        return values

    bucket = np.zeros(strata, np.int64)
    bucket[cells["stratum"]] = cells["bucket"]
    counts = Counts(matrix("shown"), matrix("clicks"), matrix("by_sorting"), bucket)

    grades = database.arrays("SELECT bucket, grade, shown::DOUBLE AS shown FROM grades WHERE shown")
    scores = np.exp(grades["grade"] / GRADES) * grades["shown"]
    return counts, Buckets(
        np.bincount(grades["bucket"], grades["shown"], BUCKETS).astype(np.float64),
        np.bincount(grades["bucket"], scores, BUCKETS).astype(np.float64),
    )


def _cells(database: Database, kind: str, profile: int, places: int) -> Columns:
    """A row for each stratum and place. It leaves the table `grades` behind."""
    foreign, last = kind == "foreign", MOST_PLACES - 1
    often = f"""
        HAVING count(*) >= {2 if foreign else LEAST_SHOWINGS}
        ORDER BY count(*) DESC, key LIMIT {_MOST_CELLS // max(places, 1)}"""
    database.run(f"""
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
    return database.arrays(f"""
        SELECT dense_rank() OVER (ORDER BY key, bucket, rank) - 1 AS stratum,
            bucket, place, shown, clicks, by_sorting
        FROM (
            SELECT coalesce(items.key, kins.key, 0) AS key, bucket, rank,
                least(place, {last}) AS place, sum(shown)::DOUBLE AS shown,
                sum(clicks)::DOUBLE AS clicks, sum(by_sorting)::DOUBLE AS by_sorting
            FROM showings
            LEFT JOIN items ON items.key = own LEFT JOIN kins ON kins.key = shared
            WHERE items.key IS NOT NULL OR {not foreign} GROUP BY ALL)""")
