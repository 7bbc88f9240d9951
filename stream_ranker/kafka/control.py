"""The records of the control topic.

    rules/<number>/<token>   one version of the rules
    pause                    the kill switch

Every version has a key of its own, so compaction keeps them all. When two commands claim one
number, the first in the topic has it, and the other sees that and takes the next.
"""

import re
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

PAUSE_KEY = b"pause"
_VERSION_KEY = re.compile(rb"rules/([1-9][0-9]{0,8})/\w+")
_Milliseconds = Annotated[int, msgspec.Meta(ge=0, le=10**14)]


class Version(msgspec.Struct, frozen=True, omit_defaults=True):
    text: str
    time_ms: _Milliseconds
    restores: int | None = None  # the version that a rollback went back to; 0 is no rules
    deployed: bool = False  # by `rules apply --if-changed`


class Pause(msgspec.Struct, frozen=True):
    paused: bool
    time_ms: _Milliseconds


_RESUMED = Pause(paused=False, time_ms=0)


def version_key(number: int, token: str) -> bytes:
    return f"rules/{number}/{token}".encode()


@dataclass
class History:
    """What the topic's records add up to. `damage` describes the last one, if it was no record."""

    versions: dict[int, Version] = field(default_factory=dict)
    keys: dict[int, bytes] = field(default_factory=dict)  # of every number that was claimed
    pause: Pause | None = None
    damage: str | None = None

    @property
    def latest(self) -> int:
        return max(self.keys, default=0)

    @property
    def paused(self) -> bool:
        return bool(self.pause and self.pause.paused)

    def take(self, key: bytes | None, value: bytes | None) -> None:
        try:
            if key == PAUSE_KEY:
                self.pause = _RESUMED if value is None else msgspec.json.decode(value, type=Pause)
            elif key and (found := _VERSION_KEY.fullmatch(key)):
                self._take_version(int(found[1]), key, value)
            elif value is not None:
                raise ValueError("its key is not known")
        except (ValueError, RecursionError) as error:
            self.damage = f"a record was not written by this release of stream-ranker: {error}"
        else:
            self.damage = None

    def _take_version(self, number: int, key: bytes, value: bytes | None) -> None:
        if value is None:
            if self.keys.get(number) == key:
                del self.keys[number]
                self.versions.pop(number, None)
        elif self.keys.setdefault(number, key) == key:
            self.versions[number] = msgspec.json.decode(value, type=Version)
