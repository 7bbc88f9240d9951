"""The rules document: a default policy, profiles, and the least exposure of groups of items."""

import difflib
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from stream_ranker.errors import SettingError
from stream_ranker.messages.errors import printable, quoted
from stream_ranker.messages.policy import MAX_GROUPS, Policy, Rulebook

from . import groups
from .config import ALL

MAX_BYTES = 256 << 10  # a version must fit one Kafka record, also when escaped


def _joined(weights: object) -> object:
    return ",".join(map(str, weights)) if isinstance(weights, list) else weights


class PolicyTable(groups.Policy):
    """The policy's settings as a TOML table. A key that is left out is inherited."""

    model_config = ConfigDict(strict=True, coerce_numbers_to_str=False)

    exposure: Annotated[str, BeforeValidator(_joined)] = "dcg"

    @model_validator(mode="after")
    def _is_a_policy(self) -> Self:
        self.policy()
        return self

    def policy(self) -> Policy:
        return Policy(**self.model_dump(exclude_unset=True))


Name = Annotated[str, Field(min_length=1, max_length=200)]


class Rules(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    default: PolicyTable | None = None
    profiles: dict[Name, PolicyTable] = {}
    minimum_shares: dict[Name, Annotated[float, Field(ge=0, le=1)]] = {}

    @field_validator("minimum_shares")
    @classmethod
    def _are_few(cls, shares: dict[str, float]) -> dict[str, float]:
        # Their sum may pass 1, since an item can be in several groups.
        if len(shares) > MAX_GROUPS:
            raise ValueError(f"at most {MAX_GROUPS} groups can have a share, not {len(shares)}")
        return shares

    def rulebook(self) -> Rulebook:
        has_default = self.default and self.default.model_fields_set
        return Rulebook(
            default=self.default.policy() if self.default and has_default else None,
            profiles={name: table.policy() for name, table in self.profiles.items()},
            minimum_shares=dict(self.minimum_shares),
        )


def read_rules(document: str | bytes, name: str = "the rules") -> Rulebook:
    """Raises SettingError, which begins with `name` and names every key that is wrong."""
    try:
        tables = tomllib.loads(_text(document, name))
    except (ValueError, RecursionError) as error:
        raise SettingError(printable(f"{name}: not valid TOML: {error}")) from None
    try:
        return Rules.model_validate(tables).rulebook()
    except ValidationError as error:
        faults = dict.fromkeys(map(_fault, error.errors()))
        raise SettingError(printable(f"{name}: " + "; ".join(list(faults)[:10]))) from None


def text_of(path: Path) -> str:
    """A rules file's text, unchecked. Raises SettingError."""
    try:
        with path.open("rb") as file:
            return _text(file.read(MAX_BYTES + 1), str(path))
    except OSError as error:
        raise SettingError(f"cannot read the rules in {path}: {error.strerror}") from None


def _text(document: str | bytes, name: str) -> str:
    if len(document) > MAX_BYTES:
        raise SettingError(f"{name}: larger than {MAX_BYTES >> 10} KiB")
    if isinstance(document, bytes):
        try:
            document = document.decode(json.detect_encoding(document))  # UTF-8, 16 or 32
        except UnicodeDecodeError:
            raise SettingError(f"{name}: not UTF-8 text; save the file as UTF-8") from None
    return re.sub(r"\r\n?", "\n", document.removeprefix("\ufeff"))


def _fault(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, in the document's own terms."""
    place, kind = [str(part) for part in error["loc"]], error["type"]
    if place[-1] == "[key]" and kind.startswith("string_too"):
        return f"a name in [{place[0]}] must have from 1 to 200 characters"
    # Past the key, a place names the member of a union that was tried.
    place = place[: 3 if place[0] == "profiles" else 2]
    key = ".".join(part if re.fullmatch(r"[\w-]+", part) else quoted(part) for part in place)
    if kind == "extra_forbidden":
        return f"unknown key {key}{_hint(place)}"
    if kind == "value_error":
        return f"[{key}]: {error['ctx']['error']}"
    if kind in ("model_type", "dict_type"):
        expected = f"a table, as in [{key}]"
    elif place[0] == "minimum_shares":
        expected = "a number from 0 to 1, such as 0.1 for 10%"
    else:
        expected = ALL[place[-1]].expected
    return f"{key} must be {expected}, not {quoted(error['input'])}"


def _hint(place: list[str]) -> str:
    key = place[-1].lower().replace("-", "_")
    if len(place) == 1 and key in PolicyTable.model_fields:
        return " (it belongs under [default] or a profile)"
    if key in ALL and key not in PolicyTable.model_fields:
        return f" (it is a worker's setting: {ALL[key].flag})"
    known = list((Rules if len(place) == 1 else PolicyTable).model_fields)
    close = difflib.get_close_matches(key, known, n=1)
    return f" (did you mean {close[0]}?)" if close else f" (the keys are {', '.join(known)})"
