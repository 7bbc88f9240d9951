"""Parquet files with a row for each query and item, or for each query with a list of its items."""

import io
import json
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from stream_ranker.files.errors import FileError, RowNumber, needs_extra
from stream_ranker.files.options import Options
from stream_ranker.files.streams import check_size

from .headers import REQUIRED, count_required, header_columns, near_misses
from .parts import Part, Table
from .shapes import Document, read_shapes

MAGIC = b"PAR1\x15"

_PROGRAM = Path(__file__).with_name("parquet_process.py")


def read(stream: BinaryIO, options: Options) -> Iterator[Part]:
    if not find_spec("pyarrow"):
        raise needs_extra("a Parquet file")
    limit = options.max_unpacked_bytes
    with _on_disk(stream) as path, _started(path) as process:
        header, nested = _answer(process)
        if nested and count_required(header, options) < len(REQUIRED):
            texts = _rows(process, None, limit)
            yield from read_shapes((Document(json.loads(t), t, row) for row, t in texts), options)
            return
        found = header_columns(header, options, None)
        yield from near_misses(header, found)
        wanted = list(dict.fromkeys(header[at] for at in found.values()))
        columns = {role: wanted.index(header[at]) for role, at in found.items()}
        yield Table(columns, _rows(process, wanted, limit), wanted)


@contextmanager
def _on_disk(stream: BinaryIO) -> Iterator[Path]:
    """The stream's own file, or else a copy."""
    path = Path(str(getattr(stream, "name", ""))).resolve()
    if path.is_file() and path.stat().st_size == stream.seek(0, io.SEEK_END):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "copy.parquet"
        stream.seek(0)
        with path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        yield path


@contextmanager
def _started(path: Path) -> Iterator[subprocess.Popen[bytes]]:
    # Without -P, the files beside the program would hide modules of the same name.
    command = [sys.executable, "-P", str(_PROGRAM), str(path)]
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere) as process:
        try:
            yield process
        finally:
            process.kill()


def _rows(
    process: subprocess.Popen[bytes], columns: list[str] | None, limit: int
) -> Iterator[tuple[int, Any]]:
    with suppress(BrokenPipeError), cast(IO[bytes], process.stdin) as request:
        pickle.dump(columns, request)
    number = 0
    while batch := _answer(process):
        size, rows = batch
        check_size(size, limit)
        for row in rows:
            number += 1
            yield RowNumber(number), row


def _answer(process: subprocess.Popen[bytes]) -> Any:
    try:
        answer = pickle.load(cast(IO[bytes], process.stdout))
    except (EOFError, pickle.UnpicklingError):
        answer = f"pyarrow ended with status {process.wait()}, so it is probably damaged"
    if isinstance(answer, str):
        raise FileError(f"cannot be read as Parquet: {answer}")
    return answer
