"""The events of a file for `replay` and `audit`, where one bad message must not cost the others."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stream_ranker.messages import Reader
from stream_ranker.messages.errors import InvalidMessage
from stream_ranker.messages.notices import Notice
from stream_ranker.messages.types import Impression, RelevanceUpdate

from .errors import FileError
from .formats.scanner import Scanner
from .text import undecoded

# A line, and its message with the warnings.
Read = tuple[int, tuple[Impression | RelevanceUpdate, tuple[Notice, ...]]]


class Event(NamedTuple):
    line: int
    text: str


def read_events(pieces: Iterable[str], longest: int) -> Iterator[Event | FileError]:
    """Each event's text, or why it cannot be read. Arrays only group events."""
    return filter(None, _texts(Scanner(pieces, longest)))


def read_messages(
    pieces: Iterable[str], reader: Reader, longest: int
) -> Iterator[Read | FileError]:
    """The same events as messages.

    An impression with no id is named by its line, and further ones on line 7 "7.2", "7.3"...
    """
    scanner = Scanner(pieces, longest)
    last_line = on_line = 0
    for found in _texts(scanner):
        if found is None:
            yield from _message_lines(scanner, reader)
        elif isinstance(found, FileError):
            yield found
        else:
            line, text = found
            on_line = on_line + 1 if line == last_line else 1
            last_line = line
            try:
                yield _read(reader, text, line, on_line)
            except InvalidMessage as error:
                yield FileError(undecoded(text) or str(error), line)


def _message_lines(scanner: Scanner, reader: Reader) -> Iterator[Read]:
    """The next lines, while each is one good message. The scanner would parse them once more."""
    for text in scanner.whole_lines():
        if not (text.startswith("{") and text.endswith("}")):
            return
        try:
            yield _read(reader, text, scanner.line, 1)
        except InvalidMessage:
            return


def _read(reader: Reader, text: str, line: int, on_line: int) -> Read:
    read = reader.event(text.encode(errors="surrogatepass"))
    message = read[0]
    if type(message) is Impression and message.impression_id is None:
        message.impression_id = str(line) if on_line == 1 else f"{line}.{on_line}"
    return line, read


def _texts(scanner: Scanner) -> Iterator[Event | FileError | None]:
    """Each value with its line. At a None, the caller may take whole lines from the scanner."""
    opened = None  # the line of the array that is open
    adrift = False  # after a fault, it is not known whether one is
    while True:
        if scanner.peek() == "{":
            yield None
        if not (start := scanner.peek()):
            break
        line, indent = scanner.line, scanner.indent
        if start == "[" and not opened:
            scanner.expect(start)
            opened = line
        elif start in ",]" and (opened or adrift):
            if scanner.expect(start) == "]":
                opened = None
        elif start not in '{["':
            yield Event(line, scanner.rest_of_line())  # the reader names what it is
        else:
            try:
                yield Event(line, scanner.value()[1])
            except FileError as error:
                if opened == line:
                    error = FileError(f"{error.cause}; the rest of the line is not read", line)
                yield error
                _skip_message(scanner, indent)
                opened, adrift = None, adrift or opened is not None
    if opened:
        yield FileError("the array that starts here is not closed: the file is cut short", opened)


def _skip_message(scanner: Scanner, indent: int) -> None:
    """Pass the rest of a broken message, which may be indented over several lines."""
    if scanner.rest_of_line().rstrip().endswith(("{", "[", ",")):
        while (start := scanner.peek()) and (scanner.indent > indent or start in '}"'):
            scanner.rest_of_line()
