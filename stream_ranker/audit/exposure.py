"""What each candidate deserved and got, under any curve of attention.

The curve is known only once all feedback is read, so the candidates wait on disk until then.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_ranker.engine import deserved
from stream_ranker.messages.details import PIN, Details

from .database import Columns
from .estimate import Floats, Integers

_BATCH = 200_000  # candidates
_REQUEST = ("number", "day", "profile", "cap", "count", "pins", "size")
_REALS = ("relevance", "merits", "assumed")
# "providers" are the accounts. "owners" are whom the cap counts: the candidates', then the pins'.
_WHOLES = ("requests", "providers", "owners", "members", "page", "sorted_page")
_USUALLY = {"merits": "relevance", "owners": "providers"}  # stored only where they differ
_NOBODY = -1  # the provider of a request that names none


class Candidates:
    """The candidates of the pages that were booked, in batches of flat arrays."""

    def __init__(self, folder: Path) -> None:
        # Items that name no provider share an account, but no cap.
        self.providers: dict[str, int] = defaultdict(itertools.count(1).__next__, {"": 0})
        self.groups: dict[str, int] = defaultdict(itertools.count().__next__)
        self.files: list[Path] = []
        self._folder = folder
        # The engine's targets take one kind of fairness at a time.
        self._open: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))

    def add(self, number: int, day: int, profile: int, details: Details) -> None:
        providers = providers_of(details)
        if not (providers or details.groups):
            return
        fairness = details.provider_fairness
        if not providers or fairness not in ("demographic", "items"):
            fairness = "meritocratic"
        batch, count = self._open[fairness], len(details.ids)
        start = len(batch["relevance"])
        cap = max(details.max_per_provider or 0, 0) if providers else 0
        # Where each item has its own account, the cap is still on their sellers.
        sellers = details.providers if cap else None
        pins = (details.pinned_providers or []) if sellers else []
        cap = min(cap, count + len(pins))  # any higher binds no more, and may not fit an array
        batch["requests"] += (number, day, profile, cap, count, len(pins), len(details.page))
        batch["relevance"] += details.relevance
        batch["merits"] += details.merits or details.relevance
        for position in details.masked or ():
            batch["merits"][start + position] = -1.0
        accounts = self._numbers(providers) if providers else [_NOBODY] * count
        batch["providers"] += accounts
        batch["owners"] += self._numbers(sellers + pins) if sellers else accounts
        for position, names in enumerate(details.groups or ()):
            for name in set(names):
                batch["members"] += (start + position, self.groups[name])
        batch["page"] += details.page
        batch["sorted_page"] += details.sorted_page
        batch["assumed"] += details.exposure
        if start + count >= _BATCH:
            self._write(fairness)

    def finish(self) -> None:
        for fairness in list(self._open):
            self._write(fairness)

    def _numbers(self, providers: list[str]) -> list[int]:
        return list(map(self.providers.__getitem__, providers))

    def _write(self, fairness: str) -> None:
        batch = self._open.pop(fairness)
        arrays: dict[str, Any] = {
            name: np.array(batch[name], np.float64 if name in _REALS else np.int32)
            for name in (*_WHOLES, *_REALS)
            if name not in _USUALLY or batch[name] != batch[_USUALLY[name]]
        }
        self.files.append(self._folder / f"candidates-{len(self.files)}.npz")
        np.savez(self.files[-1], fairness=fairness, **arrays)


def providers_of(details: Details) -> list[str] | None:
    if details.provider_fairness == "items":
        return details.ids
    return details.providers if details.providers and any(details.providers) else None


def entries(
    file: Path, curves: Mapping[int, Floats], repeats: Integers, clicks: tuple[Integers, Integers]
) -> Iterator[tuple[str, Columns]]:
    """A batch's entries in the accounts of "provider" and of "group", one for each candidate.

    `curves` has the attention of the profiles where it was measured, and the others keep each
    record's own weights. `repeats` are the numbers of records to leave out. `clicks` are the
    numbers, in order, and places of what was clicked.
    """
    with np.load(file) as stored:
        batch = {name: stored[usual] for name, usual in _USUALLY.items()} | dict(stored)
    requests = batch["requests"].reshape(-1, len(_REQUEST)).astype(np.int64)
    number, day, profile, cap, count, pins, size = np.ascontiguousarray(requests.T)
    starts, place_starts = _starts(count), _starts(size)
    request = np.repeat(np.arange(len(size)), size)  # of each place
    place = np.arange(len(request)) - place_starts[request]

    assumed = batch["assumed"]
    first = assumed[place_starts[request]]
    assumed = assumed / np.where(first > 0, first, 1)
    attention = assumed.copy()
    for index, curve in curves.items():
        here = profile[request] == index
        attention[here] = curve[np.minimum(place[here], len(curve) - 1)]

    low, high = np.searchsorted(clicks[0], [number[0], number[-1] + 1])
    clicked_number, clicked_place = clicks[0][low:high], clicks[1][low:high]
    clicked_request = np.searchsorted(number, clicked_number)
    in_batch = number[clicked_request] == clicked_number
    clicked = np.zeros(len(request))
    clicked[place_starts[clicked_request[in_batch]] + clicked_place[in_batch]] = 1

    def given(page: NDArray[Any], weights: Floats) -> NDArray[Any]:
        free = page != PIN
        return np.bincount((starts[request] + page)[free], weights[free], starts[-1])

    def targets(weights: Floats) -> NDArray[Any]:
        free = batch["page"] != PIN
        return deserved(
            batch["relevance"],
            batch["merits"],
            np.where(batch["owners"] > 0, batch["owners"], _NOBODY).astype(np.int64),
            starts,
            weights[free],
            _starts(np.bincount(request[free], minlength=len(size))),
            cap,
            str(batch["fairness"]) == "demographic",
            str(batch["fairness"]) == "items",
            _starts(count + pins),
        )

    columns = {
        "day": np.repeat(day, count),
        "deserved": targets(attention),
        "delivered": given(batch["page"], attention),
        "sorting": given(batch["sorted_page"], attention),
        "clicks": given(batch["page"], clicked),
        "assumed_deserved": targets(assumed),
        "assumed_delivered": given(batch["page"], assumed),
    }
    counted = np.repeat(~np.isin(number, repeats), count)
    named = np.flatnonzero(batch["providers"] != _NOBODY)
    members, groups = batch["members"].reshape(-1, 2).T
    for kind, rows, ids in (
        ("provider", named, batch["providers"][named]),
        ("group", members, groups),
    ):
        rows, ids = rows[counted[rows]], ids[counted[rows]]
        if len(rows):
            yield kind, {"id": ids} | {name: values[rows] for name, values in columns.items()}


def _starts(sizes: NDArray[Any]) -> Integers:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
