"""The accounts of providers and groups, summed by day from the entries that `exposure` makes."""

from datetime import date, timedelta

from .database import Columns, Database
from .findings import Account, Day, Findings, MisallocationDay
from .tables import UNDATED

_MOST_BY_DAY = 10_000  # accounts; the smaller ones get totals only
_FIELDS = ("deserved", "delivered", "sorting", "clicks")
_SUMS = "sum(deserved), sum(delivered), sum(sorting), sum(clicks)::BIGINT"


class Accounts:
    """A `kind` is "provider" or "group"."""

    def __init__(self, database: Database) -> None:
        self._database = database
        database.run("""
            CREATE TABLE accounts (
                kind VARCHAR, id INTEGER, day INTEGER, deserved DOUBLE, delivered DOUBLE,
                sorting DOUBLE, clicks DOUBLE, assumed_deserved DOUBLE,
                assumed_delivered DOUBLE)""")

    def book(self, kind: str, entries: Columns) -> None:
        query = f"""
            INSERT INTO accounts
            SELECT '{kind}', id, day, sum(deserved), sum(delivered), sum(sorting), sum(clicks),
                sum(assumed_deserved), sum(assumed_delivered)
            FROM entries GROUP BY id, day"""
        self._database.run_on("entries", entries, query)

    def listed(self, kind: str, names: list[str], wanted: str | None = None) -> list[Account]:
        """The largest first. Ids are positions in `names`. `wanted` has days at any size."""
        query = f"SELECT id, {_SUMS} FROM accounts WHERE kind = ? GROUP BY id ORDER BY 2 DESC, 1"
        accounts = {
            number: Account(id=names[number], **dict(zip(_FIELDS, sums, strict=True)))
            for number, *sums in self._database.run(query, kind)
        }
        by_day = list(accounts)[:_MOST_BY_DAY]
        by_day += [number for number, account in accounts.items() if account.id == wanted]
        query = f"""
            SELECT id, day, {_SUMS} FROM accounts
            WHERE kind = ? AND id IN (SELECT unnest(?::INTEGER[])) GROUP BY id, day ORDER BY day"""
        for number, day, *sums in self._database.run(query, kind, by_day):
            shares = dict(zip(_FIELDS, sums, strict=True))
            accounts[number].days.append(Day(day=_date(day), **shares))
        return list(accounts.values())

    def add_misallocation(self, found: Findings) -> None:
        """Where attention was not measured, there is only the figure by the assumed one."""
        overall = self._misallocation(by_day=False)
        if not overall:
            return
        [(_, served, sorting, found.misallocation_by_assumed)] = overall
        if found.exposure_by == "measured":
            found.misallocation, found.misallocation_by_sorting = served, sorting
            found.days = [
                MisallocationDay(_date(day), served, sorting)
                for day, served, sorting, _ in self._misallocation(by_day=True)
            ]

    def _misallocation(self, by_day: bool) -> list[tuple[int, float, float, float]]:
        """The day or 0, then as served, by sorting, and as served by the assumed attention."""
        return self._database.run(f"""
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


def _date(day: int) -> str | None:
    return None if day == UNDATED else (date(1970, 1, 1) + timedelta(day)).isoformat()
