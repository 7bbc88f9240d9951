"""Cutting JSON values out of text one at a time, so that memory follows the largest of them."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from stream_ranker.files.errors import FileError
from stream_ranker.files.text import undecoded
from stream_ranker.messages.errors import quoted

_BLANKS = re.compile(r"[\s\ufeff\x1a]*")
_COMMENTS = ("#", "//", "```")
_NUMBER_GOES_ON = re.compile(r"[\d.eE+-]*\Z")
_CUT_TOKEN = re.compile(r".{0,12}\Z")  # such as -Infinit, or half of an escaped emoji
_PARSER = json.JSONDecoder()


class TooLong(FileError):
    """A value exceeds the limit. The scanner still stands before it."""


class Scanner:
    """A position in the text, which passes over comments and Markdown fences between values.

    It reads on only when the text at hand does not settle a question, so a program at the other
    end of a pipe has its answer before it must write more.
    """

    def __init__(self, pieces: Iterable[str], longest: int, line: int = 1) -> None:
        self.line = line
        self.indent = 0  # the blanks that stand right before the position, on its line
        self._pieces = iter(pieces)
        self._longest = longest
        self._text = ""
        self._at = 0
        self._line_start = 0  # negative once that text has been dropped

    def peek(self) -> str:
        """The next character that is not blank, or "" at the end."""
        while True:
            if (blanks := _BLANKS.match(self._text, self._at)) and blanks[0]:
                indent = self.indent + len(blanks[0])
                self._advance(blanks.end())
                self.indent = min(indent, self._at - self._line_start)
            ahead = self._text[self._at : self._at + 3]
            if ahead.startswith(_COMMENTS):
                self.rest_of_line()
            elif not (ahead in ("", "/", "`", "``") and self._read_more()):
                return ahead[:1]

    def finds(self, pattern: re.Pattern[str]) -> bool:
        """Whether the text at hand matches, from the position."""
        return pattern.match(self._text, self._at) is not None

    def expect(self, *marks: str) -> str:
        if (found := self.peek()) not in marks:
            seen = quoted(found) if found else "the end of the file: it is cut short"
            expected = " or ".join(map(repr, marks))
            raise FileError(f"not valid JSON: expected {expected}, found {seen}", self.line)
        self._advance(self._at + 1)
        return found

    def members(self, brackets: str) -> Iterator[int]:
        """Stop before each member of an array or object, for the caller to read. Gives its line."""
        opening, closing = brackets[0], brackets[1]
        self.expect(opening)
        while self.peek() != closing:
            yield self.line
            if self.expect(",", closing) == closing:
                return
        self.expect(closing)

    def value(self) -> tuple[Any, str]:
        """The next value, and its text. After a `FileError` the position is still before it."""
        self.peek()
        while True:
            try:
                value, end = _PARSER.raw_decode(self._text, self._at)
            except RecursionError:
                raise FileError("the JSON is nested too deeply", self.line) from None
            except json.JSONDecodeError as error:
                may_go_on = error.msg.startswith("Unterminated") or bool(
                    _CUT_TOKEN.match(self._text, error.pos)
                )
                self._check_length((len(self._text) if may_go_on else error.pos) - self._at)
                if not (may_go_on and self._read_more()):
                    raise FileError(self._diagnosis(error), self.line) from None
            except ValueError:
                raise FileError("not valid JSON: a number has too many digits", self.line) from None
            else:
                self._check_length(end - self._at)
                is_cut = type(value) in (int, float) and _NUMBER_GOES_ON.match(self._text, end)
                if not (is_cut and self._read_more()):
                    text = self._text[self._at : end]
                    self._advance(end)
                    return value, text

    def whole_lines(self) -> Iterator[str]:
        """From the start of a line, those at hand. One is passed when the next is asked for."""
        text = self._text
        while self._at == self._line_start and (end := text.find("\n", self._at)) >= 0:
            yield text[self._at : end]
            self._at = self._line_start = end + 1
            self.line += 1

    def rest_of_line(self) -> str:
        """Pass to the end of the line. What is over the limit comes back cut, but still over."""
        passed = ""
        while True:
            end = self._text.find("\n", self._at)
            stop = len(self._text) if end < 0 else end
            if len(passed) <= self._longest:
                passed += self._text[self._at : stop]
            self._advance(stop)
            if end >= 0 or not self._read_more():
                return passed

    def _check_length(self, length: int) -> None:
        if self.indent + length > self._longest:
            raise TooLong(f"the message exceeds max_message_bytes ({self._longest})", self.line)

    def _diagnosis(self, error: json.JSONDecodeError) -> str:
        text, at = self._text, error.pos
        # In some code pages the second byte of a character reads as a backslash.
        if cause := undecoded(text[self._at : at + 1]):
            return cause
        line = self.line + text.count("\n", self._at, at)
        start = self._line_start if line == self.line else text.rfind("\n", 0, at) + 1
        if rest := text[at : at + 30].partition("\n")[0]:
            where = f"character {at - start + 1} of line {line}, {quoted(rest)}"
        else:
            where = f"the end of line {line}"
        cause = f"not valid JSON: {error.msg.removesuffix(' at')} at {where}"
        return cause if line == self.line else f"{cause}, so this is not one whole message"

    def _advance(self, end: int) -> None:
        if ends := self._text.count("\n", self._at, end):
            self.line += ends
            self._line_start = self._text.rfind("\n", self._at, end) + 1
        self._at, self.indent = end, 0

    def _read_more(self) -> bool:
        """Double the text at hand, or stop at a line's end, where a writer may be waiting."""
        more, wanted = [], len(self._text) - self._at
        for piece in filter(None, self._pieces):
            more.append(piece)
            if (wanted := wanted - len(piece)) < 0 or piece.endswith("\n"):
                break
        if more:
            self._text = "".join([self._text[self._at :], *more])
            self._at, self._line_start = 0, self._line_start - self._at
        return bool(more)
