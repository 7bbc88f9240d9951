"""Options, and kinds of value, that several commands take."""

import math
import re
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_ranker.settings.fields import seconds_of

if TYPE_CHECKING:
    from stream_ranker.messages.policy import Rulebook

_LAST_SECOND = 253_402_300_799  # of the year 9999


def _rulebook(_context: click.Context, _option: click.Parameter, path: Path | None) -> "Rulebook":
    from stream_ranker.messages.policy import NO_RULES

    if path is None:
        return NO_RULES
    from stream_ranker.settings.rules import read_rules, text_of

    return read_rules(text_of(path), str(path))


# Gives a command the argument `rules`, a checked Rulebook.
rules_option = click.option(
    "--rules",
    type=click.Path(path_type=Path),
    metavar="FILE",
    callback=_rulebook,
    help="A TOML file of rules: a default policy, profiles and minimum shares.",
)


class _Finite(click.FloatRange):
    """Click's own ranges let NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


SECONDS = _Finite(0, min_open=True)
SECONDS.name = "N"
SHARE = _Finite(0, 1)


def require_utf8(text: str, name: str) -> None:
    """A shell can pass bytes that are no text, and that no message could hold."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise click.UsageError(f"{name} is not valid UTF-8") from None


def moment(text: str) -> float:
    """An option's type. It gives seconds since the epoch, and takes a time with no zone as UTC."""
    if re.fullmatch(r"\d{1,9}(\.\d+)?[dhms]", text):
        return time.time() - float(str(seconds_of(text)))
    try:
        when = datetime.fromisoformat(text)
    except ValueError:
        wrong = f"{text!r} is neither a time like 2025-03-01T09:30 nor an age like 2h."
        raise click.BadParameter(wrong) from None
    return when.replace(tzinfo=when.tzinfo or UTC).timestamp()


def written_time(milliseconds: int) -> str:
    """As `moment` reads it."""
    when = datetime.fromtimestamp(min(milliseconds // 1000, _LAST_SECOND), UTC)
    return when.strftime("%Y-%m-%dT%H:%M:%SZ")
