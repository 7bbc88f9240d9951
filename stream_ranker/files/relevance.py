"""Reading a relevance file of any format, and checking it as a worker would."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from stream_ranker.engine import Candidates, InvalidMessage, Limits, Policy, decode_update, revise
from stream_ranker.messages.limits import DEFAULT_LIMITS
from stream_ranker.messages.policy import DEFAULT_POLICY

from .entry import Entry
from .errors import FileError
from .formats import read_parts
from .formats.parts import Message, Notice, Part
from .numbers import is_missing
from .options import DEFAULT_OPTIONS, Options
from .rows import Gatherer
from .suspicions import IdSuspicions, ScoreSuspicions
from .text import undecoded
from .weights import Frequencies

Source = str | os.PathLike[str] | BinaryIO

_MOST_NOTICES = 20


class Contents:
    """What a file says. `queries` is what a worker would hold after the entries applied so far."""

    def __init__(self, policy: Policy, limits: Limits) -> None:
        self.queries: dict[str, Candidates] = {}
        self._policy, self._limits = policy, limits
        self._notices: list[str] = []
        self._ids, self._scores = IdSuspicions(), ScoreSuspicions()
        self._frequencies = Frequencies()

    @property
    def weights(self) -> dict[str, float]:
        """Every query's frequency, or nothing if the file gives none."""
        return self._frequencies.weights(self.queries)

    @property
    def warnings(self) -> list[str]:
        """What was passed over, and what may be misread. Each is one printable line."""
        frequencies = self._frequencies.warnings(self.queries)
        return [*self._scores.warnings(), *self._ids.warnings(), *self._notices, *frequencies]

    @contextmanager
    def reading(self, source: Source, options: Options) -> Iterator[Iterator[Entry]]:
        """The file's messages, to `apply`. A `FileError` in the block gains the file's name."""
        if isinstance(source, str | os.PathLike):
            name = os.fspath(source)
        else:
            name = str(getattr(source, "name", "")).replace("<stdin>", "standard input")
        try:
            with (
                Path(source).open("rb")
                if isinstance(source, str | os.PathLike)
                else nullcontext(source) as stream,
                closing(read_parts(stream, options, self._limits)) as parts,
            ):
                yield self._entries(parts, options)
        except FileError as error:
            raise FileError(error.cause, error.line, name) from None
        except OSError as error:
            raise FileError(f"cannot be read: {error.strerror or error}", None, name) from None

    def apply(self, entry: Entry) -> None:
        """Validate one message, and apply it to `queries`."""
        current = self.queries.get(entry.query_id)
        try:
            revised = revise(current, entry.update, self._policy, self._limits)
        except InvalidMessage as error:
            raise entry.refusal(error) from None
        if revised is None:
            self.queries.pop(entry.query_id, None)
        elif revised is not current:
            self.queries[entry.query_id] = revised
            self._ids.see(entry)
            self._scores.see(entry, revised.accepted_with)
            self._frequencies.see(entry)

    def _entries(self, parts: Iterable[Part], options: Options) -> Iterator[Entry]:
        gatherer = Gatherer(self._limits, options.skip_unscored)
        found = skipped = 0
        for part in parts:
            if isinstance(part, Notice):
                if part.text not in self._notices and len(self._notices) < _MOST_NOTICES:
                    self._notices.append(part.text)
                continue
            for entry in (
                [self._decoded(part)] if isinstance(part, Message) else gatherer.gather(part)
            ):
                skipped += (dropped := entry.drop_unscored() if options.skip_unscored else 0)
                # A query of which nothing is rated is left alone, and not given a blank page.
                if entry.items or entry.update.remove or not dropped:
                    found += 1
                    yield entry
        if skipped := skipped + gatherer.skipped:
            self._notices.append(f"--skip-unscored left out {skipped:,} without a score")
        if not found:
            why = "nothing has a score" if skipped else "it is empty, or has only a header"
            raise FileError(f"there is no relevance in it: {why}")

    def _decoded(self, message: Message) -> Entry:
        try:
            update = decode_update(message.text.encode(errors="surrogatepass"), None, self._limits)
        except InvalidMessage as error:
            raise FileError(undecoded(message.text) or str(error), message.line) from None
        frequencies = [] if is_missing(message.frequency) else [message.frequency]
        return Entry(update, message.line, (), message.names, frequencies)


def read_file(
    source: Source,
    policy: Policy = DEFAULT_POLICY,
    limits: Limits = DEFAULT_LIMITS,
    options: Options = DEFAULT_OPTIONS,
) -> Contents:
    """The file's queries in the order in which they appear, with their weights and any warnings.

    `source` is a path or a binary stream, and its format is told by content. Raises `FileError`
    at the first fault, so every query returned can be planned under `policy`.
    """
    contents = Contents(policy, limits)
    with contents.reading(source, options) as entries:
        for entry in entries:
            contents.apply(entry)
    return contents


def read_relevance(
    source: Source,
    policy: Policy = DEFAULT_POLICY,
    limits: Limits = DEFAULT_LIMITS,
    *,
    encoding: str | None = None,
    columns: Mapping[str, str | int] | None = None,
) -> dict[str, Candidates]:
    """Only the queries of `read_file`."""
    options = Options(encoding=encoding, columns=columns or {})
    return read_file(source, policy, limits, options).queries
