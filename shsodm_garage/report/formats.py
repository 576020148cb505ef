"""A table as Markdown or CSV. In each, a user's text stays text."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple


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

    rows = [map(cell, row) for row in (table.header, *table.rows)]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()
