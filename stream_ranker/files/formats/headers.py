"""Which column of a header holds what."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache

from stream_ranker.files.errors import FileError
from stream_ranker.files.options import ROLES, Options
from stream_ranker.messages.envelopes import DELETION_MARKS
from stream_ranker.messages.errors import quoted
from stream_ranker.messages.names import COLUMNS, column_key

from .parts import Notice

REQUIRED = ("query", "item", "score")
DELETED = "deleted"  # the role of a column such as Debezium's __deleted

_LIKE_MARKS = {"isdeleted", *map(column_key, DELETION_MARKS)} - {"op"}
_LOWER_IS_BETTER = {"distance", "distances", "dist", "l2", "rank", "position", "pos"}


def match_header(cells: list[str], options: Options) -> dict[str, list[int]]:
    """For each role that the row names, the columns that fit it best. The user's names go first."""
    keys = list(map(column_key, cells))
    fields = {"score": options.fields.get("relevance")} | dict(options.fields)
    found = {}
    for role, field in ROLES.items():
        if name := str(options.columns.get(role) or fields.get(field) or ""):
            exact = [at for at, cell in enumerate(cells) if cell == name]
            if fits := exact or [at for at, key in enumerate(keys) if key == column_key(name)]:
                found[role] = fits
    taken = {at for fits in found.values() for at in fits}
    for role in ROLES.keys() - found.keys() - options.columns.keys():
        for spellings in COLUMNS[ROLES[role]]:
            if fits := [at for at, key in enumerate(keys) if key in spellings and at not in taken]:
                found[role] = fits
                break
    if marks := [at for at, cell in enumerate(cells) if cell in DELETION_MARKS]:
        found[DELETED] = marks[:1]
    return found


def count_required(cells: list[str], options: Options) -> int:
    """How many of the query, the item and the score the row names."""
    return len(match_header(cells, options).keys() & REQUIRED)


def header_columns(cells: list[str], options: Options, line: int | None) -> dict[str, int]:
    """The one column of each role. A chosen name may also be a position, from 1."""
    found = match_header(cells, options)
    for role, column in positions(options).items():
        if role not in found and column < len(cells):
            found[role] = [column]
    listed = ", ".join(map(quoted, cells[:20]))
    for role, name in options.chosen.items():
        if role not in found:
            cause = f"--{role}-column: there is no column {quoted(name)} among {listed}"
            raise FileError(cause, line)
    if missing := [role for role in REQUIRED if role not in found]:
        flags = " and ".join(f"--{role}-column" for role in missing)
        cause = f"found no {' and no '.join(missing)} column among {listed}: name it with {flags}"
        cause += f", or --field {ROLES[missing[0]]}=NAME"
        if "score" in missing and (backwards := next(filter(is_lower_better, cells), None)):
            cause += (
                f". Lower is better in {quoted(backwards)}, so for that one give "
                f"--score-column {shlex.quote(backwards)} --score-transform reverse"
            )
        raise FileError(cause, line)
    for role in sorted(found):
        if len(fits := found[role]) > 1:
            rivals = " and ".join(f"{quoted(cells[c])} (column {c + 1})" for c in fits[:2])
            raise FileError(f"{rivals} could each be the {role}: choose with --{role}-column", line)
    return {role: fits[0] for role, fits in found.items()}


def near_misses(cells: Sequence[str] | None, columns: Mapping[str, int]) -> Iterator[Notice]:
    """An optional column with a typo in its name would otherwise be lost in silence."""
    for at, cell in enumerate(cells or ()):
        if at not in columns.values() and (role := _resembled(cell)) and role not in columns:
            advice = f"if it holds the {role}, name it with --{role}-column"
            yield Notice(f"the column {quoted(cell)} was not read: {advice}")
        elif DELETED not in columns and column_key(cell) in _LIKE_MARKS:
            advice = "if it marks the rows to leave out, call it __deleted"
            yield Notice(f"the column {quoted(cell)} was not read: {advice}")


@lru_cache(maxsize=1024)
def _resembled(name: str) -> str | None:
    optional = ROLES.keys() - REQUIRED
    return next(iter(get_close_matches(column_key(name), optional, cutoff=0.8)), None)


def positions(options: Options) -> dict[str, int]:
    """The columns that were chosen by number, counted from 0."""
    chosen = options.chosen
    return {r: int(name) - 1 for r, name in chosen.items() if re.fullmatch(r"[1-9]\d{0,5}", name)}


def is_lower_better(name: str) -> bool:
    """Whether a column of this name holds ranks or distances."""
    words = re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return bool(words) and words[-1] in _LOWER_IS_BETTER and "reciprocal" not in words
