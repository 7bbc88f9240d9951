"""What handled records leave behind: rankings, replies, forwards, dead letters and warnings."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import compress, repeat, starmap
from operator import not_
from typing import Any, cast

import msgspec

from stream_ranker import log
from stream_ranker.engine import Answers, InvalidMessage, Ranking, Reason
from stream_ranker.kafka.headers import Headers
from stream_ranker.kafka.reply_headers import RULES_VERSION, WARNING
from stream_ranker.messages import Notice, Reader, Writer, passed_on
from stream_ranker.settings import Config
from stream_ranker.worker.commit.draft import Draft
from stream_ranker.worker.commit.producer import ANY_PARTITION
from stream_ranker.worker.input.envelope import Envelope, Origin, as_refusal, size_of, wrap
from stream_ranker.worker.input.lane import Lane

from .replies import Replies

_LONGEST_WARNING = 1_000  # characters


class Output:
    """A reply leaves at once. All else goes into the draft that `begin` was last given."""

    def __init__(self, config: Config, reader: Reader, writer: Writer, replies: Replies) -> None:
        self._config, self._reader, self._writer, self._replies = config, reader, writer, replies
        self._debugging = log.is_debugging()

    def begin(self, draft: Draft, labels: Headers) -> None:
        """`labels` are the headers that name the rules in force."""
        self.draft, self._labels = draft, labels
        self.partitions = draft.layout.partitions
        self.ranking_room = draft.room[self._config.rankings_topic] - size_of(labels)

    def answer(self, lane: Lane, envelopes: list[Envelope], answers: Answers, shed: bool) -> None:
        """Record each answer, and send it to a caller who waits. With `shed`, no expired one."""
        draft, labels, rankings = self.draft, self._labels, cast(list[Ranking], answers.rankings)
        positions: Sequence[int] = range(len(envelopes))
        if {*map(type, rankings)} != {Ranking}:
            for envelope, answer in zip(envelopes, answers.rankings, strict=True):
                if isinstance(answer, InvalidMessage):
                    self.refuse(lane, envelope, answer)
            positions = [at for at in positions if isinstance(rankings[at], Ranking)]
            envelopes = [envelopes[at] for at in positions]
            rankings = [rankings[at] for at in positions]

        keys = [ranking.query_id.encode() for ranking in rankings]
        values = list(map(self._writer.encode, rankings))
        headers = [_echoed(e) + labels if e.headers else labels for e in envelopes]
        records = values.copy()  # with the details, which a reply never has
        eventful = answers.notices or answers.details or self._debugging
        if eventful or any(envelope.notices for envelope in envelopes):
            for row, at in enumerate(positions):
                records[row], headers[row] = self._annotate(
                    lane, envelopes[row], answers, at, values[row], headers[row]
                )

        if header_bytes := sum([envelope.header_bytes for envelope in envelopes]):
            replies: Iterable[tuple[Any, ...]] = zip(envelopes, keys, values, headers, strict=True)
            if shed:
                expired = [ranking.status == "expired" for ranking in rankings]
                self._replies.shed(compress(envelopes, expired))
                replies = compress(replies, map(not_, expired))
            draft.replied += sum(starmap(self._replies.send, replies))
        topic = self._config.rankings_topic
        draft.records += zip(repeat(topic), records, keys, repeat(ANY_PARTITION), headers)
        draft.size += sum(map(len, records)) + sum(map(len, keys)) + header_bytes
        draft.tally.timestamps += [envelope.time for envelope in envelopes]
        draft.tally.unranked.update([each.status for each in rankings if each.sequence is None])

    def forward(self, lane: Lane, envelope: Envelope, number: int) -> None:
        """Send a record to its query's home. Raises InvalidMessage."""
        draft, topic, origin = self.draft, self._config.reroute_topic, lane.origin_of(envelope)
        headers = wrap(envelope.headers, origin)
        if size_of(headers, envelope.key, envelope.value) > draft.room[topic]:
            cause = (
                f"the record is off its home partition, and exceeds max.message.bytes of {topic}"
            )
            raise InvalidMessage(Reason.TOO_LARGE, cause)
        draft.send(topic, envelope.value, envelope.key, number, headers)
        draft.forwards_updates |= envelope.kind == "relevance"
        draft.tally.rerouted += 1
        self.tell("forwarded to its query's partition", lane, envelope, partition=number)
        if draft.tally.rerouted == 1 and log.due("reroute", every=float("inf")):
            log.warning(
                "records arrive off their query's partition and are rerouted; to save the hop, key "
                "them by query id and partition as Java does (partitioner=murmur2_random)",
                topic=origin.topic,
            )

    def refuse(self, lane: Lane, envelope: Envelope, refusal: InvalidMessage) -> None:
        """Write the dead letter, whatever else fails."""
        draft, topic, origin = self.draft, self._config.dead_letters, lane.origin_of(envelope)
        key, value, headers = _dead_letter(envelope, origin, refusal, draft.room[topic])
        draft.send(topic, value, key, ANY_PARTITION, headers)
        draft.tally.dead_letters[refusal.reason] += 1
        # Or the next fault would undo this, and a series of them would never be got through.
        draft.closed |= envelope.offset in lane.suspects
        about = {"reason": refusal.reason, "cause": str(refusal)}
        self.tell("refused", lane, envelope, **about)
        if log.due("dead letter", refusal.reason):
            message = "records are going to the dead-letter topic; this is one of them"
            log.warning(message, **about, **_place(origin))
        if envelope.kind == "impression" and self._replies.is_wanted(envelope):
            draft.tally.invalid += 1
            try:
                self._tell_caller(envelope, origin, refusal)
            except Exception as error:
                as_refusal(error)  # logs it

    def warn(self, lane: Lane, envelope: Envelope, notices: Sequence[Notice]) -> None:
        for reason, text in dict(notices).items():
            self.draft.tally.warnings[reason] += 1
            if log.due("warning", reason):
                message = "messages are taken with a warning; this is one of them"
                log.warning(message, reason=reason, cause=text, **_place(lane.origin_of(envelope)))

    def tell(self, story: str, lane: Lane, envelope: Envelope, **fields: object) -> None:
        """One step of a record's story, for the debug log."""
        if self._debugging:
            query_id = getattr(envelope.message, "query_id", None)
            log.debug(story, record=str(lane.origin_of(envelope)), query_id=query_id, **fields)

    def _annotate(
        self,
        lane: Lane,
        envelope: Envelope,
        answers: Answers,
        at: int,
        value: bytes,
        headers: Headers,
    ) -> tuple[bytes, Headers]:
        """The record with its details, and the headers with a warning, as far as they fit."""
        ranking = cast(Ranking, answers.rankings[at])
        room = self.ranking_room - envelope.header_bytes - len(ranking.query_id.encode())
        if notices := [*envelope.notices, *answers.notices.get(at, ())]:
            self.warn(lane, envelope, notices)
            text = "; ".join(notice.text for notice in notices)[:_LONGEST_WARNING]
            warning = [(WARNING, text.encode())]
            if size_of(warning, value) <= room:
                headers, room = headers + warning, room - size_of(warning)
        if details := answers.details.get(at):
            details.time_ms = envelope.time if envelope.time > 0 else None
            if len(detailed := self._writer.encode_record(ranking, details)) <= room:
                value = detailed
            elif log.due("details"):
                log.warning("details are left out of records that would exceed max.message.bytes")
        if self._debugging:
            self.tell("answered", lane, envelope, answer=msgspec.to_builtins(ranking))
        return value, headers

    def _tell_caller(self, envelope: Envelope, origin: Origin, refusal: InvalidMessage) -> None:
        query_id, impression_id = self._reader.ids(envelope.value, envelope.key, envelope.headers)
        ids = impression_id or str(origin), query_id
        value = self._writer.encode(Ranking(*ids, "invalid", (), None, None, str(refusal)))
        self._replies.send(envelope, query_id.encode() or None, value, _echoed(envelope))


