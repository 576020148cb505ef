"""A table as Markdown, CSV, LaTeX or HTML. In each, a user's text stays text."""

import csv
import html
import io
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from shsodm_garage.report.latex import tabulate


class Table(NamedTuple):
    """A caption, the columns' names, and rows of text or numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]  # Whoever made the table knows its columns' types.


def markdown_text(text: object) -> str:
    """On one line, and with nothing that Markdown would take for markup."""
    return re.sub(r"[\\`*|<>\[\]&$]|\b_|_\b", r"\\\g<0>", " ".join(str(text).split()))


def to_markdown(table: Table) -> str:
    """The caption, and the table with its columns aligned."""
    cells = [list(map(markdown_text, row)) for row in (table.header, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    return "\n".join([markdown_text(table.caption), "", *lines, ""])


def to_csv(table: Table) -> str:
    """Without the caption."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:.6g}"
        # A spreadsheet would run it as a formula.
        return "'" + value if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        map(cell, r) for r in (table.header, *table.rows)
    )
    return text.getvalue()


def to_latex(table: Table) -> str:
    """Source to `\\input`."""
    cells = [list(map(str, row)) for row in (table.header, *table.rows)]
    return "\n".join(tabulate(table.caption, cells))


def to_html(table: Table) -> str:
    """The caption stands outside the box that scrolls on a narrow screen."""

    def cell(tag: str, text: str) -> str:
        # A narrow page may break a short cell before its bracket, and nowhere else.
        pieces = map(html.escape, re.split(r" (?=\()", text))
        spans = (f"<span>{piece}</span>" if len(piece) < 24 else piece for piece in pieces)
        return f"<{tag}>{' '.join(spans)}</{tag}>"

    def line(tag: str, row: Sequence[object]) -> str:
        return "<tr>" + "".join(cell(tag, str(value)) for value in row) + "</tr>"

    body = "\n".join([line("th", table.header), *(line("td", row) for row in table.rows)])
    caption = f"<figcaption>{html.escape(table.caption)}</figcaption>"
    return f"<figure>{caption}<div><table>\n{body}\n</table></div></figure>"
