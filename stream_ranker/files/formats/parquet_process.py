"""The program that reads a Parquet file for parquet.py.

It has a process of its own, since pyarrow aborts on some damaged files. It imports nothing of
ours, so that it starts quickly. The two exchange pickles:

1. It sends the columns' names, and whether any column is nested.
2. It is sent the names of the columns to read, or None for whole records.
3. It sends lists of rows, each with the bytes unpacked so far, and then None.

In place of any of its answers it may send a string, which says what is wrong with the file.
"""

import json
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa  # type: ignore[import-untyped]
from pyarrow.parquet import ParquetFile  # type: ignore[import-untyped]

Batch = tuple[int, list[Any]]

_VALUE_BYTES = 8  # what a value takes once unpacked, however little it takes in the file
_ROWS, _RECORDS = 4096, 16  # in a batch. The file does not say how long a record's lists are


def answers(path: str) -> Iterator[object]:
    file = ParquetFile(path, page_checksum_verification=True)
    schema = file.schema_arrow
    yield schema.names, any(map(pa.types.is_nested, schema.types))
    columns = pickle.load(sys.stdin.buffer)
    names = columns or schema.names
    starts = tuple(f"{name}." for name in names)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    chunks = [chunk for chunk in chunks if f"{chunk.path_in_schema}.".startswith(starts)]
    stored = sum(chunk.total_uncompressed_size for chunk in chunks)
    yield max(stored, _VALUE_BYTES * file.metadata.num_rows * len(names)), []
    yield from _rows(path, columns, chunks) if columns else _records(file)
    yield None


def _rows(path: str, columns: list[str], chunks: list[Any]) -> Iterator[Batch]:
    # As a dictionary, a text that stands in a million rows is held once. pyarrow cannot make one
    # of delta-encoded text, so that is measured as it is read.
    delta = {c.path_in_schema for c in chunks if any("_BYTE_ARRAY" in e for e in c.encodings)}
    shared = {chunk.path_in_schema for chunk in chunks}.intersection(columns) - delta
    file, size = ParquetFile(path, read_dictionary=shared, page_checksum_verification=True), 0
    for batch in file.iter_batches(_ROWS, columns=columns):
        size += sum(batch[name].nbytes for name in delta.intersection(columns))
        yield size, list(zip(*(_values(batch[name]) for name in columns), strict=True))


def _values(column: Any) -> list[Any]:
    if pa.types.is_dictionary(column.type):
        used = column.indices.unique()
        values = dict(zip(used.to_pylist(), _values(column.dictionary.take(used)), strict=True))
        return [values[index] for index in column.indices.to_pylist()]
    return [_text(value) if type(value) is bytes else value for value in column.to_pylist()]


def _records(file: Any) -> Iterator[Batch]:
    """Each record as JSON. Times become text first: Python has no nanoseconds and no year 0."""
    zoneless = _retyped(pa.struct(file.schema_arrow), _without_zone)
    timeless = _retyped(zoneless, lambda kind: pa.string() if pa.types.is_temporal(kind) else kind)
    size = 0
    for batch in file.iter_batches(_RECORDS):
        size += batch.nbytes
        records = batch.to_struct_array().cast(zoneless).cast(timeless).to_pylist()
        yield size, [json.dumps(_with_maps(record), default=_text) for record in records]


def _without_zone(kind: Any) -> Any:
    return pa.timestamp(kind.unit) if pa.types.is_timestamp(kind) else kind


def _retyped(kind: Any, change: Callable[[Any], Any]) -> Any:
    """The type with `change` applied to all that it holds, however deep."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_retyped(field.type, change)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(_retyped(kind.key_type, change), _retyped(kind.item_type, change))
    if pa.types.is_nested(kind):
        inner = _retyped(kind.value_type, change)
        return kind if inner == kind.value_type else pa.large_list(inner)
    return change(kind)


def _with_maps(record: dict[str, Any]) -> dict[str, Any]:
    """pyarrow gives a map as pairs. One that repeats an id stays a list, to be refused."""
    for name, value in record.items():
        if isinstance(value, list) and value and isinstance(value[0], tuple):
            pairs = [(_text(key), entry) for key, entry in value]
            mapping = dict(pairs)
            is_distinct = len(mapping) == len(pairs)
            record[name] = mapping if is_distinct else [{"id": k, "score": 0} for k, _ in pairs]
    return record


def _text(value: object) -> str:
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)


def _send(answer: object) -> None:
    sys.stdout.buffer.write(pickle.dumps(answer))
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    try:
        for answer in answers(sys.argv[1]):
            _send(answer)
    except Exception as error:  # damage can raise nearly any kind
        _send(str(error) or type(error).__name__)
