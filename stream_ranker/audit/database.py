"""The DuckDB database in which an audit works. It lives in a temporary folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_ranker.errors import WorkerError

Columns = dict[str, NDArray[Any]]

_BUFFER_BYTES = 16 << 20
_SETTINGS: dict[str, Any] = {
    "memory_limit": "900MB",  # what exceeds this goes to disk
    "threads": "2",  # each needs a part of that memory
    "preserve_insertion_order": "false",
    "autoinstall_known_extensions": "false",
}


class Database:
    def __init__(self, connection: duckdb.DuckDBPyConnection, folder: Path) -> None:
        self._connection, self.folder = connection, folder
        self.run("SET enable_progress_bar = false")

    def run(self, query: str, *parameters: object) -> list[tuple[Any, ...]]:
        return self._connection.execute(query, parameters or None).fetchall()

    def run_on(self, name: str, columns: Columns, query: str) -> None:
        """Run a query that reads these arrays as the table `name`."""
        self._connection.register(name, columns)
        self.run(query)
        self._connection.unregister(name)

    def arrays(self, query: str) -> Columns:
        found = self._connection.execute(query).fetchnumpy()
        return {name: np.asarray(values) for name, values in found.items()}

    def write_parquet(self, path: Path, query: str) -> None:
        self._connection.sql(query).write_parquet(str(path.absolute()), compression="zstd")


@contextmanager
def temporary_database() -> Iterator[Database]:
    with TemporaryDirectory(prefix="stream-ranker-audit-") as name:
        try:
            with duckdb.connect(Path(name, "audit.duckdb"), config=_SETTINGS) as connection:
                yield Database(connection, Path(name))
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            raise WorkerError(
                f"the audit ran out of room, or cannot write: {str(error).splitlines()[0]}. "
                "TMPDIR says where it works, and --sample needs less"
            ) from None


class Loader:
    """Fills a table through a file of JSON lines, which DuckDB reads faster than Python's rows."""

    def __init__(self, database: Database, name: str, columns: dict[str, str]) -> None:
        self._database, self._name, self._columns = database, name, columns
        self._buffer = bytearray()
        self._encode = msgspec.json.Encoder().encode_into
        database.run(f"CREATE TABLE {name} ({', '.join(f'{c} {t}' for c, t in columns.items())})")

    def add(self, *values: object) -> None:
        """A row, in the order of the columns. Those left out at the end are null."""
        self._encode(dict(zip(self._columns, values, strict=False)), self._buffer, -1)
        self._buffer += b"\n"
        if len(self._buffer) > _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._buffer:
            file = self._database.folder / "rows.json"
            file.write_bytes(self._buffer)
            self._buffer.clear()
            source = f"read_json(?, format = 'newline_delimited', columns = {self._columns})"
            self._database.run(f"INSERT INTO {self._name} FROM {source}", str(file))
