"""When an impression is too late to be worth ranking.

Under overload, oldest first reaches each request just as it expires, and every page is booked for
a caller who has left. So a worker that cannot keep up expires all but the young ones.
"""

import math
import time

from stream_ranker import log
from stream_ranker.engine import Impression

_ABOUT_SECONDS = 60.0  # after an impression with a deadline, more are expected
# Overload is judged over at least this time and so many impressions, so one slow page is none.
_WINDOW_SECONDS, _WINDOW_IMPRESSIONS = 0.1, 32
_BUSY_SHARE = 0.4  # of that time; fetching and committing take much of the rest
_HOLD_SECONDS = 0.5  # shedding relieves the worker, which must not be taken for the end
_SPARE_SHARE, _LONGEST_SPARE_MS = 0.5, 250  # of a deadline, kept for the reply under overload


class Deadlines:
    """It is overloaded while deadlines take its time, and yet impressions wait or expire.

    Age alone would not do as the sign: a caller whose clock is behind always looks old.
    """

    def __init__(self, default_ms: int | None) -> None:
        self.default_ms = default_ms
        self.are_about = self.overloaded = False
        self.shedding = False  # a backlog with far deadlines overloads it, and yet loses none
        self._patience_ms = 0.0  # as it was for the last impression
        self._met_at = self._pressed_at = -math.inf
        self._since, self._busy, self._met = time.monotonic(), 0.0, 0
        self._behind = self._late = False

    def is_late(self, impression: Impression, asked_ms: int, now_ms: float) -> bool:
        patience: float | None = impression.deadline_ms
        if patience is None:
            patience = self.default_ms
        if patience is None or asked_ms <= 0:  # a record with no timestamp has no age
            return False
        if self.overloaded:
            patience -= min(patience * _SPARE_SHARE, _LONGEST_SPARE_MS)
        self._patience_ms, self._met = patience, self._met + 1
        late = now_ms - asked_ms > patience
        self._late |= late
        return late

    def likely_late_before(self, now_ms: float) -> float:
        """For an impression older than this, it pays to read the deadline first."""
        return now_ms - self._patience_ms if self.overloaded else -math.inf

    def note_turn(self, busy_seconds: float, behind: bool, now: float) -> None:
        """So long went to impressions with a deadline, and `behind` if some were left waiting."""
        self._busy += busy_seconds
        self._behind |= behind
        if self._met:
            self._met_at = now
        self.are_about = now - self._met_at < _ABOUT_SECONDS
        elapsed = now - self._since
        pressed = (self._behind or self._late) and self._busy > _BUSY_SHARE * elapsed
        if elapsed < _WINDOW_SECONDS or (pressed and 0 < self._met < _WINDOW_IMPRESSIONS):
            return
        if pressed and self._met:
            self._pressed_at = now
        self.overloaded = now - self._pressed_at < _HOLD_SECONDS
        self.shedding = self.overloaded and self._late
        self._since, self._busy, self._met = now, 0.0, 0
        self._behind = self._late = False
        if self.shedding and log.due("overload"):
            log.warning("overloaded: all but the youngest requests expire; add workers")
