"""Which column of a header holds what."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache

from stream_ranker.files.errors import FileError
from stream_ranker.messages.errors import quoted

from .parts import Notice

REQUIRED = ("query", "item", "score")

# For each role, groups of spellings. An earlier group wins: `query_id` over `query`, its text.
_SPELLINGS = {
    "query": ("queryid qid topicid", "query topic querytext searchterm searchquery keyword"),
    "item": (
        "itemid docid docno documentid productid corpusid pid",
        "item doc document product sku asin",
        "id",
    ),
    "score": (
        "score relevance rating relevancescore",
        "rel grade label judgment judgement",
        "relevancy similarity",
    ),
    "merit": ("merit",),
    "provider": ("provider", "providerid"),
    "frequency": ("frequency", "queryfrequency freq"),
}
_LOWER_IS_BETTER = {"distance", "distances", "dist", "l2", "rank", "position", "pos"}


def match_header(cells: list[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """For each role that the row names, the columns that fit it best. `chosen` names come first."""
    keys = [header_key(cell) for cell in cells]
    found = {}
    for role, name in chosen.items():
        exact = [column for column, cell in enumerate(cells) if cell == name]
        if fits := exact or [column for column, key in enumerate(keys) if key == header_key(name)]:
            found[role] = fits
    taken = {column for fits in found.values() for column in fits}
    for role in _SPELLINGS.keys() - chosen.keys():
        for group in map(str.split, _SPELLINGS[role]):
            if fits := [c for c, key in enumerate(keys) if key in group and c not in taken]:
                found[role] = fits
                break
    return found


def count_required(cells: list[str], chosen: Mapping[str, str]) -> int:
    """How many of the query, the item and the score the row names."""
    return len(match_header(cells, chosen).keys() & REQUIRED)


def header_columns(cells: list[str], chosen: Mapping[str, str], line: int | None) -> dict[str, int]:
    """The one column of each role. A chosen name may also be a position, from 1."""
    found = match_header(cells, chosen)
    for role, column in positions(chosen).items():
        if role not in found and column < len(cells):
            found[role] = [column]
    listed = ", ".join(map(quoted, cells[:20]))
    for role in chosen:
        if role not in found:
            cause = f"--{role}-column: there is no column {quoted(chosen[role])} among {listed}"
            raise FileError(cause, line)
    if missing := [role for role in REQUIRED if role not in found]:
        flags = " and ".join(f"--{role}-column" for role in missing)
        cause = f"found no {' and no '.join(missing)} column among {listed}: name it with {flags}"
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


@lru_cache(maxsize=1024)
def _resembled(name: str) -> str | None:
    optional = _SPELLINGS.keys() - REQUIRED
    return next(iter(get_close_matches(header_key(name), optional, cutoff=0.8)), None)


def positions(chosen: Mapping[str, str]) -> dict[str, int]:
    """The columns that were chosen by number, counted from 0."""
    return {r: int(name) - 1 for r, name in chosen.items() if re.fullmatch(r"[1-9]\d{0,5}", name)}


def is_lower_better(name: str) -> bool:
    """Whether a column of this name holds ranks or distances."""
    words = re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return bool(words) and words[-1] in _LOWER_IS_BETTER and "reciprocal" not in words


@lru_cache(maxsize=1024)
def header_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold()) or name
