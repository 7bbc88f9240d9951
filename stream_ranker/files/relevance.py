"""Reading a relevance file of any format, and checking it as a worker would."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from stream_ranker.engine import Candidates, InvalidMessage, Limits, Policy, revise
from stream_ranker.messages import Reader
from stream_ranker.messages.errors import quoted
from stream_ranker.messages.limits import DEFAULT_LIMITS
from stream_ranker.messages.policy import DEFAULT_POLICY, NO_RULES, Rulebook

from .entry import Entry
from .errors import FileError, place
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

    def __init__(
        self,
        policy: Policy,
        limits: Limits,
        options: Options = DEFAULT_OPTIONS,
        rules: Rulebook = NO_RULES,
    ) -> None:
        self.queries: dict[str, Candidates] = {}
        self._policy, self._profiles = policy.overridden_by(rules.default), rules.profiles
        self._limits, self._options = limits, options
        self._reader = Reader(limits, fields=options.fields, strict=options.strict_fields)
        self._notices: dict[object, str] = {}  # the first of each kind
        self._ids, self._scores = IdSuspicions(), ScoreSuspicions()
        self._frequencies = Frequencies()
        self._replaced: Counter[str] = Counter()
        self._skipped = 0

    @property
    def weights(self) -> dict[str, float]:
        """Every query's frequency, or nothing if the file gives none."""
        return self._frequencies.weights(self.queries)

    @property
    def warnings(self) -> list[str]:
        """What was passed over, and what may be misread. Each is one printable line."""
        warnings = list(self._doubts())
        if self._skipped:
            warnings.append(f"--skip-unscored left out {self._skipped:,} without a score")
        return warnings

    def _doubts(self) -> Iterator[str]:
        yield from self._scores.warnings()
        yield from self._ids.warnings()
        yield from islice(self._notices.values(), _MOST_NOTICES)
        yield from self._frequencies.warnings(self.queries)
        if self._replaced:
            [(query_id, count)] = self._replaced.most_common(1)
            yield (
                f"only the last list of each query counts, which leaves out "
                f"{self._replaced.total():,}: query {quoted(query_id)} has {count + 1:,}. If this "
                "is a log of requests, `stream-ranker replay` ranks every one"
            )

    @contextmanager
    def reading(self, source: Source) -> Iterator[Iterator[Entry]]:
        """The file's messages, to `apply`. A `FileError` in the block gains the file's name."""
        if isinstance(source, str | os.PathLike):
            name = os.fspath(source)
        else:
            name = str(getattr(source, "name", "")).replace("<stdin>", "standard input")
        try:
            with (
                _opened(source) as stream,
                closing(read_parts(stream, self._options, self._limits)) as parts,
            ):
                yield self._entries(parts)
        except FileError as error:
            raise FileError(error.cause, error.line, name) from None
        except OSError as error:
            raise FileError(f"cannot be read: {error.strerror or error}", None, name) from None

    def apply(self, entry: Entry) -> None:
        """Validate one message, and apply it to `queries`."""
        update, current = entry.update, self.queries.get(entry.query_id)
        if update.policy and update.policy.profile in self._profiles:
            update.policy = update.policy.overridden_by(self._profiles[update.policy.profile])
        counted = self._options.provider_fairness in ("meritocratic", "demographic")
        try:
            revised = revise(current, update, self._policy, self._limits, with_providers=counted)
        except InvalidMessage as error:
            raise entry.refusal(error) from None
        if revised is None:
            self.queries.pop(entry.query_id, None)
        elif revised is not current:
            self.queries[entry.query_id] = revised
            if current and current.ids and update.mode != "merge":
                self._replaced[entry.query_id] += 1
            self._ids.see(entry)
            self._scores.see(entry, revised.accepted_with)
            self._frequencies.see(entry)

    def _entries(self, parts: Iterable[Part]) -> Iterator[Entry]:
        skips = self._options.skip_unscored
        gatherer, found = Gatherer(self._limits, skips), 0
        for part in parts:
            if isinstance(part, Notice):
                self._notices[part.text] = part.text
                continue
            entries = [self._read(part)] if isinstance(part, Message) else gatherer.gather(part)
            for entry in entries:
                dropped = entry.drop_unscored() if skips else 0
                self._skipped += dropped
                # A query of which nothing is rated is left alone, and not given a blank page.
                if entry.items or entry.update.remove or not dropped:
                    found += 1
                    yield entry
        self._skipped += gatherer.skipped
        if not found:
            why = "nothing has a score" if self._skipped else "it is empty, or has only a header"
            raise FileError(f"there is no relevance in it: {why}")
        if self._options.strict_fields and (doubt := next(self._doubts(), None)):
            raise FileError(f"{doubt} (--strict-fields)")

    def _read(self, message: Message) -> Entry:
        try:
            update, notices = self._reader.update(message.text.encode(errors="surrogatepass"))
        except InvalidMessage as error:
            raise FileError(undecoded(message.text) or str(error), message.line) from None
        for reason, text in notices:
            self._notices.setdefault(reason, f"{place(message.line)}: {text}")
        frequencies = [] if is_missing(message.frequency) else [message.frequency]
        return Entry(update, message.line, (), message.names, frequencies)


def _opened(source: Source) -> AbstractContextManager[BinaryIO]:
    """A stream that the caller gave stays open."""
    return Path(source).open("rb") if isinstance(source, str | os.PathLike) else nullcontext(source)


def read_file(
    source: Source,
    policy: Policy = DEFAULT_POLICY,
    limits: Limits = DEFAULT_LIMITS,
    options: Options = DEFAULT_OPTIONS,
    rules: Rulebook = NO_RULES,
) -> Contents:
    """The file's queries in the order in which they appear, with their weights and any warnings.

    `source` is a path or a binary stream, and its format is told by content. Raises `FileError`
    at the first fault, so every query returned can be planned under `policy` and `rules`.
    """
    contents = Contents(policy, limits, options, rules)
    with contents.reading(source) as entries:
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
