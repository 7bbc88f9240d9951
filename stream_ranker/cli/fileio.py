"""What the commands that read a file share: its flags, a progress bar, and failing in one line."""

import errno
import functools
import io
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, cast

import click

from stream_ranker.settings import groups

from .settings import Settings

Command = Callable[..., None]

_LOG_SECONDS = 5
_COLUMNS = {
    "query": "query ids (qid, query_id, query)",
    "item": "item ids (docno, doc_id, item, product_id)",
    "score": "scores (score, relevance, rating)",
    "merit": "merits, if any (merit)",
    "provider": "providers, if any (provider)",
    "groups": "groups for minimum shares, if any (groups)",
    "frequency": "query frequencies, if any (frequency)",
}
_OPTIONS = ("encoding", "max_unpacked_bytes", "sheet", "skip_unscored")


def _known_encoding(_context: click.Context, _option: click.Parameter, name: str | None) -> Any:
    try:
        if name is not None:
            b"a".decode(name, "ignore")
    except (LookupError, ValueError):
        raise click.BadParameter(f"{name!r} is not a text encoding, such as cp1252") from None
    return name


def text_file(function: Command) -> Command:
    """Adds the arguments `file` and `options`, with the flags that any text file takes.

    The options also carry those of the command's settings that concern reading.
    """

    @functools.wraps(function)
    def with_options(settings: Settings, **flags: Any) -> None:
        from stream_ranker.files import Options
        from stream_ranker.messages import fields_of

        reading = settings.group(groups.Reading)
        columns = {role: flags.pop(f"{role}_column", None) for role in _COLUMNS}
        given = {name: value for name in _OPTIONS if (value := flags.pop(name, None)) is not None}
        chosen = {role: name.strip() for role, name in columns.items() if name}
        options = Options(
            columns=chosen,
            fields=fields_of(reading.field),
            strict_fields=reading.strict_fields,
            provider_fairness=settings.group(groups.Providers).provider_fairness,
            **given,
        )
        function(settings, options=options, **flags)

    click.option(
        "--max-unpacked-bytes",
        type=click.IntRange(min=1),
        metavar="N",
        help="The most that a compressed FILE may unpack to. Default: 268435456 (256 MiB).",
    )(with_options)
    click.option(
        "--encoding",
        metavar="NAME",
        callback=_known_encoding,
        help="FILE's code page, such as cp1252. UTF-8, UTF-16 and UTF-32 need no flag.",
    )(with_options)
    return click.argument("file", type=click.File("rb"))(with_options)


def relevance_file(function: Command) -> Command:
    """Like `text_file`, with the flags for tables too."""
    click.option(
        "--skip-unscored", is_flag=True, help="Leave out items whose score is empty, null or NaN."
    )(function)
    click.option(
        "--sheet", metavar="NAME", help="The workbook's sheet. Default: the first with a table."
    )(function)
    for role, holds in reversed(_COLUMNS.items()):
        explanation = f"The table's column of {holds}, by name or by position from 1."
        click.option(f"--{role}-column", metavar="NAME", help=explanation)(function)
    return text_file(function)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}.", err=True)


@contextmanager
def plain_failures() -> Iterator[None]:
    """A bad file or a full disk ends the command in one line, and a closed pipe in none."""
    from stream_ranker.files import FileError

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
        sys.stdout.flush()
    except FileError as error:
        raise click.ClickException(str(error)) from None
    except OSError as error:
        if error.errno == errno.EPIPE:
            raise  # Click ends quietly on this one
        # Python flushes once more at exit, which would fail aloud.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise click.ClickException(f"cannot read or write: {error.strerror}") from None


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
