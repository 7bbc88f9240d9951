"""A file of events through an engine, in batches, and the rankings out as lines of JSON."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import msgspec

from stream_ranker.engine import Engine, Retention
from stream_ranker.expohedron import jit
from stream_ranker.messages import Reader, Writer
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.notices import Concern, Notice
from stream_ranker.messages.types import Impression, Ranking, RelevanceUpdate

from .errors import FileError
from .events import read_messages
from .options import Options
from .streams import unpacked
from .text import decoded

_BATCH_BYTES = 1 << 18
_EVENTS_PER_COMMIT = 1_000
_OBJECTS_PER_COLLECTION = 100_000
_SMALL = 1 << 14  # characters, which Python ranks sooner than the compiler is done

_encode_lines = msgspec.json.Encoder().encode_lines
_encode_record = Writer().encode_record


class Replay:
    """Impressions wait for their batch only while more input is at hand.

    So a program at the other end of a pipe has its answer before it must write more.
    """

    def __init__(
        self, engine: Engine, retention: Retention, output: BinaryIO, report: Callable[[str], None]
    ) -> None:
        self.failed = False
        self._engine, self._retention = engine, retention
        self._output, self._report = output, report
        self._lines: list[int] = []  # of the impressions that wait
        self._warned: set[Concern] = set()

    def read(self, file: BinaryIO, limits: Limits, options: Options) -> None:
        reader = Reader(limits, fields=options.fields, strict=options.strict_fields)
        limit = options.max_unpacked_bytes
        with unpacked(file, limit) as stream, jit.interpreting(), _rare_collections():
            pieces = self._answering(decoded(stream, options.encoding, _BATCH_BYTES))
            events = read_messages(pieces, reader, limits.max_message_bytes)
            for count, event in enumerate(events, start=1):
                if isinstance(event, FileError):
                    self._rank()
                    self._refuse(event)
                else:
                    line, (message, notices) = event
                    if notices:
                        self._warn(notices, line)
                    if isinstance(message, Impression):
                        self._engine.admit(message)
                        self._lines.append(line)
                    else:
                        self._update(message, line)
                if count % _EVENTS_PER_COMMIT == 0:
                    self._rank()
                    self._retention.sweep([self._engine], 0.0, expire=False)  # a file has no clock
                    self._engine.commit()  # or its journal would keep every query that ever came
            self._rank()

    def _answering(self, pieces: Iterable[str]) -> Iterator[str]:
        """Answer all before each read, which may wait."""
        size = 0
        for piece in pieces:
            size += len(piece)
            if size > _SMALL:
                jit.stop_interpreting()
            end = piece.rfind("\n") + 1
            yield piece[:end]
            yield piece[end:]  # apart, since a cut message costs the parser a pass over its piece
            self._rank()
            self._output.flush()

    def _update(self, update: RelevanceUpdate, line: int) -> None:
        self._rank()
        try:
            self._engine.update(update)
        except InvalidMessage as error:
            self._refuse(FileError(str(error), line))
        self._warn(self._engine.take_notices(), line)

    def _rank(self) -> None:
        if not self._lines:
            return
        answers, lines, self._lines = self._engine.answers(), self._lines, []
        for at, notices in answers.notices.items():
            self._warn(notices, lines[at])
        if not answers.details and InvalidMessage not in set(map(type, answers.rankings)):
            self._output.write(_encode_lines(answers.rankings))
            return
        for at, answer in enumerate(answers.rankings):
            if isinstance(answer, Ranking):
                self._output.write(_encode_record(answer, answers.details.get(at)) + b"\n")
            else:
                self._refuse(FileError(str(answer), lines[at]))

    def _refuse(self, fault: FileError) -> None:
        self._output.flush()  # keeps the two streams in order where they are one
        self._report(str(fault))
        self.failed = True

    def _warn(self, notices: Iterable[Notice], line: int) -> None:
        for reason, text in notices:
            if reason not in self._warned:
                self._warned.add(reason)
                self._report(f"Warning: line {line}: {text}")


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Ranking makes next to no cycles, and each search for them walks through the ledgers."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
