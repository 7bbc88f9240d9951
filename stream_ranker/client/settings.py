"""A client's settings: its arguments, over the variables and the file that a worker reads."""

import os
from typing import Any, cast, get_args

from stream_ranker.errors import SettingError
from stream_ranker.kafka.reply_headers import TOPIC_NAME
from stream_ranker.messages import Format
from stream_ranker.settings import Config
from stream_ranker.settings.parsing import as_text
from stream_ranker.settings.sources import load_config


def config_from(base: Config | None, **arguments: Any) -> Config:
    given = {name: value for name, value in arguments.items() if value is not None}
    for name in ("kafka", "schema_registry"):
        given[name] = {key: as_text(value) for key, value in given.get(name, {}).items()}
    if base is None:
        return load_config(**given)
    return Config.of(dict(base), kafka_from_files=base.kafka_from_files, **given)


def reply_topic_from(argument: str | None, config: Config) -> str | None:
    topic = argument or os.environ.get("STREAM_RANKER_REPLY_TOPIC", "").strip() or None
    if topic and not TOPIC_NAME.fullmatch(topic):
        raise SettingError(f"reply_topic must be one topic's name, not {topic!r}")
    if topic in (*config.inputs, *config.outputs):
        raise SettingError(f"reply_topic cannot be {topic!r}, which is one of the worker's own")
    return topic


def format_from(argument: str | None, config: Config) -> Format:
    form = argument or os.environ.get("STREAM_RANKER_IMPRESSIONS_FORMAT", "").strip() or "json"
    if form not in get_args(Format):
        raise SettingError(f"impressions_format must be json, avro or protobuf, not {form!r}")
    if form != "json" and not config.schema_registry_url:
        raise SettingError(f"impressions_format {form} needs a schema_registry_url")
    return cast(Format, form)
