"""Why a file is refused."""


class FileError(ValueError):
    """A file cannot be used. `str()` names the file, the line and the cause, in one line."""

    def __init__(self, cause: str, line: int | None = None, file: str | None = None) -> None:
        super().__init__(cause, line, file)
        self.cause, self.line, self.file = cause, line, file

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.file, f"line {self.line}" if self.line else None]))
        return printable(f"{place}: {self.cause}" if place else self.cause)


def printable(text: str) -> str:
    """The text with escapes for all that could steer a terminal or hide on a page."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
