"""What a JSON object is: a message, a row of a table, or a query with a list of its items."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from stream_ranker.files.errors import FileError
from stream_ranker.files.options import DEFAULT_OPTIONS, ROLES, Options
from stream_ranker.messages.envelopes import is_deleted, opened
from stream_ranker.messages.errors import InvalidMessage, quoted
from stream_ranker.messages.framing import RepeatedKeys, parse
from stream_ranker.messages.names import COLUMNS, column_key
from stream_ranker.messages.values import collection, scalar

from .headers import DELETED, REQUIRED, count_required, header_columns, match_header, near_misses
from .layout import SAMPLE_ROWS
from .parts import Message, Notice, Part, Row, Table

_LISTS = COLUMNS["items"][0]
_IDS = frozenset().union(*COLUMNS["id"])
_QUERY_ROLES = ("query", "frequency", DELETED)


class Document(NamedTuple):
    value: Any
    text: str
    line: int


def read_shapes(documents: Iterator[Document], options: Options) -> Iterator[Part]:
    """From the first row on, all that follows is that table."""
    idle = [f"--{role}-column" for role in options.columns if role != "frequency"]
    documents = (Document(opened(value), text, line) for value, text, line in documents)
    for document in documents:
        fields = document.value if isinstance(document.value, dict) else {}
        is_ours = _is_message(fields, options)
        if options.skip_unscored and "queryId" in fields and type(fields.get("items")) is list:
            is_ours = False  # as a message it would be Protobuf's JSON, where no score means 0
        if not is_ours and (name := _list_of_items(fields, options)):
            yield from _renamed(document, name, options)
        elif not is_ours and _is_row(fields, options):
            yield from _table(chain([document], documents), options)
        else:
            if idle:
                yield Notice(f"{' and '.join(idle)} had no effect on the file's relevance messages")
                idle = []
            yield Message(document.text, document.line, _field(fields, "frequency", options))


def is_mapping_of_queries(document: Document) -> bool:
    fields = document.value
    if not (isinstance(fields, dict) and fields):
        return False
    if not all(isinstance(value, dict | list) for value in fields.values()):
        return False
    keys = set(map(column_key, fields))
    # An envelope, a message that lacks its query_id, or a query that is an object itself.
    if keys == {"schema", "payload"} or (keys & _LISTS and len(keys) <= 4):
        return False
    check_not_a_frame(fields, document.line)
    return True


def check_not_a_frame(fields: object, line: int) -> None:
    """Most layouts of pandas' `to_json` would pass for a mapping from queries to items."""
    if not isinstance(fields, dict) or len(fields) > SAMPLE_ROWS:
        return
    wrapped = "data" in fields and fields.keys() <= {"schema", "columns", "index", "data"}
    by_column = count_required(list(fields), DEFAULT_OPTIONS) == len(REQUIRED)
    if (wrapped and len(fields) > 1) or by_column:
        cause = "this is a data frame in a layout that is not read: write it with orient='records'"
        raise FileError(cause, line)


def _is_message(fields: dict[str, Any], options: Options) -> bool:
    if "query_id" in fields and "items" in fields:
        return True
    ours = {theirs: ours for ours, theirs in options.fields.items()}
    keyed = {column_key(ours.get(name, name)): value for name, value in fields.items()}
    amends = "remove" in keyed or keyed.get("mode") in ("merge", "delete")
    deletes = is_deleted(fields) and count_required(list(fields), options) == 1
    return "queryid" in keyed and ("items" in keyed or amends or deletes)


def _is_row(fields: dict[str, Any], options: Options) -> bool:
    is_flat = not any(isinstance(value, dict | list) for value in fields.values())
    return count_required(list(fields), options) >= 2 or (is_flat and len(fields) >= 3)


def _field(fields: dict[str, Any], role: str, options: Options) -> Any:
    names = list(fields)
    fits = match_header(names, options).get(role)
    return fields[names[fits[0]]] if fits else None


