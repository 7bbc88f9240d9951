"""What the commands that read a file share: its flags, their report, and failing in one line."""

import errno
import functools
import io
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import click

from stream_ranker.settings import groups

from .settings import Command, Settings

DESTINATION = click.Path(dir_okay=False, writable=True, readable=False, path_type=Path)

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


def name_of(file: BinaryIO) -> str:
    return str(getattr(file, "name", "<stdin>"))


def check_destination(flag: str, path: Path, inputs: Iterable[tuple[str, Path]]) -> None:
    """Before the work, which can take an hour. Each input comes with what to call it."""
    try:
        if not path.parent.is_dir():
            raise click.BadParameter(f"there is no folder {str(path.parent)!r}", param_hint=flag)
        if not path.exists():
            tempfile.TemporaryFile(dir=path.parent).close()  # shows that it can be made
            return
        for name, source in inputs:
            if source.exists() and path.samefile(source):
                raise click.BadParameter(f"it would overwrite {name}", param_hint=flag)
    except OSError as error:
        cause = f"cannot write {str(path)!r}: {error.strerror}"
        raise click.BadParameter(cause, param_hint=flag) from None


def write_report(path: Path, html: str) -> None:
    try:
        path.write_text(html, encoding="utf-8")
    except OSError as error:
        raise click.ClickException(f"cannot write {str(path)!r}: {error.strerror}") from None
    click.echo(f"Wrote {click.format_filename(path)}", err=True)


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
