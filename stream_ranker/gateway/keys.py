"""The keys that callers must show. Only their digests are kept, so none can reach a log."""

import hashlib
import hmac
import json
from pathlib import Path

from stream_ranker import log
from stream_ranker.errors import SettingError


class Keys:
    """A file with one key to a line. Blank lines and those that begin with # are passed over."""

    def __init__(self, path: Path) -> None:
        """Raises SettingError."""
        self._path = path
        self._digests = self._read()
        if not self._digests:
            raise SettingError("--api-keys-file holds no key: write one to a line")

    def allow(self, authorization: bytes) -> bool:
        """Whether this header shows a key. The time it takes does not say how near a guess is."""
        scheme, _, key = authorization.partition(b" ")
        shown = hashlib.sha256(key.strip()).digest()
        matches = sum(hmac.compare_digest(shown, digest) for digest in self._digests)
        return matches > 0 and scheme.lower() == b"bearer"

    def reload(self) -> None:
        """An emptied file revokes every key. One that cannot be read changes nothing."""
        try:
            digests = self._read()
        except SettingError as error:
            if log.due("keys"):
                log.warning("the keys stay as they were", cause=str(error))
            return
        if digests != self._digests:
            self._digests = digests
            log.info("the keys changed", keys=len(digests))

    def _read(self) -> set[bytes]:
        try:
            data = self._path.read_bytes()
            text = data.decode(json.detect_encoding(data))  # UTF-8, 16 or 32, as editors save it
        except (OSError, ValueError) as error:
            # The path is not shown: it may be a key, given by mistake.
            why = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise SettingError(f"cannot read --api-keys-file: {why}") from None
        lines = (line.strip() for line in text.splitlines())
        return {hashlib.sha256(key.encode()).digest() for key in lines if key and key[0] != "#"}