def _list_of_items(fields: dict[str, Any], options: Options) -> str | None:
    """The field that holds this query's items."""
    if _field(fields, "query", options) is None:
        return None
    for name, value in fields.items():
        is_named = column_key(name) in _LISTS or name == options.fields.get("items")
        if is_named and isinstance(collection(value), list | dict):
            return name
    if count_required(list(fields), options) == len(REQUIRED):
        return None
    lists = (n for n, v in fields.items() if isinstance(v, list) and v and isinstance(v[0], dict))
    return next(lists, None)


def _renamed(document: Document, list_name: str, options: Options) -> Iterator[Part]:
    """Another tool's query, with its fields matched like a table's columns."""
    fields, line = dict(document.value), document.line
    items = collection(fields.pop(list_name))
    names = list(fields)
    query_name = names[match_header(names, options)["query"][0]]
    query = scalar(fields.pop(query_name))
    if isinstance(query, dict):  # {"text": "kettle", "qid": 7}
        query = _field(query, "query", DEFAULT_OPTIONS)
    found = {"query": query_name}
    if isinstance(items, dict):
        _check_repeats(document, list_name)
    elif items and all(isinstance(item, dict) for item in items):
        inner = list(dict.fromkeys(chain.from_iterable(items)))
        # A reranker's `"document": null` is no id.
        inner = [n for n in inner if column_key(n) not in _IDS or _is_filled(items, n)]
        # The query's own column is settled, and an item's `topic` is no rival to it.
        header = ["query_id", *(name for name in inner if column_key(name) != "queryid")]
        wanted = {role: name for role, name in options.columns.items() if role not in _QUERY_ROLES}
        if "score" not in wanted and not inner[1:]:
            header.append("score")  # none of this query's items is rated
        of_items = replace(options, columns=wanted | {"query": "query_id"})
        columns = header_columns(header, of_items, line)
        yield from near_misses(header, columns)
        sources = {role: header[at] for role, at in columns.items() if role not in _QUERY_ROLES}
        items = [
            {ROLES[role]: item.get(name) for role, name in sources.items()}
            | ({"__deleted": True} if is_deleted(item) else {})
            for item in items
        ]
        found |= sources
    text = json.dumps(fields | {"query_id": query, "items": items}, ensure_ascii=False, default=str)
    yield Message(text, line, _field(fields, "frequency", options), found)


def _is_filled(items: list[dict[str, Any]], name: str) -> bool:
    return any(item.get(name) is not None for item in items)


def _check_repeats(document: Document, list_name: str) -> None:
    """The scanner's parser keeps only the last score of an id that a mapping gives twice."""
    with suppress(InvalidMessage):
        fields = opened(parse(document.text.encode(errors="surrogatepass")))
        if isinstance(items := collection(fields[list_name]), RepeatedKeys):
            raise FileError(f"item {quoted(items.repeated)} is repeated", document.line)


def _table(documents: Iterator[Document], options: Options) -> Iterator[Part]:
    head = list(islice(documents, SAMPLE_ROWS))
    seen = list(dict.fromkeys(chain.from_iterable(_row_fields(row, options) for row in head)))
    found = header_columns(seen, options, head[0].line)
    yield from near_misses(seen, found)
    roles = [DELETED, *ROLES]
    names = ["__deleted", *(seen[found[role]] if role in found else "" for role in ROLES)]

    def rows() -> Iterator[Row]:
        known = set(seen)
        for document in chain(head, documents):
            if not known.issuperset(fields := _row_fields(document, options)):
                # Spark leaves out a field that is null, so a column may begin late.
                new = [name for name in fields if name not in known]
                known.update(new[: 10 * SAMPLE_ROWS - len(known)])
                for role, fits in match_header(new, options).items():
                    names[roles.index(role)] = names[roles.index(role)] or new[fits[0]]
            cells = (scalar(fields.get(name)) if name else None for name in names[1:])
            yield document.line, [is_deleted(fields), *cells]

    yield Table({role: at for at, role in enumerate(roles)}, rows(), names)


def _row_fields(document: Document, options: Options) -> dict[str, Any]:
    if not isinstance(document.value, dict) or _is_message(document.value, options):
        cause = "expected a row of query, item and score, like those above it"
        raise FileError(cause, document.line)
    return document.value
