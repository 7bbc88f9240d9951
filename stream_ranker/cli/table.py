"""A plain table: figures to the right, and one column of text."""

from collections.abc import Sequence

import click


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], text_column: int) -> None:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    if text_column == len(headings) - 1:
        widths[-1] = 0  # nothing follows it, so it needs no padding

    def line(cells: Sequence[str]) -> str:
        return "  " + "  ".join(
            cell.ljust(width) if column == text_column else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )

    click.secho(line(headings), dim=True)
    click.echo("\n".join(map(line, rows)) + "\n")
