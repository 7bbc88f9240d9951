"""Reading settings with pydantic-settings: flags over the environment over the TOML file."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import ValidationError, create_model
from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings, EnvSettingsSource, InitSettingsSource

from stream_ranker.errors import SettingError
from stream_ranker.messages.policy import TRADE_OFFS

from . import parsing
from .config import ALL, GROUPS, Config
from .fields import PAIRS, RENAMES

Source = Literal["flag", "environment", "file"]

# Kubernetes sets STREAM_RANKER_METRICS_PORT=tcp://… for a Service named stream-ranker-metrics.
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://")
_TWINS = {f"{name}_file": name for name in ALL if f"{name}_file" in ALL}


class Origin(NamedTuple):
    """Where a value was given. `label` names the place to a user: "depth in ranker.toml"."""

    source: Source
    label: str


class _Variables(EnvSettingsSource):
    def __init__(self, model: type[BaseSettings], wanted: Collection[str]) -> None:
        super().__init__(model)
        # Left to itself, it would take any case, and every setting for every command.
        self.env_vars = {name: os.environ.get(ALL[name].variable) for name in wanted}

    def prepare_field_value(self, name: str, _field: FieldInfo, value: Any, _complex: bool) -> Any:
        text = (value or "").strip()
        if not text or _SERVICE_LINK.match(text):
            return None
        variable = ALL[name].variable
        if ALL[name].metavar == RENAMES:
            return parsing.renames(text, variable)
        return parsing.pairs_of_variable(text, variable) if ALL[name].metavar == PAIRS else text


class _Layered(BaseSettings):
    """Merges the layers that it is given, the first over the rest, and pairs key by key."""

    @classmethod
    def settings_customise_sources(  # type: ignore[override]
        cls, model: type[BaseSettings], init_settings: InitSettingsSource, **_others: object
    ) -> tuple[InitSettingsSource, ...]:
        return tuple(InitSettingsSource(model, layer) for layer in init_settings()["layers"])


def read(
    wanted: Collection[str], flags: parsing.Layer, file: Path | None
) -> tuple[dict[str, Any], dict[str, Origin]]:
    """The checked values that were given, and where. Only `wanted` variables and secrets count."""
    twins: dict[str, Any] = dict.fromkeys(_TWINS, (Any, None))
    model: Any = create_model("Given", __base__=(_Layered, *GROUPS), **twins)
    layers: dict[Source, Any] = {
        "flag": flags,
        "environment": _Variables(model, wanted)(),
        "file": parsing.from_file(file) if file else {},
    }
    origins: dict[str, Origin] = {}
    for source, layer in layers.items():
        here = {name: _origin(name, source, file) for name in layer}
        chosen = sorted(layer.keys() & TRADE_OFFS)
        if len(chosen) > 1:
            both = " and ".join(here[name].label for name in chosen)
            raise SettingError(f"{both} each choose the trade-off: give one")
        try:
            model(layers=[layer])  # alone, so that a wrong value is named even where it is beaten
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            raise ALL[name].refusal(here[name].label, layer[name]) from None
        if chosen and origins.keys() & TRADE_OFFS:
            del layer[chosen[0]], here[chosen[0]]  # a stronger source has chosen one
        for twin in _TWINS.keys() & layer.keys() & set(wanted):
            name = _TWINS[twin]
            layer[name] = layer.get(name, {}) | _contents(layer[twin], here[twin].label)
            here.setdefault(name, here[twin])
        origins = here | origins
    merged = model(layers=layers.values())
    return {name: getattr(merged, name) for name in origins}, origins


def load_config(**overrides: Any) -> Config:
    """A worker's `Config`, from the environment and the file that STREAM_RANKER_CONFIG names.

    Keywords beat both, and `kafka` properties are merged with theirs.
    """
    file = os.environ.get("STREAM_RANKER_CONFIG")
    given, _ = read(ALL.keys() & {*Config.model_fields, *_TWINS}, {}, Path(file) if file else None)
    return Config.of(given, **overrides)


def _origin(name: str, source: Source, file: Path | None) -> Origin:
    place = ALL[name].flag if source == "flag" else ALL[name].variable
    return Origin(source, f"{name} in {file}" if source == "file" else f"{place} ({name})")


def _contents(paths: dict[str, str], origin: str) -> dict[str, str]:
    values = {}
    for key, path in paths.items():
        try:
            values[key] = Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, ValueError) as error:
            # The path is not shown: it may be the secret itself, given by mistake.
            why = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise SettingError(f"{origin}: cannot read the file for {key}: {why}") from None
    return values
