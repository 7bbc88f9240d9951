import io

import pytest

from stream_ranker.files import FileError, read_relevance


def read(content, *settings, **options):
    """Return {query: {item: score}} for a file of these bytes or this text."""
    data = content.encode() if isinstance(content, str) else content
    return {
        query_id: dict(zip(candidates.ids, candidates.score_vector().tolist(), strict=True))
        for query_id, candidates in read_relevance(io.BytesIO(data), *settings, **options).items()
    }


def refusal(content, *settings, **options):
    with pytest.raises(FileError) as caught:
        read(content, *settings, **options)
    return str(caught.value)


class Endless(io.RawIOBase):
    """`start`, then `piece(number)` for ever. It fails a reader that does not stop."""

    def __init__(self, start, piece):
        self.pending, self.piece, self.count, self.given = start, piece, 0, 0

    def read(self, size):
        while len(self.pending) < size:
            self.count += 1
            self.pending += self.piece(self.count)
        data, self.pending = self.pending[:size], self.pending[size:]
        self.given += size
        assert self.given < 4 << 20, "the reader did not stop"
        return data
