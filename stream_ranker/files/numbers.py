"""Numbers as spreadsheets write them: with a decimal point or comma, in groups, or as percents."""

import math
import re
from dataclasses import dataclass, field

from stream_ranker.messages.errors import quoted

from .errors import FileError

_MINUS = str.maketrans("\u2212\u2013", "--")
_SPACES = r" '\u2019\u00a0\u202f\u2009"
_USUAL = re.compile(r"-?(?:(\d+)|0\.\d+|\d+\.(?:\d\d?|\d{4,}))", re.ASCII)
_WRITTEN = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+|\s?%)?"
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {mark: re.compile(rf"[{other}{_SPACES}\s]") for mark, other in (".,", ",.")}
_MASKED = re.compile(r"-(?:inf(?:inity)?|∞)", re.IGNORECASE)
# How pandas, R, SQL dumps and spreadsheets write that there is no value.
_MISSING = {"", "-", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n"}


def is_number(text: str) -> bool:
    return bool(_readings(text))


def is_missing(value: object) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in _MISSING
    return value is None or value != value


@dataclass
class Column:
    """Fills one field, row by row. `1,234` waits for the other rows to show the decimal mark.

    What is no number is passed on as text, for the engine to refuse by name.
    """

    name: str
    delimiter: str | None
    _marks: set[str] = field(default_factory=set)
    _has_whole: bool = False
    _has_stored: bool = False  # then text is what the spreadsheet itself could not read
    _waiting: list[tuple[object, str, int]] = field(default_factory=list)

    def fill(self, item: object, cell: object, line: int) -> None:
        if cell is None or type(cell) in (float, int):
            self._has_stored |= cell is not None
            setattr(item, self.name, cell)
            return
        text = str(cell)
        value: float | str | None = text or None
        if usual := _USUAL.fullmatch(text):
            value = float(text)
            if usual[1]:
                self._has_whole = True
            else:
                self._marks.add(".")
        elif readings := _readings(text):
            value, *other = set(readings.values())
            if other:
                self._waiting.append((item, text, line))
            elif len(readings) == 1:
                self._marks.update(readings)
            elif math.isfinite(value):
                self._has_whole = True
        setattr(item, self.name, value)

    def settle(self, strict: bool = True) -> None:
        """Read the values that waited, once every row has been seen.

        One that still has two readings is refused, or if not `strict`, left as text.
        """
        written = {"," if "," in text else "." for _, text, _ in self._waiting}
        # A spreadsheet writes semicolons where its decimal mark is the comma.
        expected = "," if self.delimiter == ";" else "."
        marks = self._marks
        if not (marks or self._has_stored) and (written == {expected} or not self._has_whole):
            marks = written
        for item, text, line in self._waiting:
            readings = _readings(text)
            if len(marks) == 1:
                setattr(item, self.name, readings[min(marks)])
            elif not strict:
                setattr(item, self.name, f"{text} (with two readings)")
            else:
                small, large = sorted(readings.values(), key=abs)
                cause = (
                    f"the {self.name} {quoted(text)} can mean {small:g} or {large:g}: "
                    f"write {small:.4f} or {large:.0f}"
                )
                raise FileError(cause, line)


def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that fits."""
    text = text.translate(_MINUS)
    if _MASKED.fullmatch(text):
        return dict.fromkeys(_WRITTEN, -math.inf)
    return {
        mark: float(_GROUPING[mark].sub("", text).replace(",", ".").replace("%", "e-2"))
        for mark, pattern in _WRITTEN.items()
        if pattern.fullmatch(text)
    }
