"""JSON files: values one after another or in arrays, and the objects that wrap a whole file.

The wrappers, an OpenSearch judgment list and a mapping from queries to their items, are read
member by member, so the size limit holds for a query and not for the file.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

from stream_ranker.files.errors import FileError
from stream_ranker.files.options import Options
from stream_ranker.messages.errors import quoted

from .parts import Part
from .scanner import Scanner, TooLong
from .shapes import Document, check_not_a_frame, is_mapping_of_queries, read_shapes

_JUDGMENTS = "judgmentRatings"
_JUDGMENT_LIST = re.compile(rf'\{{.{{0,65536}}?"{_JUDGMENTS}"\s*:\s*\[', re.DOTALL)
_MAPPING = re.compile(r'\{\s*"(?!(?i:items|policy|schema|payload)")(?:[^"\\]|\\.)*+"\s*:\s*[{\[]')
_START = re.compile(
    r"(?:[\s\ufeff\x1a]+|(?:#|//|```)[^\n]*)*+"  # blanks, comments and fences
    r'(?:\{|\[\s*(?:[{\[\]"]|# |//|$)|"\{(?:\s|\\[nrt])*\\")'  # the last is JSON inside a string
)


def is_json(head: str) -> bool:
    return _START.match(head) is not None


def read(pieces: Iterator[str], options: Options, longest: int) -> Iterator[Part]:
    return read_shapes(_documents(Scanner(pieces, longest), longest), options)


def _documents(scanner: Scanner, longest: int) -> Iterator[Document]:
    if scanner.peek() == "{" and scanner.finds(_JUDGMENT_LIST):
        yield from _judgment_list(scanner)
    while start := scanner.peek():
        for line in scanner.members("[]") if start == "[" else [scanner.line]:
            try:
                document = _next_document(scanner, line)
            except TooLong:
                if not scanner.finds(_MAPPING):
                    raise
                yield from _mapping_of_queries(scanner)
                continue
            if is_mapping_of_queries(document):
                yield from _mapping_of_queries(Scanner([document.text], longest, line))
            else:
                yield document


def _next_document(scanner: Scanner, line: int) -> Document:
    value, text = scanner.value()
    if isinstance(value, str):
        # Encoded twice, as from a text column. If it is no JSON, the engine says so.
        with suppress(ValueError, RecursionError):
            value, text = json.loads(value), value
    return Document(value, text, line)


def _judgment_list(scanner: Scanner) -> Iterator[Document]:
    for _ in scanner.members("{}"):
        name, _text = scanner.value()
        scanner.expect(":")
        if name != _JUDGMENTS:
            scanner.value()
            continue
        for line in scanner.members("[]"):
            judgment, text = scanner.value()
            if not (isinstance(judgment, dict) and {"query", "ratings"} <= judgment.keys()):
                raise FileError(f"each of the {_JUDGMENTS} needs 'query' and 'ratings'", line)
            yield Document(judgment, text, line)


def _mapping_of_queries(scanner: Scanner) -> Iterator[Document]:
    """As BEIR, ranx and pytrec_eval write it: {"q1": {"d1": 0.9}}."""
    seen = set()
    for line in scanner.members("{}"):
        query, query_text = scanner.value()
        if not isinstance(query, str):
            raise FileError(f"not valid JSON: expected a name, found {quoted(query_text)}", line)
        if query in seen:
            raise FileError(f"query {quoted(query)} is repeated: keep one", line)
        seen.add(query)
        scanner.expect(":")
        items, text = scanner.value()
        check_not_a_frame(items, line)
        # As another tool's query, a list has its fields matched like a table's columns.
        key = "qid" if isinstance(items, list) else "query_id"
        yield Document(
            {key: query, "items": items}, f'{{"{key}":{query_text},"items":{text}}}', line
        )
