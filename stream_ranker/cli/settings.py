"""Giving a command its settings."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from stream_ranker.errors import SettingError
from stream_ranker.settings import ALL, Config, groups, parsing
from stream_ranker.settings.config import settings_of
from stream_ranker.settings.fields import LIST, PAIRS, RENAMES, SWITCH, Group, Setting

if TYPE_CHECKING:  # --help must not wait for these
    from stream_ranker.messages.limits import Limits
    from stream_ranker.messages.policy import Policy
    from stream_ranker.settings.sources import Origin

Command = Callable[..., None]
G = TypeVar("G", bound=Group)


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


def command(
    *parts: type[Group] | str, name: str | None = None, **defaults: str
) -> Callable[[Command], click.Command]:
    """Like `click.command`, adding these groups or single settings as the first argument.

    `defaults` are for the settings whose default is another in this command.
    """
    wanted = {
        setting.name: setting
        for part in parts
        for setting in ([ALL[part]] if isinstance(part, str) else settings_of(part))
    }

    def decorate(function: Command) -> click.Command:
        @functools.wraps(function)
        def configured(config: Path | None, **arguments: Any) -> None:
            from stream_ranker.settings.sources import read

            typed = {key: arguments.pop(key) for key in wanted}
            flags = {k: _text(ALL[k], v) for k, v in typed.items() if v not in (None, ())}
            given, origins = read(wanted, flags, config)
            # Click would print them, and after `--kafka sasl.password= SECRET` one is a secret.
            if extra := len(click.get_current_context().args):
                noun = "argument" if extra == 1 else "arguments"
                raise click.UsageError(
                    f"Got {extra} more {noun} than this command takes: "
                    "quote any value that has spaces."
                )
            function(Settings(defaults | given, origins), **arguments)

        example = next(iter(wanted.values()))
        epilog = (
            f"A setting can also be an environment variable ({example.flag}: {example.variable}) "
            f"or a key of the --config file ({example.name}). A flag beats the environment, which "
            "beats the file."
        )
        made = click.command(name, epilog=epilog, context_settings={"allow_extra_args": True})(
            configured
        )
        made.params += [_option(setting, defaults.get(key)) for key, setting in wanted.items()]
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


def _option(setting: Setting, default: str | None) -> click.Option:
    text = f"{setting.field.description} Default: {default}." if default else setting.help
    if setting.metavar == SWITCH:
        both = f"{setting.flag}/--no-{setting.flag[2:]}"
        return click.Option([both], default=None, help=text)
    many = setting.metavar in (PAIRS, LIST, RENAMES)
    return click.Option([setting.flag], metavar=setting.metavar, multiple=many, help=text)


def _text(setting: Setting, typed: Any) -> str | dict[str, str]:
    if setting.metavar == PAIRS:
        return parsing.pairs(typed, setting.flag)
    if setting.metavar == RENAMES:
        return parsing.renames(typed, setting.flag)
    return ",".join(typed) if setting.metavar == LIST else str(typed)
