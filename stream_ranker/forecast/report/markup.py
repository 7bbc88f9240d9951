"""Pieces of HTML. Every text from a user's file passes through `safe`."""

from collections.abc import Iterable
from html import escape

from stream_ranker.messages.errors import printable


def safe(text: str) -> str:
    return escape(printable(text))


def table(kind: str, headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    # Cells and rows need no end tags, and the page is a third smaller without them.
    head = "".join(f"<th>{safe(heading)}" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{safe(cell)}" for cell in row) for row in rows)
    whole = f"<table><thead><tr>{head}<tbody>{body}</table>"
    return f'<div class="table {kind}" tabindex="0">{whole}</div>'


def figure(title: str, drawing: str, keys: dict[str, str], note: str) -> str:
    """`keys` maps the style sheet's classes to their names in the legend."""
    legend = "".join(f'<span><i class="{kind}"></i>{name}</span>' for kind, name in keys.items())
    return (
        f'<figure><h3>{title}</h3><div class="legend">{legend}</div>'
        f"{drawing}<figcaption>{note}</figcaption></figure>"
    )
