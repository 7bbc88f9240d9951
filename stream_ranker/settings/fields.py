"""The kinds of setting. Each says what it takes twice over: to pydantic, and in words to users."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from stream_ranker.errors import SettingError

# The metavars that change how a flag is given.
SWITCH, PAIRS, LIST, RENAMES = "", "KEY=VALUE", "NAME,...", "OURS=THEIRS"
_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1, "": 1}


@dataclass(frozen=True)
class Setting:
    """One field of a group, as the command line, the environment and the manual know it."""

    name: str
    field: FieldInfo

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def variable(self) -> str:
        return "STREAM_RANKER_" + self.name.upper()

    @property
    def metavar(self) -> str:
        return self.field.title or SWITCH

    @property
    def choices(self) -> tuple[str, ...]:
        kind = self.field.annotation
        return get_args(kind) if get_origin(kind) is Literal else ()

    @property
    def expected(self) -> str:
        return "one of " + ", ".join(self.choices) if self.choices else self._note("expected")

    @property
    def default(self) -> str:
        """The default as a user would write it, or in words. Empty where there is none."""
        value = self.field.default
        written = str(value).removesuffix(".0") if type(value) is float else str(value)
        return self._note("unset") or (written if type(value) in (str, int, float) else "")

    @property
    def help(self) -> str:
        return f"{self.field.description}" + (f" Default: {self.default}." if self.default else "")

    def refusal(self, label: str, value: object) -> SettingError:
        """A client's properties, and an address with '@', may carry a password."""
        is_secret = self.metavar == PAIRS or "@" in str(value)
        shown = "" if is_secret else f", not {str(value)[:80]!r}"
        return SettingError(f"{label} must be {self.expected}{shown}")

    def _note(self, key: str) -> str:
        notes = self.field.json_schema_extra
        return str(notes[key]) if isinstance(notes, dict) else ""


class Group(BaseModel):
    """Settings that commands take together. It holds checked values, and never reads a source."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
        regex_engine="python-re",
        defer_build=True,  # --help needs no validator
    )

    @field_validator("*", mode="before")
    @classmethod
    def _tidy(cls, value: object, info: ValidationInfo) -> object:
        if not isinstance(value, str):
            return value
        is_choice = get_origin(cls.model_fields[str(info.field_name)].annotation) is Literal
        return value.strip().lower() if is_choice else value.strip()


def setting(
    default: object, metavar: str, help: str, expected: str = "text", unset: str = "", **rules: Any
) -> Any:
    """A field. `expected` completes "must be", and `unset` puts the default in words."""
    notes: dict[str, Any] = {"expected": expected, "unset": unset}
    rules["default_factory" if callable(default) else "default"] = default
    return Field(title=metavar, description=help, json_schema_extra=notes, **rules)


def whole(
    default: int | None, metavar: str, help: str, low: int = 1, high: int = 0, unset: str = ""
) -> Any:
    expected = f"a whole number from {low}" + (f" to {high}" if high else "")
    return setting(default, metavar, help, expected, unset, ge=low, le=high or 2**62)


def number(default: float | None, metavar: str, help: str, low: int, high: int = 0) -> Any:
    expected = f"a number from {low}" + (f" to {high}" if high else "")
    return setting(default, metavar, help, expected, ge=low, le=high or None)


def name(default: object, help: str, unset: str = "", pattern: str = "") -> Any:
    """A name that Kafka allows."""
    expected = "a name of letters, digits, '.', '_' and '-'"
    pattern = pattern or r"^(?!\.\.?$)[A-Za-z0-9._-]{1,249}$"
    return setting(default, "NAME", help, expected, unset, pattern=pattern)


def switch(default: bool, help: str) -> Any:
    expected = "one of true, yes, 1, false, no, 0"
    return setting(default, SWITCH, help, expected, unset="on" if default else "off")


def duration(default: str | None, help: str) -> Any:
    expected = "a duration above 0, such as 90s, 30m, 12h or 7d"
    return setting(seconds_of(default), "TIME", help, expected, default or "none", gt=0)


def pairs(help: str) -> Any:
    """A client's properties. They are never shown, and a twin, NAME_file, reads them from files."""
    return setting(dict, PAIRS, help, repr=False)


def seconds_of(text: object) -> object:
    found = isinstance(text, str) and re.fullmatch(r"(\d+(?:\.\d+)?) ?([dhms]?)", text.lower())
    return float(found[1]) * _UNITS[found[2]] if found else text


def _listed(text: object) -> object:
    return text.replace(",", " ").split() if isinstance(text, str) else text


def _written_out(renames: object) -> object:
    """Sources give a mapping, so that they are merged name by name."""
    if isinstance(renames, dict):
        return [f"{ours}={theirs}" for ours, theirs in renames.items()]
    return renames


def _word(word: str, meaning: object) -> BeforeValidator:
    return BeforeValidator(lambda text: meaning if str(text).lower() == word else text)


Seconds = Annotated[float, BeforeValidator(seconds_of)]
Depth = Annotated[Annotated[int, Field(ge=1, lt=2**31)] | Literal["all"], _word("all", "all")]
Listed = BeforeValidator(_listed)
Renames = Annotated[
    tuple[Annotated[str, Field(pattern=r"^[^=]+=.+$")], ...], BeforeValidator(_written_out)
]
OrNone = _word("none", None)  # so that a flag can undo what the file sets