def _echoed(request: Envelope) -> Headers:
    return [header for header in request.headers if _is_echoed(header[0])]


@lru_cache(maxsize=256)
def _is_echoed(name: str) -> bool:
    """Whether an answer repeats this header of its request, which cannot set ours that way."""
    return name not in (WARNING, RULES_VERSION) and bool(passed_on([(name, None)]))


def _place(origin: Origin) -> dict[str, object]:
    return {"topic": origin.topic, "partition": origin.partition, "offset": origin.offset}


def _dead_letter(
    envelope: Envelope, origin: Origin, refusal: InvalidMessage, room: int
) -> tuple[bytes | None, bytes | None, Headers]:
    """The key, value and headers to write, cut only if they cannot fit in `room` bytes.

    Our headers come last, where readers look first when a name repeats.
    """
    key, value, headers = envelope.key, envelope.value, envelope.headers
    ours: Headers = [
        ("reason", refusal.reason.encode()),
        ("cause", str(refusal).encode()[: room // 4].decode(errors="ignore").encode()),
        *((name, str(part).encode()) for name, part in _place(origin).items()),
    ]
    if size_of(headers + ours, key, value) <= room:
        return key, value, headers + ours

    ours.append(("truncated", b"true"))
    left = max(room - size_of(ours), 0)
    key = key and key[: max(left // 4, left - len(value or b""))]
    left -= len(key or b"")
    if (weight := size_of(headers)) <= max(left // 4, left - len(value or b"")):
        ours, left = headers + ours, left - weight
    return key, value and value[:left], ours
