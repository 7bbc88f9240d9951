"""The settings of a process that talks to Kafka, and the table of all settings."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import ValidationError, model_validator

from stream_ranker.errors import SettingError

from . import groups
from .fields import PAIRS, Group, Setting, setting


class _WrongValue(SettingError, ValueError):
    """Callers of earlier releases catch it as pydantic's error, which is a ValueError."""


class Config(
    groups.Kafka,
    groups.Registry,
    groups.Worker,
    groups.Replies,
    groups.Providers,
    groups.Reading,
    groups.Details,
    groups.Cache,
    groups.Forgetting,
):
    """Where a worker connects and how it behaves. No two of its topics have one name."""

    kafka_from_files: frozenset[str] = frozenset()  # these keys' values are secret

    @classmethod
    def of(cls, given: Mapping[str, Any], **overrides: Any) -> Self:
        """From what `sources.read` found, with `overrides` on top. Raises SettingError."""
        values = {name: value for name, value in given.items() if name in cls.model_fields}
        values["kafka_from_files"] = frozenset(given.get("kafka_file", ()))
        for name, value in overrides.items():
            if isinstance(value, Mapping):
                value = {**values.get(name, {}), **value}
            values[name] = value
        try:
            return cls(**values)
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            if name not in cls.model_fields.keys() & ALL.keys():
                raise _WrongValue(f"unknown setting {name!r}") from None
            raise _WrongValue(str(ALL[name].refusal(name, values[name]))) from None

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        roles = {
            "the state topic": self.state_topic,
            "the reroute topic": self.reroute_topic,
            "impressions_topic": self.impressions_topic,
            "relevance_topic": self.relevance_topic,
            "rankings_topic": self.rankings_topic,
            "dead_letter_topic": self.dead_letters,
        }
        seen: dict[str, str] = {}
        for role, topic in roles.items():
            if seen.setdefault(topic, role) != role:
                raise SettingError(f"{role} and {seen[topic]} are both {topic!r}: rename one")
        return self

    @model_validator(mode="after")
    def _format_has_registry(self) -> Self:
        if self.rankings_format != "json" and not self.schema_registry_url:
            raise SettingError(
                f"--rankings-format {self.rankings_format} needs --schema-registry-url"
            )
        return self

    @property
    def state_topic(self) -> str:
        return f"{self.group_id}-state"

    @property
    def reroute_topic(self) -> str:
        return f"{self.group_id}-reroute"

    @property
    def market_topic(self) -> str:
        return f"{self.group_id}-market"

    @property
    def control_topic(self) -> str:
        return f"{self.group_id}-control"

    @property
    def replies_topic(self) -> str:
        return f"{self.group_id}-replies"

    @property
    def dead_letters(self) -> str:
        return self.dead_letter_topic or f"{self.group_id}-dead-letters"

    @property
    def inputs(self) -> tuple[str, str, str]:
        return self.relevance_topic, self.reroute_topic, self.impressions_topic

    @property
    def outputs(self) -> tuple[str, str, str, str]:
        return self.rankings_topic, self.state_topic, self.reroute_topic, self.dead_letters


def settings_of(group: type[Group]) -> Iterator[Setting]:
    """The group's settings, each set of pairs followed by the twin that reads files."""
    for name, field in group.model_fields.items():
        yield (plain := Setting(name, field))
        if plain.metavar == PAIRS:
            help = f"Like {plain.flag}, but VALUE names a file that holds the value: for secrets."
            yield Setting(f"{name}_file", setting(None, PAIRS, help))


GROUPS: tuple[type[Group], ...] = (groups.Policy, groups.Limits, *Config.__bases__)
ALL = {setting.name: setting for group in GROUPS for setting in settings_of(group)}
