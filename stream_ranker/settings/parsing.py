"""Settings as people write them, in a TOML file or as KEY=VALUE pairs. Values stay text here."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from stream_ranker.errors import SettingError

from .config import ALL
from .fields import PAIRS, RENAMES

Layer = dict[str, str | dict[str, str]]

# A blank divides pairs only before a property's name and '=', since values hold blanks too.
_PROPERTY = r"(?:[a-z][a-z_0-9]*(?:\.[a-z_0-9]+)+|acks|debug|log_level|partitioner|retries)="
_NEXT_PAIR = re.compile(rf"\n(?=\w+=\S)|\s+(?={_PROPERTY})")
_UNCLEAR_PAIR = re.compile(rf"[,;]\s*{_PROPERTY}")
_NEXT_RENAME = re.compile(r"[,\s]+(?=\w+=)")


def from_file(path: Path) -> Layer:
    """All of the file is checked for unknown keys, so that one file can serve every command."""
    layer: Layer = {}
    for key, value in _read_toml(path).items():
        name = key.replace("-", "_")
        if name not in ALL:
            close = difflib.get_close_matches(name.lower(), ALL, n=1)
            hint = f"; did you mean {close[0]}?" if close else ""
            raise SettingError(f"{path}: unknown setting {key!r}{hint}")
        if name in layer:
            raise SettingError(f"{path}: {name} is set twice")
        if ALL[name].metavar == RENAMES:
            layer[name] = renames(value, f"{name} in {path}")
        elif ALL[name].metavar != PAIRS:
            if isinstance(value, dict):
                raise SettingError(f"{path}: {name} takes a value, not a table")
            layer[name] = as_text(value)
        elif isinstance(value, dict):
            layer[name] = dict(_flattened(value))
        else:
            listed = value if isinstance(value, list) else [value]
            layer[name] = pairs(map(as_text, listed), f"{name} in {path}")
    return layer


def pairs_of_variable(text: str, variable: str) -> dict[str, str]:
    if text.startswith("{"):
        try:
            return dict(_flattened(json.loads(text)))
        except ValueError as error:
            raise SettingError(f"{variable} is not valid JSON: {error}") from None
    if _UNCLEAR_PAIR.search(text):  # not shown, as the rest of a password may follow
        raise SettingError(
            f"{variable} has ',' or ';' before a KEY=: divide pairs by blanks or line breaks "
            "alone, or give a JSON object"
        )
    return pairs(_NEXT_PAIR.split(text), variable)


def pairs(texts: Iterable[str], origin: str) -> dict[str, str]:
    found = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not re.fullmatch(r"[\w.]+", key.strip()):
            # What was given may be a secret, so it is not shown.
            raise SettingError(f"{origin} takes KEY=VALUE, such as security.protocol=SASL_SSL")
        found[key.strip()] = value
    return found


def renames(given: object, origin: str) -> dict[str, str]:
    """From a table, its JSON, or texts of OURS=THEIRS. THEIRS may hold blanks and commas."""
    if isinstance(given, str) and given.startswith("{"):
        given = pairs_of_variable(given, origin)
    if isinstance(given, dict):
        texts = [f"{ours}={theirs}" for ours, theirs in _flattened(given)]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        texts = [text for entry in listed for text in _NEXT_RENAME.split(as_text(entry)) if text]
    found: dict[str, str] = {}
    for text in texts:
        ours, _, theirs = (part.strip() for part in text.partition("="))
        if not ours or not theirs or not theirs.isprintable():
            raise SettingError(f"{origin} takes OURS=THEIRS, as in id=objectID, not {text[:80]!r}")
        if found.setdefault(ours, theirs) != theirs:
            raise SettingError(f"{origin} has two names for {ours!r}: {found[ours]!r}, {theirs!r}")
    return found


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data), "surrogateescape")  # UTF-8, 16 or 32
        document = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except OSError as error:
        raise SettingError(f"--config: cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise SettingError(f"--config: {path} is not valid TOML: {error}") from None
    # A comment may be in any code page. A value is not shown, as it may be a secret.
    for key, value in _flattened(document):
        if re.search("[\udc80-\udcff]", key + value):
            raise SettingError(f"--config: {key!r} in {path} is not UTF-8: save the file as UTF-8")
    return document


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """TOML reads an unquoted `sasl.username` as a nested table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, as_text(value)


def as_text(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
