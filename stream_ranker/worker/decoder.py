"""Records to checked messages, whatever their format."""

from typing import Any

from stream_ranker.messages import Impression, Limits, Reader, RelevanceUpdate, Schemas, passed_on
from stream_ranker.messages.framing import Headers


class Decoder:
    def __init__(self, limits: Limits, schemas: Schemas | None = None) -> None:
        self.limits, self.passed_on = limits, passed_on
        self._reader, self._schemas = Reader(limits, schemas=schemas), schemas

    def impression(self, record: Any, headers: Headers, source: Any) -> Impression:
        seen = source.seen_by(record) if self._schemas else 0.0
        return self._reader.impression(record.value(), record.key(), headers, seen)[0]

    def update(self, record: Any, headers: Headers, source: Any) -> RelevanceUpdate:
        seen = source.seen_by(record) if self._schemas else 0.0
        return self._reader.update(record.value(), record.key(), headers, seen)[0]

    def as_json(self, record: Any, headers: Headers) -> tuple[str, str]:
        return self._reader.ids(record.value(), record.key(), headers)
