"""Showing how far long work has come, on standard error."""

import io
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, cast

import click

_LOG_SECONDS = 5


@contextmanager
def progress(label: str, total: int | None, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the count so far.

    It draws a bar on a terminal. A log gets a line every few seconds, so none for short work.
    """
    if not wanted:
        yield lambda _done: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        due = time.monotonic() + _LOG_SECONDS

        def log(done: int) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _LOG_SECONDS
                click.echo(f"{label}: {done:,}" + (f" of {total:,}" if total else ""), err=True)

        yield log


@contextmanager
def watched(file: BinaryIO) -> Iterator[BinaryIO]:
    """The file, showing how much of it has been read."""
    size = 0
    with suppress(OSError):
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
    with progress("Reading kB", size // 1000 or None, not file.isatty()) as show:
        yield cast(BinaryIO, _Watched(file, show))


class _Watched(io.RawIOBase):
    def __init__(self, file: BinaryIO, show: Callable[[int], None]) -> None:
        self.name = getattr(file, "name", "")
        self._file, self._show, self._position = file, show, 0

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        self._show(self._position // 1000)
        return len(data)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = self._file.seek(offset, whence)
        return self._position
