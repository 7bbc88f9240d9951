"""Finding a query's updates among records that wait."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from itertools import takewhile
from typing import Any

from stream_ranker.kafka.formats.schemas import SchemaPending


class UpdateIndex:
    """A lane's records by what `name_of` calls them. Only a lane that is asked pays for it."""

    def __init__(self, records: deque[Any], name_of: Callable[[Any], Hashable]) -> None:
        self._records, self._name_of = records, name_of
        self._order: deque[tuple[int, Hashable]] = deque()
        self._named: dict[Hashable, deque[Any]] = {}
        # The offset of the first record that cannot be named yet, and whether that still holds.
        self.unread: tuple[int, Callable[[], bool]] | None = None

    def find(self, name: Hashable) -> Sequence[Any]:
        """Among the records before any that is `unread`."""
        self.forget_handled()
        if not (self.unread and self.unread[1]()):
            self._extend()
        return self._named.get(name, ())

    def forget_handled(self) -> None:
        order, records = self._order, self._records
        while order and not (records and order[0][0] >= records[0].offset()):
            name = order.popleft()[1]
            self._named[name].popleft()
            if not self._named[name]:
                del self._named[name]

    def _extend(self) -> None:
        self.unread = None
        last = self._order[-1][0] if self._order else -1
        added = list(takewhile(lambda record: record.offset() > last, reversed(self._records)))
        for record in reversed(added):
            try:
                name = self._name_of(record)
            except SchemaPending as pending:
                self.unread = (record.offset(), pending.waiting)
                return
            self._order.append((record.offset(), name))
            self._named.setdefault(name, deque()).append(record)
