"""Giving a command its settings."""

import dataclasses
import functools
import math
import re
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from stream_ranker.errors import SettingError
from stream_ranker.settings import ALL, Config, groups, parsing
from stream_ranker.settings.config import settings_of
from stream_ranker.settings.fields import LIST, PAIRS, RENAMES, SWITCH, Group, Setting, seconds_of

if TYPE_CHECKING:  # --help must not wait for these
    from stream_ranker.messages.limits import Limits
    from stream_ranker.messages.policy import Policy, Rulebook
    from stream_ranker.settings.sources import Origin

Command = Callable[..., None]
G = TypeVar("G", bound=Group)

_LAST_SECOND = 253_402_300_799  # of the year 9999


@dataclasses.dataclass(frozen=True)
class Settings:
    """The values that were given, and where. What was not takes its default."""

    given: dict[str, Any] = dataclasses.field(repr=False)
    origins: dict[str, "Origin"]

    def policy(self) -> "Policy":
        from stream_ranker.messages.policy import Policy

        try:
            return Policy(**self._only(groups.Policy))
        except ValueError as error:
            raise SettingError(str(error)) from None

    def limits(self) -> "Limits":
        from stream_ranker.messages.limits import Limits

        return Limits(**self._only(groups.Limits))

    def config(self) -> Config:
        return Config.of(self.given)

    def group(self, group: type[G]) -> G:
        return group(**self._only(group))

    def _only(self, group: type[Group]) -> dict[str, Any]:
        return {name: value for name, value in self.given.items() if name in group.model_fields}


def command(*parts: type[Group] | str) -> Callable[[Command], click.Command]:
    """Like `click.command`, adding these groups or single settings as the first argument."""
    wanted = {
        setting.name: setting
        for part in parts
        for setting in ([ALL[part]] if isinstance(part, str) else settings_of(part))
    }

    def decorate(function: Command) -> click.Command:
        @functools.wraps(function)
        def configured(config: Path | None, **arguments: Any) -> None:
            from stream_ranker.settings.sources import read

            typed = {name: arguments.pop(name) for name in wanted}
            flags = {k: _text(ALL[k], v) for k, v in typed.items() if v not in (None, ())}
            settings = Settings(*read(wanted, flags, config))
            # Click would print them, and after `--kafka sasl.password= SECRET` one is a secret.
            if extra := len(click.get_current_context().args):
                raise click.UsageError(
                    f"Got {extra} more argument{'s' * (extra > 1)} than this command takes: "
                    "quote any value that has spaces."
                )
            function(settings, **arguments)

        example = next(iter(wanted.values()))
        epilog = (
            f"A setting can also be an environment variable ({example.flag}: {example.variable}) "
            f"or a key of the --config file ({example.name}). A flag beats the environment, which "
            "beats the file."
        )
        made = click.command(epilog=epilog, context_settings={"allow_extra_args": True})(configured)
        made.params += map(_option, wanted.values())
        made.params.append(
            click.Option(
                ["--config"],
                type=click.Path(path_type=Path),
                envvar="STREAM_RANKER_CONFIG",
                metavar="FILE",
                help="A TOML file of settings.",
            )
        )
        return made

    return decorate


def _option(setting: Setting) -> click.Option:
    if setting.metavar == SWITCH:
        both = f"{setting.flag}/--no-{setting.flag[2:]}"
        return click.Option([both], default=None, help=setting.help)
    many = setting.metavar in (PAIRS, LIST, RENAMES)
    return click.Option([setting.flag], metavar=setting.metavar, multiple=many, help=setting.help)


def _text(setting: Setting, typed: Any) -> str | dict[str, str]:
    if setting.metavar == PAIRS:
        return parsing.pairs(typed, setting.flag)
    if setting.metavar == RENAMES:
        return parsing.renames(typed, setting.flag)
    return ",".join(typed) if setting.metavar == LIST else str(typed)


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


class _Seconds(click.FloatRange):
    name = "N"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        seconds = super().convert(value, param, ctx)
        if not math.isfinite(seconds):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return seconds


SECONDS = _Seconds(0, min_open=True)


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
