"""Noticing that work waits and nothing is committed, whatever the cause."""

import time
from collections.abc import Callable
from enum import Enum

from stream_ranker import log
from stream_ranker.errors import WorkerError

# In units of a quarter of --stuck-seconds.
_NOT_READY, _RENEW, _EXIT = 1, 2, 6
_SHORTEST_UNIT = 3.0
_LONGEST_STEP = 5.0  # a longer one is a pause of the process, or a wait for a silent broker


class Stalled(WorkerError):
    """Every client should be replaced."""


class Outlook(Enum):
    IDLE = "no work waits"
    WORKING = "work waits"
    PREPARING = "joining the group, restoring, or taking a new epoch"


class StallWatch:
    """With work waiting and no commit, a worker turns unready, renews its clients, and exits.

    The last two count only the time in which Kafka seemed able to take a commit, so an outage
    restarts no worker. A long preparation does not count either, but a run of short ones does.
    """

    def __init__(self, stuck_seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.why: str | None = None
        self._unit = max(stuck_seconds / 4, _SHORTEST_UNIT)
        self._clock = clock
        self._looked: float | None = None  # None while no work waits
        self._committed = self._aborted = False
        self._failure: str | None = None
        self._starved: str | None = None
        self._waited = self._unexcused = self._preparing = 0.0
        self._renewed = False

    def note_commit(self) -> None:
        self._committed = True
        if not self._starved:
            self._failure = self.why = None

    def note_starved(self, cause: str | None) -> None:
        """While an input gets nowhere, commits of the others are no sign of health."""
        self._starved = cause

    def note_abort(self, cause: str) -> None:
        self._aborted = True
        self.note_cause(cause)

    def note_cause(self, cause: str) -> None:
        self._failure = log.redacted(cause)

    def look(self, outlook: Outlook, cluster_whole: bool) -> None:
        """Call every second or so, from one thread. Raises Stalled once, and then WorkerError."""
        now = self._clock()
        step = 0.0 if self._looked is None else min(now - self._looked, _LONGEST_STEP)
        self._looked = now
        if self._starved:
            self._committed = False
        if self._aborted:
            outlook, self._aborted = Outlook.WORKING, False
        if outlook is Outlook.IDLE:
            self._failure = self._looked = None
        if self._committed or outlook is Outlook.IDLE:
            self._committed, self.why = False, None
            self._waited = self._unexcused = self._preparing = 0.0
            self._renewed = False
            return
        self._preparing = self._preparing + step if outlook is Outlook.PREPARING else 0.0
        if outlook is Outlook.PREPARING and not (self._failure or self.why):
            return  # the probe says what is being prepared
        self._waited += step
        if not cluster_whole:
            self._unexcused, self._renewed = 0.0, False
        elif self._preparing <= _LONGEST_STEP:
            self._unexcused += step
        if self._waited >= _NOT_READY * self._unit:
            self._report()
        if cluster_whole and outlook is Outlook.WORKING:
            self._escalate()

    def _report(self) -> None:
        cause = f"the last failure: {self._failure}" if self._failure else "no client says why"
        why = f"work is waiting, and nothing has been committed for {self._waited:.0f} s; {cause}"
        if self._starved:
            why = f"work is waiting, and nothing has been committed of {self._starved}; {cause}"
        if log.due("stall", every=15) or not self.why:
            log.warning("not ready: stalled", cause=why)
        self.why = why

    def _escalate(self) -> None:
        if not self._renewed and self._unexcused >= _RENEW * self._unit:
            self._renewed = True
            raise Stalled(self.why)
        if self._unexcused >= _EXIT * self._unit:
            raise WorkerError(f"giving up: Kafka is up, new clients did not help, and {self.why}")
