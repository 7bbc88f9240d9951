"""Logs: one JSON object a line on standard error, and nothing per event unless debugging."""

import json
import logging
import re
import time
from collections import deque
from collections.abc import Iterable
from datetime import UTC, datetime

REPEAT_SECONDS = 60.0
_DISTINCTIVE = 8  # a shorter secret may be part of any word or number

_logger = logging.getLogger("stream_ranker")
_logger.addHandler(logging.NullHandler())
_last_said: dict[tuple[str, object], float] = {}
_secrets: dict[str, re.Pattern[str]] = {}
_tokens: deque[str] = deque(maxlen=8)


def configure(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())


def is_debugging() -> bool:
    return _logger.isEnabledFor(logging.DEBUG)


def debug(message: str, **fields: object) -> None:
    _logger.debug(message, extra={"fields": fields})


def info(message: str, **fields: object) -> None:
    _logger.info(message, extra={"fields": fields})


def warning(message: str, **fields: object) -> None:
    _logger.warning(message, extra={"fields": fields})


def error(message: str, *, trace: bool = False, **fields: object) -> None:
    _logger.error(message, exc_info=trace, extra={"fields": fields})


def due(subject: str, kind: object = None, every: float = REPEAT_SECONDS) -> bool:
    """Whether something that may recur with every record should be logged this time."""
    now, last = time.monotonic(), _last_said.get((subject, kind))
    if last is not None and now - last < every:
        return False
    _last_said[subject, kind] = now
    return True


def hide(secrets: Iterable[str], public: str = "") -> None:
    """Keep these values out of every log line and of whatever passes through `redacted`.

    One that is short, or part of the `public` names, is hidden only where it stands as a value.
    Blanking it everywhere would garble the log, and the blanks would give it away.
    """
    for secret in secrets:
        # Errors also quote a line of a key, or a pair of a list.
        for part in filter(None, map(str.strip, [secret, *re.split(r"\n|\s(?=\w+=)", secret)])):
            pattern = re.escape(part)
            if len(part) < _DISTINCTIVE or part in f"stream-ranker {public}":
                pattern = rf"""(?:(?<=["'=])|(?<== )|(?<=value )){pattern}(?=["',;)\s]|$)"""
            _secrets[part] = re.compile(pattern)


def hide_token(token: str) -> None:
    """Like `hide`, for a secret that is soon replaced: only the latest few are kept."""
    if len(token) >= _DISTINCTIVE:
        _tokens.append(token)


def redacted(text: str) -> str:
    for token in tuple(_tokens):
        text = text.replace(token, "[redacted]")
    for secret in sorted(_secrets, key=len, reverse=True):
        text = _secrets[secret].sub("[redacted]", text)
    return text


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        details = {"message": record.getMessage(), **getattr(record, "fields", {})}
        if record.exc_info:
            details["traceback"] = self.formatException(record.exc_info)
        moment = datetime.fromtimestamp(record.created, UTC)
        line = {
            "time": moment.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
        } | {k: redacted(v) if isinstance(v, str) else v for k, v in details.items()}
        return json.dumps(line, default=lambda value: redacted(str(value)))
