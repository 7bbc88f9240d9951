"""How much a draft may hold, and when it is committed. Fewer commits leave more time to rank."""

import time
from collections import deque
from collections.abc import Callable

from .draft import Draft

_LONGEST_HOLD = 0.2  # of a draft that nobody waits for
# A draft may hold what the brokers have lately taken in a second of committing. But they let a
# client burst through ten seconds of its quota, so a faster rate may not last: a third of what they
# took in those ten seconds is written soon after their window has moved on.
_WINDOW_SECONDS, _LEAST_BUSY_SECONDS = 10.0, 3.0
# Of those ten seconds' bytes. A quota does not hold a smaller draft up for long.
_BURST_SHARE = 1 / 12
_LEAST_BYTES, _FIRST_BYTES, _MOST_BYTES = 4 << 10, 512 << 10, 24 << 20
_STUCK_SECONDS, _SLOW_SECONDS = 0.25, 2.0  # of a commit


class Pace:
    """`limit` is the bytes that a draft may write, its state included.

    Its floor halves when a commit fails slowly, or a draft that a slow link cannot carry within
    the transaction timeout would be filled and aborted for ever.
    """

    def __init__(self, interval: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.interval, self._clock = interval, clock
        self.limit = self._floor = _FIRST_BYTES
        self._written: deque[tuple[float, int, float]] = deque()  # when, how much, in how long
        self._bytes, self._seconds = 0, 0.0  # their sums
        self._opened_at = self._landed_at = 0.0

    def has_room(self, draft: Draft, hurried: bool = False, may_wait: bool = False) -> bool:
        """Callers are not kept waiting behind a commit that `may_wait` for an outage to end."""
        if draft.closed or (draft.worked >= self.interval and not hurried):
            return False
        if draft.size < self.limit:
            return True
        stuck = may_wait and self._clock() - self._opened_at > _STUCK_SECONDS
        return hurried and stuck and self._floor == _FIRST_BYTES and draft.size < _MOST_BYTES

    def is_due(self, draft: Draft, more_to_come: bool) -> bool:
        if not self.has_room(draft):
            return True
        if not draft.awaited:
            return self._clock() - self._landed_at >= min(self.interval, _LONGEST_HOLD)
        return not more_to_come or self._clock() - self._opened_at >= self.interval

    def is_burst(self, draft: Draft) -> bool:
        """Whether a quota could hold it up for its whole window, as it could any of a backlog."""
        return draft.size >= max(_FIRST_BYTES, _BURST_SHARE * self._bytes)

    def note_new_draft(self) -> None:
        """It is called while idle too, so the limit falls as the window moves on."""
        self._opened_at = now = self._clock()
        while self._written and now - self._written[0][0] > _WINDOW_SECONDS:
            _, size, seconds = self._written.popleft()
            self._bytes, self._seconds = self._bytes - size, self._seconds - seconds
        rate = self._bytes / max(self._seconds, _LEAST_BUSY_SECONDS)
        self.limit = min(max(int(rate), self._floor), _MOST_BYTES)

    def note_commit(self, draft: Draft) -> None:
        self._landed_at = self._clock()
        seconds = self._landed_at - self._opened_at
        self._written.append((self._landed_at, draft.size, seconds))
        self._bytes, self._seconds = self._bytes + draft.size, self._seconds + seconds
        if seconds < _SLOW_SECONDS:
            self._floor = min(2 * self._floor, _FIRST_BYTES)

    def note_failure(self) -> None:
        if self._clock() - self._opened_at >= _SLOW_SECONDS:
            self.limit = self._floor = max(self._floor // 2, _LEAST_BYTES)
