"""A relevance message that remembers where in its file it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from stream_ranker.engine import InvalidMessage, Item, RelevanceUpdate
from stream_ranker.messages.errors import quoted

from .errors import FileError, place
from .numbers import is_missing

SKIP_ADVICE = "add --skip-unscored to leave out what has no score"


@dataclass(slots=True)
class Entry:
    """Whatever the format, the update's items are a list, in the order of the file.

    `item_lines` follows that list where each item had a row of its own. `names` has the file's
    word for each role. `frequencies` holds each different value that was given for the query.
    """

    update: RelevanceUpdate
    line: int
    item_lines: Sequence[int] = ()
    names: Mapping[str, str] = field(default_factory=dict)
    frequencies: Sequence[object] = ()

    def __post_init__(self) -> None:
        if isinstance(self.update.items, dict):
            self.update.items = [
                msgspec.structs.replace(item, id=key) if isinstance(item, Item) else Item(key, item)
                for key, item in self.update.items.items()
            ]

    @property
    def query_id(self) -> str:
        return str(self.update.query_id)

    @property
    def items(self) -> list[Item]:
        return self.update.items if isinstance(self.update.items, list) else []

    def drop_unscored(self) -> int:
        """Leave out the items that have no score, and count them."""
        kept = [at for at, item in enumerate(self.items) if not is_missing(score_of(item))]
        if dropped := len(self.items) - len(kept):
            self.update.items = [self.items[at] for at in kept]
            self.item_lines = self.item_lines and [self.item_lines[at] for at in kept]
        return dropped

    def refusal(self, error: InvalidMessage) -> FileError:
        """The engine's refusal, placed on the row of the item that it names."""
        cause = f"query {quoted(self.query_id)}: {error}"
        named = [
            at
            for at, item in enumerate(self.items)
            if f"item {quoted(str(item.id))} " in str(error)
        ]
        if len(named) == 1 and is_missing(score_of(self.items[named[0]])):
            cause += f": {SKIP_ADVICE}"
        rows = [self.item_lines[at] for at in named] if self.item_lines else []
        if len(rows) > 1:
            return FileError(f"{cause} (first on {place(rows[0])}): keep one of its rows", rows[1])
        return FileError(cause, rows[0] if rows else self.line)


def score_of(item: Item) -> float | str | None:
    return item.score if item.relevance is None else item.relevance
