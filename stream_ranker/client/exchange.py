"""One request, from the caller's fields to the answer. Only the waiting is left to the caller."""

import dataclasses
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from stream_ranker.kafka.reply_headers import RULES_VERSION, WARNING
from stream_ranker.messages import Reader
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.policy import DEFAULT_POLICY, Policy
from stream_ranker.messages.types import Impression, Item

from .connection import Call, unsendable
from .fallback import fallback_page
from .messages import Answer, Id, Request
from .wire import Codec, Reply

# The worker gives up a little before the caller does, so that it books few pages nobody sees.
_DEADLINE_SHARE = 0.9


class Exchange:
    """Give its `call` to a connection, and the reply to `answer`."""

    def __init__(
        self,
        codec: Codec,
        query_id: Id,
        request: Request,
        headers: Mapping[str, str | bytes] | None,
        seconds: float,
    ) -> None:
        if unknown := request.keys() - Request.__optional_keys__:
            raise TypeError(f"rank() got an unexpected keyword argument {min(unknown)!r}")
        self._until = time.monotonic() + seconds
        self._fields: dict[str, Any] = {
            "query_id": query_id,
            "impression_id": new_impression_id(),
            "deadline_ms": deadline_ms(seconds),
        } | {name: value for name, value in request.items() if value is not None}
        self._codec = codec
        self.call = Call(headers=list((headers or {}).items()))
        try:
            self.call.key, self.call.value = str(query_id).encode(), codec.encode(self._fields)
        except (TypeError, ValueError, OverflowError) as error:
            self.call.reply = unsendable(error)

    @property
    def seconds_left(self) -> float:
        return max(self._until - time.monotonic(), 0.0)

    def answer(self, reply: Reply, fallback: Iterable[Id] | None, reader: Reader) -> Answer:
        def own_order() -> list[str]:
            if fallback is not None:
                return [str(item) for item in fallback]
            try:
                impression, _ = reader.impression(self.call.value, self.call.key)
            except InvalidMessage:
                impression = _salvaged(self._fields)
            return fallback_page(impression, impression.policy or DEFAULT_POLICY, by_score=False)

        query_id, impression_id = str(self._fields["query_id"]), str(self._fields["impression_id"])
        answer = answer_of(self.call, reply, query_id, impression_id, own_order)
        if answer.warning or answer.is_fallback:
            return answer
        warning = self._codec.warning(self.call.value)
        return dataclasses.replace(answer, warning=warning) if warning else answer


def answer_of(
    call: Call, reply: Reply, query_id: str, impression_id: str, own_order: Callable[[], list[str]]
) -> Answer:
    warnings, rules_version = [], None
    for name, value in call.reply_headers:
        if name == WARNING and value:
            warnings.append(value.decode(errors="replace"))
        elif name == RULES_VERSION and value and value.isdigit() and len(value) < 20:
            rules_version = int(value)
    return Answer(
        ranking=reply.ranking if reply.status in ("ranked", "holdout") else own_order(),
        status=reply.status,
        query_id=query_id,
        impression_id=impression_id,
        sequence=reply.sequence,
        relevance_version=reply.relevance_version,
        cause=reply.cause,
        warning="; ".join(warnings) or None,
        rules_version=rules_version,
    )


def new_impression_id() -> str:
    return os.urandom(16).hex()


def deadline_ms(timeout_seconds: float) -> int:
    return math.ceil(timeout_seconds * 1000 * _DEADLINE_SHARE)


def _salvaged(request: Mapping[str, Any]) -> Impression:
    """What a fallback can use of a request that is no valid message. It lacks the scores."""
    impression = Impression(mode=request.get("mode"))
    unusable = suppress(TypeError, ValueError, LookupError, AttributeError, OverflowError)
    with unusable:
        impression.exclude = [str(item) for item in request.get("exclude", ())]
    with unusable:
        impression.pinned = {str(item): int(rank) for item, rank in request["pinned"].items()}
    with unusable:
        impression.length = int(request["length"])
    with unusable:
        impression.policy = Policy(depth=request["policy"]["depth"])
    for field in ("candidates", "items"):
        with unusable:
            items = request[field]
            ids = items if isinstance(items, Mapping) else [item["id"] for item in items]
            setattr(impression, field, [Item(str(item)) for item in ids])
    return impression
