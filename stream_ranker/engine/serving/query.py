"""One query while it is being served."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from zlib import crc32

import numpy as np

from stream_ranker.engine.state.records import Candidates, Progress
from stream_ranker.expohedron.arrays import Indices, Vector

from . import booking
from .aim import Aim
from .ledger import Ledger
from .word import Word

PlanTimer = Callable[[], AbstractContextManager[object]]

_ENTRIES = 2**24  # A word is entered from here to twice this. A lower position counts repayments.
# A new goal repays for long enough to show each item once, and then until no item is owed or
# overpaid by more than some first ranks. What cannot be repaid, as to an absent item, has to wait.
_SHORTEST_REPAYMENT, _LONGEST_REPAYMENT, _SETTLED = 4, 100, 0.7
_ROW_BYTES = 200  # an id, its sums and its place in the index


class Query:
    """Its two records rebuild all the rest exactly, so dropping it never changes a ranking.

    A request of its own is served by `serve`, which repays what is owed. Stored relevance is served
    so too just after a change, and once it has lasted by `word`, which is far cheaper.
    """

    __slots__ = (
        "aim",
        "candidates",
        "ledger",
        "progress",
        "saved",
        "seed",
        "version",
        "widest",
        "word",
    )

    def __init__(self, query_id: str, candidates: Candidates | None, progress: Progress) -> None:
        self.candidates = candidates
        self.version = candidates.version if candidates else None
        self.progress = progress
        self.ledger = Ledger(progress, candidates.ids if candidates else [])
        self.saved = progress.sequence
        self.seed = crc32(query_id.encode())
        self.aim: Aim | None = None  # for a plain impression
        self.word: Word | None = None
        self.widest = 0  # the most bytes that the aim's answers take, without an impression id

    @property
    def size(self) -> int:
        """About the bytes that it holds."""
        stored = self.candidates.ids if self.candidates else []
        rows = len(stored) + len(self.progress.others)
        text = sum(map(len, stored[:4] + self.progress.others[:4])) // min(rows or 1, 4)
        return 1_500 + rows * (_ROW_BYTES + text) + (self.word.size if self.word else 0)

    def flush(self) -> None:
        """Bring the ledger up to date with all that was served."""
        if self.word:
            self.word.flush()

    def revise(self, candidates: Candidates) -> None:
        """Take new stored relevance. The ledger must be flushed."""
        if self.candidates is None or self.candidates.ids != candidates.ids:
            self.ledger.realign(candidates.ids)
        self.candidates, self.version = candidates, candidates.version
        self.aim = self.word = None

    def serve(self, aim: Aim, terms: Vector, salt: int) -> Indices:
        """Choose one page for these terms, and enter it. Returns places in the aim's items."""
        self.flush()
        progress, ids = self.progress, aim.items.ids
        places = np.arange(len(ids)) if aim is self.aim else self.ledger.places(ids)
        answer = np.empty(aim.count, np.int64)
        ledger = (progress.totals, progress.rows, progress.last_seen)
        booking.serve(
            ledger, progress.sequence, places, aim.order, terms, (self.seed, salt), answer
        )
        progress.sequence += 1
        return answer

    def adopt(self, aim: Aim, salt: int) -> None:
        """Go on with the goal that was being served, or start on this one if it is another."""
        progress = self.progress
        # Comparing outcomes covers new scores and a new worker policy alike.
        checksum = crc32(aim.terms.data, crc32(aim.order.data, aim.count))
        if checksum != progress.goal_checksum:
            progress.goal_checksum, progress.mix_checksum, progress.position = checksum, None, 0
            if progress.sequence == 0:  # there is nothing to repay
                self._enter_word(salt)
        self.aim = aim

    def count_repayment(self, aim: Aim, salt: int) -> None:
        """Count a page of the stored relevance, and end the repaying if it has done its work."""
        progress, count = self.progress, len(aim.items.ids)
        progress.position += 1
        if progress.position >= _SHORTEST_REPAYMENT + count // max(aim.count, 1) and (
            progress.position >= _LONGEST_REPAYMENT + count
            or booking.is_settled(progress.rows, aim.terms, _SETTLED)
        ):
            self._enter_word(salt)

    @property
    def word_is_due(self) -> bool:
        return self.progress.position >= _ENTRIES and bool(self.aim and self.aim.items.ids)

    def start_word(self, aim: Aim) -> None:
        progress, word = self.progress, Word(aim, self.progress)
        if progress.mix_checksum in (None, word.checksum):
            progress.mix_checksum, self.word = word.checksum, word
        else:  # Another release or processor decomposes differently: the position means nothing.
            progress.mix_checksum, progress.position = None, 0

    def _enter_word(self, salt: int) -> None:
        """Anywhere but at its start, or all that are cut short would favour the same items."""
        chance = booking.chance_of((self.seed, salt), self.progress.sequence)
        self.progress.position = _ENTRIES + int(chance * _ENTRIES)
