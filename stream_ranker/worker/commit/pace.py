"""How much a draft may hold, and when it is committed. Fewer commits leave more time to rank."""

import time
from collections import deque
from collections.abc import Callable

from .draft import Draft

_LONGEST_HOLD = 0.2  # of a draft that nobody waits for
# A broker lets a client burst through ten seconds of its quota, and then makes it wait. So a tenth
# of what it took in the last ten seconds is within one second's quota, whatever that is.
_WINDOW_SECONDS, _WINDOW_SHARE = 10.0, 0.1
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
        self._written: deque[tuple[float, int]] = deque()  # when, and how much
        self._sum = 0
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

    def note_new_draft(self) -> None:
        """It is called while idle too, so the limit falls as the window moves on."""
        self._opened_at = now = self._clock()
        while self._written and now - self._written[0][0] > _WINDOW_SECONDS:
            self._sum -= self._written.popleft()[1]
        self.limit = min(max(int(_WINDOW_SHARE * self._sum), self._floor), _MOST_BYTES)

    def note_commit(self, draft: Draft) -> None:
        self._landed_at = self._clock()
        self._written.append((self._landed_at, draft.size))
        self._sum += draft.size
        if self._landed_at - self._opened_at < _SLOW_SECONDS:
            self._floor = min(2 * self._floor, _FIRST_BYTES)

    def note_failure(self) -> None:
        if self._clock() - self._opened_at >= _SLOW_SECONDS:
            self.limit = self._floor = max(self._floor // 2, _LEAST_BYTES)
