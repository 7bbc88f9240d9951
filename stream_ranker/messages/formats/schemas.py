"""Schemas for a caller that must not block: known ones at once, and the others from a thread."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from stream_ranker import log
from stream_ranker.messages.errors import RegistryUnavailable, Undecodable, UnknownSchema
from stream_ranker.messages.framing import Tag, schema_id

if TYPE_CHECKING:
    from .registry import Registry

Result = Literal["ok", "not_found", "failed"]
# A record's plain data, from its bytes after the tag. Raises Undecodable. Where a schema cannot
# tell an empty list or map from none, it counts as empty only if the second argument is true.
Read = Callable[[bytes, bool], Any]

SLOW_SECONDS = 2.0
LAG_SECONDS = 3.0  # for so long, a schema may be missing only because a registry node is behind
_FIRST_RETRY, _LONGEST_RETRY = 0.25, 4.0
_FORGET_SECONDS = 10.0  # a schema that nobody has asked for in this time is no longer wanted
_MISS_BURST, _MISS_SECONDS = 8, 0.5  # lookups that find nothing: so many at once, then one in this
_UNLISTED_MISS_SECONDS = 0.02  # where the registry gives no list, and each id must be asked for
_LISTING_SHARE = 0.2  # of the time, at most, is spent on lists
_RELIST_SECONDS = 60.0
_REMEMBERED_MISSES = 1024
_POLL_SECONDS = 0.002


class SchemaPending(Exception):
    """The registry has not answered yet. Try the record again once `waiting()` is false."""

    def __init__(self, waiting: Callable[[], bool]) -> None:
        self.waiting = waiting


@dataclass(slots=True)
class _Want:
    since: float
    renewed: float
    due: float = 0.0
    pause: float = _FIRST_RETRY
    failure: str | None = None


class _Miss(NamedTuple):
    first: float  # when the run of misses began
    asked: float
    error: type[ValueError]
    cause: str


class Schemas:
    """A record is refused only on an answer that was asked for after the record was seen.

    It must also come `LAG_SECONDS` after the record, or after the id began to miss. So a new
    schema is not taken for unknown, and yet one miss answers for all the records that were
    waiting. Misses are spaced out, and when many ids miss, one list of the registry's schemas
    answers for them all.
    """

    def __init__(
        self, registry: "Registry", count: Callable[[Result], object] = lambda _: None
    ) -> None:
        self.known: dict[Tag, Read] = {}
        self._registry, self._count = registry, count
        self._misses: dict[Tag, _Miss] = {}
        self._listing: tuple[float, set[Tag]] = (-1.0, set())
        self._wanted: dict[Tag, _Want] = {}
        self._changed = threading.Condition()
        self._closed = False
        self._recent_misses: deque[Tag] = deque(maxlen=_MISS_BURST)
        self._paid_until = self._no_list_until = 0.0
        threading.Thread(target=self._run, name="schemas", daemon=True).start()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def get(self, tag: Tag, seen: float) -> Read:
        """For a record that was in hand at the monotonic time `seen`.

        Raises SchemaPending, UnknownSchema or Undecodable.
        """
        if tag not in self.known and self._is_pending(tag, seen):
            raise SchemaPending(lambda: self._is_pending(tag, seen))
        if tag in self.known:
            return self.known[tag]
        if miss := self._misses.get(tag):
            raise miss.error(miss.cause)
        raise UnknownSchema(f"{self._registry.name} lists no schema with the id {schema_id(tag)}")

    def wait_for(self, tag: Tag) -> Read:
        """For a caller that may block. Raises RegistryUnavailable in place of SchemaPending."""
        seen = time.monotonic() - 1.0  # for so long, an unknown schema costs no other request
        while tag not in self.known and self._is_pending(tag, seen):
            if why := self.why_waiting():
                raise RegistryUnavailable(why)
            time.sleep(_POLL_SECONDS)
        return self.get(tag, seen)

    def why_waiting(self) -> str | None:
        """What keeps records waiting, if a request has failed or is slow."""
        now = time.monotonic()
        with self._changed:
            wanted = [w for w in self._wanted.values() if now - w.renewed < _FORGET_SECONDS]
        if failure := next((want.failure for want in wanted if want.failure), None):
            return failure
        if (waited := max((now - want.since for want in wanted), default=0)) > SLOW_SECONDS:
            return f"{self._registry.name} is slow: records have waited for {waited:.0f} s"
        return None

    def _is_missing(self, tag: Tag, seen: float) -> bool:
        listed_at, listed = self._listing
        if listed_at >= seen + LAG_SECONDS and tag not in listed:
            return True
        miss = self._misses.get(tag)
        if miss is None or miss.asked < seen:
            return False
        return miss.error is Undecodable or miss.asked >= min(seen, miss.first) + LAG_SECONDS

    def _is_pending(self, tag: Tag, seen: float) -> bool:
        with self._changed:
            if tag in self.known or self._is_missing(tag, seen):
                return False
            now = time.monotonic()
            if tag not in self._wanted:
                self._wanted[tag] = want = _Want(now, now)
                miss = self._misses.get(tag)
                if miss and miss.asked < miss.first + LAG_SECONDS:
                    want.due = miss.asked + _MISS_SECONDS
                self._changed.notify_all()
            self._wanted[tag].renewed = now
            return True

    def _run(self) -> None:
        while tag := self._next():
            try:
                if self._list_is_cheaper(tag):
                    self._list()
                else:
                    self._look_up(tag)
            except RegistryUnavailable as error:
                self._note_failure(tag, str(error))
            except Exception as error:  # records wait, visibly, and this thread lives on
                self._note_failure(tag, f"stream-ranker failed on a schema: {error!r}")
        self._registry.close()

    def _next(self) -> Tag | None:
        """Wait until a schema is wanted and may be asked for. None once closed."""
        with self._changed:
            while not self._closed:
                now = time.monotonic()
                self._wanted = {
                    tag: w for tag, w in self._wanted.items() if now - w.renewed < _FORGET_SECONDS
                }
                dues = ((self._due(tag, want), tag) for tag, want in self._wanted.items())
                due, tag = min(dues, key=lambda pair: pair[0], default=(now + 3600, None))
                if due <= now:
                    return tag
                self._changed.wait(due - now)
            return None

    def _due(self, tag: Tag, want: _Want) -> float:
        if tag in self._listing[1] and tag not in self._misses:
            return want.due  # it will not miss
        return max(want.due, self._paid_until - _MISS_BURST * _MISS_SECONDS)

    def _pay(self, seconds: float) -> None:
        self._paid_until = max(self._paid_until, time.monotonic()) + seconds

    def _list_is_cheaper(self, tag: Tag) -> bool:
        now = time.monotonic()
        flooded = self._paid_until > now + _MISS_BURST * _MISS_SECONDS / 2
        varied = len({tag, *self._recent_misses}) > 2
        return flooded and varied and tag not in self._listing[1] and now > self._no_list_until

    def _look_up(self, tag: Tag) -> None:
        asked, miss = time.monotonic(), None
        try:
            self.known[tag] = self._registry.reader(tag)
        except (UnknownSchema, Undecodable) as error:
            last = self._misses.get(tag)
            first = last.first if last and asked - last.asked < _RELIST_SECONDS else asked
            miss = _Miss(first, asked, type(error), str(error))
            unlisted = asked < self._no_list_until
            self._pay(_UNLISTED_MISS_SECONDS if unlisted else _MISS_SECONDS)
            self._recent_misses.append(tag)
        self._count("not_found" if miss else "ok")
        with self._changed:
            self._misses.pop(tag, None)
            if miss:
                self._misses[tag] = miss
            if len(self._misses) > _REMEMBERED_MISSES:
                del self._misses[next(iter(self._misses))]
            self._answered([tag])

    def _list(self) -> None:
        asked = time.monotonic()
        try:
            listed = self._registry.tags()
        except RegistryUnavailable:
            listed = None  # if the registry is down, the next lookup says so
        self._count("failed" if listed is None else "ok")
        # A list that lacks a schema which we were given hides some, and proves nothing.
        if listed is None or not listed.issuperset(self.known):
            self._no_list_until = asked + _RELIST_SECONDS
            return
        self._pay(max(_MISS_SECONDS, (time.monotonic() - asked) / _LISTING_SHARE))
        with self._changed:
            self._listing = (asked, listed)
            self._answered([tag for tag in self._wanted if tag not in listed])

    def _answered(self, tags: list[Tag]) -> None:
        """A record that was seen too late for this answer asks again."""
        answered = [self._wanted.pop(tag) for tag in tags]
        if any(want.failure for want in answered):
            log.info("the schema registry answers again")

    def _note_failure(self, tag: Tag, why: str) -> None:
        self._count("failed")
        with self._changed:
            want = self._wanted[tag]
            want.failure, want.due = why, time.monotonic() + want.pause
            want.pause = min(2 * want.pause, _LONGEST_RETRY)
        if log.due("schema registry", every=15):
            log.warning("records wait for their schema", schema=str(schema_id(tag)), cause=why)
