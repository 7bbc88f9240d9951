"""Logs: one JSON object a line on standard error, and nothing per event."""

import json
import logging
import time
from collections.abc import Iterable
from datetime import UTC, datetime

REPEAT_SECONDS = 60.0

_logger = logging.getLogger("stream_ranker")
_logger.addHandler(logging.NullHandler())
_last_said: dict[tuple[str, object], float] = {}
_secrets: set[str] = set()


def configure(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())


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


def hide(secrets: Iterable[str]) -> None:
    """Keep these values out of every log line and of whatever passes through `redacted`."""
    _secrets.update(filter(None, secrets))


def redacted(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "[redacted]")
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
