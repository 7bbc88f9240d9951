"""What providers are owed, as far as it still steers the next request."""

import numpy as np

from stream_ranker.expohedron.arrays import Indices, Vector


class Steering:
    """Engines on one thread may share it, and then repay what the others cannot.

    It is a guide, not a record: each engine's ledger stores what it last saw here, and that is
    taken up for a provider that is not known yet. So clearing it loses next to nothing. An engine
    that shares it ranks by the others' traffic too, and its rollback does not undo the steering.
    """

    def __init__(self) -> None:
        self._fading = 0.0
        self._clear()

    def _clear(self) -> None:
        self._slots: dict[str, int] = {}
        self._rows = np.zeros((0, 2))  # the steering, and the fading at which it was so
        self._numbering = object()

    def _slots_of(self, providers: list[str], own: Indices, stored: Vector, most: int) -> Indices:
        """Each provider's row. `stored[own[i]]` is what a ledger last saw of `providers[i]`."""
        try:
            return np.fromiter(map(self._slots.__getitem__, providers), np.int64, len(providers))
        except KeyError:
            if len(self._slots) > most:
                self._clear()
        slots = self._slots
        if (needed := len(slots) + len(providers)) > len(self._rows):
            self._rows = np.vstack([self._rows, np.zeros((needed // 4 + len(providers), 2))])
        for place, name in enumerate(providers):
            if name not in slots:
                self._rows[len(slots)] = stored[own[place]]
                slots[name] = len(slots)
        return self._slots_of(providers, own, stored, most)
