"""The current rules and the kill switch, kept up to date from the control topic."""

import threading
from typing import Any

import msgspec

from stream_ranker import log
from stream_ranker.errors import SettingError
from stream_ranker.messages.policy import NO_RULES, Rulebook
from stream_ranker.settings.rules import read_rules

from .clients import Clients
from .control import History, Version
from .feed import Feed


def rulebook_of(number: int, history: History) -> Rulebook:
    """Raises SettingError if this release cannot read that version."""
    if number not in history.versions:
        raise SettingError(f"version {number}: not in a format that this release reads")
    return read_rules(history.versions[number].text, f"version {number}")


class RulesFeed(Feed):
    """What was last read holds for as long as the topic has nothing better to say.

    So a topic that is deleted or forbidden drops no rule and ends no pause.
    """

    feature = "rules"
    without = "new rules and pauses do not reach this process"
    needs = ("read",)

    def __init__(self, clients: Clients, rules: Rulebook = NO_RULES) -> None:
        """`rules` hold until a version is published."""
        super().__init__(clients, clients.config.control_topic)
        self.version, self.book = 0, rules
        self.unreadable: str | None = None  # why the latest version is not the one in force
        self._history, self._has_news = History(), False
        self._adopted: Version | None = None
        self._settled = threading.Event()

    def wait(self, seconds: float) -> bool:
        """Whether the current rules have been read, or none can be."""
        return self._settled.wait(seconds)

    def _put_in_force(self, version: int, book: Rulebook) -> None:
        """Called once before `wait` ends, and at every change."""
        self.version, self.book = version, book

    def _begin(self) -> None:
        self._history, self._has_news = History(), True

    def _take(self, record: Any) -> None:
        self._history.take(record.key(), record.value())
        self._has_news = True

    def _turn(self) -> None:
        if not self._has_news:
            return
        history, self._has_news = self._history, False
        version, book, fault = self._last_good()
        if history.pause:
            book = msgspec.structs.replace(book, paused=history.paused)
        fault = fault or history.damage
        if fault and fault != self.unreadable:
            log.error("cannot read the latest rules, so the last good ones hold", cause=fault)
        self.unreadable = fault
        self._settle(version, book)

    def _turn_off(self, cause: str) -> None:
        super()._turn_off(cause)
        self._settle(self.version, self.book)

    def _settle(self, version: int, book: Rulebook) -> None:
        if (version, book) != (self.version, self.book) or not self._settled.is_set():
            self._put_in_force(version, book)
        self._settled.set()

    def _last_good(self) -> tuple[int, Rulebook, str | None]:
        """The newest version that can be read, and what is wrong with a newer one."""
        history, fault = self._history, None
        for number in sorted(history.keys, reverse=True):
            if self._adopted and history.versions.get(number) is self._adopted:
                break
            try:
                book = rulebook_of(number, history)
            except SettingError as error:
                fault = fault or str(error)
            else:
                self._adopted = history.versions[number]
                return number, msgspec.structs.replace(book, paused=self.book.paused), fault
        return self.version, self.book, fault
