"""The state of a set of queries, held as the very bytes that are written out.

Bytes are the most compact form there is, loading them costs no parsing, and undoing a
failed transaction is putting the old ones back.
"""

from collections.abc import Iterator
from itertools import chain

from stream_ranker.messages.errors import StateFormatError, quoted

from .records import FORMAT, read_head, written_at

StateRecord = tuple[bytes, bytes | None]
Journal = dict[str, bytes | None]  # what each record was before it was written

_OVERHEAD = 150  # the Python objects and the dictionary's entry around a record


class Table:
    """The records of one kind by name, with a journal of what is not yet committed.

    `size` is about the bytes of memory that they take.
    """

    def __init__(self, kind: str) -> None:
        self.records: dict[str, bytes] = {}
        self.size = self.written_bytes = 0
        self._prefix = f"{kind}/"
        self._before: Journal = {}
        self._in_order = True

    def write(self, name: str, value: bytes | None) -> None:
        if name not in self._before:
            self.written_bytes += len(name) + len(value or b"")
        self._before.setdefault(name, self._replace(name, value))

    def put(self, name: str, value: bytes | None) -> None:
        """Set or delete a record, past the journal."""
        self._replace(name, value)
        self._in_order = False

    def key(self, name: str) -> bytes:
        return (self._prefix + name).encode()

    def oldest_first(self) -> Iterator[tuple[float, str, int]]:
        """Each record's time of writing, name and share of `size`. Write nothing meanwhile."""
        records = self.records
        if not self._in_order:
            for name in sorted(records, key=lambda name: written_at(records[name])):
                records[name] = records.pop(name)
            self._in_order = True
        for name, value in records.items():
            yield written_at(value), name, _weight(name, value)

    @property
    def is_written(self) -> bool:
        """Whether the journal holds anything."""
        return bool(self._before)

    def written(self) -> list[str]:
        """The names in the journal."""
        return list(self._before)

    def changes(self) -> list[StateRecord]:
        return [
            (self.key(name), value)
            for name, before in self._before.items()
            if (value := self.records.get(name)) != before
        ]

    def commit(self) -> Journal:
        """Start a new journal, and return the old one."""
        before, self._before, self.written_bytes = self._before, {}, 0
        return before

    def restore(self, journal: Journal) -> None:
        for name, value in journal.items():
            self.put(name, value)

    def _replace(self, name: str, value: bytes | None) -> bytes | None:
        # Taking the old one out keeps the dictionary in the order of writing.
        if (old := self.records.pop(name, None)) is not None:
            self.size -= _weight(name, old)
        if value is not None:
            self.records[name] = value
            self.size += _weight(name, value)
        return old


def _weight(name: str, value: bytes) -> int:
    """A ledger that is stored in pieces weighs what they do."""
    pieces, size = read_head(value) if value[0] == FORMAT else (0, 0)
    return (1 + pieces) * (_OVERHEAD + len(name)) + len(value) + size


def piece_name(number: int, query_id: str) -> str:
    return f"{number}/{query_id}"


def query_of(key: bytes) -> str | None:
    """The query that a state record belongs to, if it belongs to one."""
    kind, _, name = key.decode().partition("/")
    if kind == "changes":
        return name.partition("/")[2]
    return name if kind in ("items", "progress", "ledger") else None


class Store:
    """Every query of one engine. Feed it stored records, in order, through `load`.

    `tables` are keyed by query id. A query with stored relevance is in `items`, and in `progress`
    once it is served. Any other is in `ledgers` alone. A long ledger's record is only a head, and
    its rows are in `pieces`. The other tables belong to no query.
    """

    def __init__(self) -> None:
        kinds = ("items", "progress", "ledger", "changes", "providers", "counts")
        self._tables = {kind: Table(kind) for kind in kinds}
        self.all_tables = tuple(self._tables.values())
        self.items, self.progress, self.ledgers, self.pieces = self.all_tables[:4]
        self.providers, self.counts = self.all_tables[4:]
        self.tables = (self.items, self.progress, self.ledgers)

    def __len__(self) -> int:
        return len(self.items.records) + len(self.ledgers.records)

    @property
    def size(self) -> int:
        """About the bytes of memory that all records take."""
        return sum(table.size for table in self.all_tables if table is not self.pieces)

    def query_ids(self) -> Iterator[str]:
        """Every query, with or without stored relevance."""
        return chain(self.items.records, self.ledgers.records)

    def progress_table(self, query_id: str) -> Table:
        """Where the query's ledger is kept."""
        return self.progress if query_id in self.items.records else self.ledgers

    def load(self, key: bytes | None, value: bytes | None) -> None:
        """Take in one committed record. Raises `StateFormatError` if its format is unknown."""
        if value is not None and not (value and 1 <= value[0] <= FORMAT):
            raise StateFormatError(
                f"the record with key {quoted(key)} has state format "
                f"{value[0] if value else 'none'}, and this release reads formats 1 to {FORMAT}: "
                "run the newer release that wrote it"
            )
        try:
            kind, name = (key or b"").decode().split("/", 1)
            table = self._tables[kind]
        except (ValueError, KeyError):
            raise StateFormatError(
                f"the record with key {quoted(key)} is not in any state format of this release: "
                "nothing else may write to the state topic"
            ) from None
        table.put(name, value)
