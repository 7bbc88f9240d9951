"""Why a file is refused."""

from stream_ranker.messages.errors import printable


class RowNumber(int):
    """A position in a file that has rows where others have lines."""


def place(line: int) -> str:
    return f"{'row' if isinstance(line, RowNumber) else 'line'} {line}"


class FileError(ValueError):
    """A file cannot be used. `str()` names the file, the line and the cause, in one line."""

    def __init__(self, cause: str, line: int | None = None, file: str | None = None) -> None:
        super().__init__(cause, line, file)
        self.cause, self.line, self.file = cause, line, file

    def __str__(self) -> str:
        where = ", ".join(filter(None, [self.file, place(self.line) if self.line else None]))
        return printable(f"{where}: {self.cause}" if where else self.cause)


def needs_extra(finding: str) -> FileError:
    return FileError(f"this is {finding}, which needs: pip install 'stream-ranker[tables]'")
