"""Reading the dead-letter topic, and turning its records back into what producers sent."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from stream_ranker.kafka.headers import headers_of
from stream_ranker.kafka.offsets import Place
from stream_ranker.kafka.reply_headers import REPLY_PARTITION, REPLY_TOPIC
from stream_ranker.kafka.session import NewRecord, Session
from stream_ranker.messages.errors import InvalidMessage

_OURS = ["reason", "cause", "topic", "partition", "offset"]  # a worker puts them last
_RESENT = "stream-ranker-resent"  # names the dead letter that a record was sent again from
_NOT_RESENT = (REPLY_TOPIC, REPLY_PARTITION, _RESENT)


class Letter(NamedTuple):
    record: Any
    headers: list[tuple[str, Any]]  # the producer's own
    reason: str
    cause: str
    topic: str
    partition: int
    offset: int
    truncated: bool

    @property
    def time_ms(self) -> int:
        """When it was refused."""
        return max(int(self.record.timestamp()[1]), 0)

    @property
    def name(self) -> bytes:
        return b"%d-%d" % (self.record.partition(), self.record.offset())


def read_letters(
    session: Session,
    since: float | None = None,
    until: float | None = None,
    reasons: Collection[str] = (),
    ends: Mapping[Place, int] | None = None,
) -> Iterator[Letter]:
    topic = session.config.dead_letters
    session.require(read=[topic])
    for record in session.read(session.starts(session.places(topic), since), ends):
        letter = _letter(record)
        seconds = letter.time_ms / 1000
        in_time = (since is None or seconds >= since) and (until is None or seconds <= until)
        if in_time and (not reasons or letter.reason in reasons):
            yield letter


def _letter(record: Any) -> Letter:
    try:
        headers = list(headers_of(record))
        truncated = headers[-1:] == [("truncated", b"true")]
        if truncated:
            headers.pop()
        own, ours = headers[: -len(_OURS)], headers[-len(_OURS) :]
        if [name for name, _ in ours] == _OURS:
            reason, cause, topic, partition, offset = ((value or b"").decode() for _, value in ours)
            return Letter(record, own, reason, cause, topic, int(partition), int(offset), truncated)
    except (InvalidMessage, ValueError):
        pass
    place = record.topic(), record.partition(), record.offset()
    return Letter(record, [], "unknown", "no worker wrote this record", *place, False)


class Resending:
    """One run of `resend`, with its counts."""

    def __init__(self, session: Session, impressions: bool) -> None:
        self.sent: Counter[str] = Counter()  # by topic
        self.skipped: Counter[str] = Counter()  # by why
        self._session, config = session, session.config
        self._topics = [config.relevance_topic]
        if impressions:
            self._topics.append(config.impressions_topic)

    def run(
        self, since: float | None, until: float | None, reasons: Collection[str], dry_run: bool
    ) -> None:
        session = self._session
        session.require(read=[session.config.dead_letters], write=() if dry_run else self._topics)
        # Fixed first, or it would go on to read what is refused again.
        ends = session.ends(session.places(session.config.dead_letters))
        replaced = {
            dict(each.headers).get(_RESENT) for each in read_letters(session, since, ends=ends)
        }
        counts = {} if dry_run else {topic: len(session.places(topic)) for topic in self._topics}

        def records() -> Iterator[NewRecord]:
            for letter in read_letters(session, since, until, reasons, ends):
                if why := self._why_not(letter, replaced):
                    self.skipped[why] += 1
                    continue
                self.sent[letter.topic] += 1
                if not dry_run:
                    yield _as_sent(letter, counts[letter.topic])

        session.send(records())

    def _why_not(self, letter: Letter, replaced: Collection[bytes | None]) -> str | None:
        if letter.topic not in self._topics:
            if letter.topic == self._session.config.impressions_topic:
                return "impressions, which nobody waits for any more (--impressions sends them)"
            return "not from --relevance-topic or --impressions-topic"
        if letter.truncated:
            return "cut short to fit the dead-letter topic"
        if letter.name in replaced:
            return "resent before and refused again, so a later dead letter stands for each"
        return None


def _as_sent(letter: Letter, partitions: int) -> NewRecord:
    """It asks for no reply, since its caller has gone."""
    headers = [header for header in letter.headers if header[0] not in _NOT_RESENT]
    headers.append((_RESENT, letter.name))
    record = letter.record
    partition = letter.partition % partitions
    return NewRecord(letter.topic, partition, record.key(), record.value(), headers)
