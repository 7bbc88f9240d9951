"""When a draft is committed. Fewer, larger transactions leave more time for ranking."""

import time
from collections.abc import Callable

from .draft import Draft

_LONGEST_HOLD = 0.2  # of a draft that nobody waits for
_SLOW_COMMIT_SECONDS, _LEAST_BUDGET = 2.0, 0.001


class Pace:
    """`budget` is the seconds of work that one draft may hold.

    It halves when a commit fails slowly, or a draft that is too large to write within the
    transaction timeout would be filled and aborted for ever.
    """

    def __init__(self, interval: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.budget = self._interval = interval
        self._clock = clock
        self._opened_at = self._landed_at = 0.0

    def is_due(self, draft: Draft, more_to_come: bool) -> bool:
        if draft.full or draft.worked >= self.budget:
            return True
        if not draft.awaited:
            return self._clock() - self._landed_at >= min(self._interval, _LONGEST_HOLD)
        return not more_to_come or self._clock() - self._opened_at >= self._interval

    def note_new_draft(self) -> None:
        self._opened_at = self._clock()

    def note_commit(self) -> None:
        self._landed_at = self._clock()
        if self._landed_at - self._opened_at < _SLOW_COMMIT_SECONDS:
            self.budget = min(2 * self.budget, self._interval)

    def note_failure(self) -> None:
        if self._clock() - self._opened_at >= _SLOW_COMMIT_SECONDS:
            self.budget = max(self.budget / 2, _LEAST_BUDGET)
