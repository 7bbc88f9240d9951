"""Pieces of HTML. Every text from a user's file passes through `safe`."""

import re
from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files

from stream_ranker import __version__
from stream_ranker.messages.errors import printable

from .svg import Plot


def safe(text: str) -> str:
    return escape(printable(text))


def table(kind: str, headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    # Cells and rows need no end tags, and the page is a third smaller without them.
    head = "".join(f"<th>{safe(heading)}" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{safe(cell)}" for cell in row) for row in rows)
    whole = f"<table><thead><tr>{head}<tbody>{body}</table>"
    return f'<div class="table {kind}" tabindex="0">{whole}</div>'


def figure(title: str, plot: Plot, keys: dict[str, str], note: str) -> str:
    """`keys` maps the style sheet's classes to their names in the legend."""
    legend = "".join(f'<span><i class="{kind}"></i>{name}</span>' for kind, name in keys.items())
    drawing = plot.svg(f"{title}. {note}")
    return (
        f'<figure><h3>{safe(title)}</h3><div class="legend">{legend}</div>'
        f"{drawing}<figcaption>{note}</figcaption></figure>"
    )


def callout(level: str, problem: str, cure: str = "") -> str:
    body = f"<p><b>{level}:</b> {safe(problem)}</p>"
    if cure:
        with_flags = re.sub(r"--[\w-]+( [\w.]+)?", r"<code>\g<0></code>", escape(cure))
        body += f"<p>{with_flags}</p>"
    return f'<div class="finding {level.lower()}" role="note">{body}</div>'


def document(title: str, header: str, main: str, terms: Mapping[str, str]) -> str:
    """A whole page, which loads nothing. `header` and `main` are HTML, and the others text."""
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    meanings = "".join(
        f"<dt>{safe(term)}</dt><dd>{safe(text)}</dd>" for term, text in terms.items()
    )
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{safe(title)}</title>
<style>{style}</style>
</head>
<body>
<header>
{header}</header>
<main>{main}</main>
<footer><h2>Terms</h2><dl>{meanings}</dl><p class="quiet">stream-ranker {__version__}</p></footer>
</body>
</html>
"""
