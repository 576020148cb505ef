"""A table as Markdown, CSV, LaTeX or HTML. In each, a user's text stays text."""

import csv
import html
import io
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    **{"±": r"$\pm$", "–": "--", "\n": " "},
}


class Table(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def markdown_text(text: Any) -> str:
    return re.sub(r"[\\`*|<>\[\]&$]|\b_|_\b", r"\\\g<0>", " ".join(str(text).split()))


def to_markdown(table: Table) -> str:
    cells = [list(map(markdown_text, row)) for row in (table.header, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    return "\n".join([markdown_text(table.caption), "", *lines, ""])


def to_csv(table: Table) -> str:
    def cell(value: Any) -> Any:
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
    def escape(value: Any) -> str:
        return str(value).translate(str.maketrans(LATEX))

    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in (table.header, *table.rows))
    lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{escape(table.caption)}}}"]
    lines += [
        rf"\begin{{tabular}}{{l{'c' * (len(table.header) - 1)}}}",
        r"\hline",
        header,
        r"\hline",
    ]
    return "\n".join([*lines, *rows, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def to_html(table: Table) -> str:
    def line(tag: str, row: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(x))}</{tag}>" for x in row) + "</tr>"

    lines = [f"<caption>{html.escape(table.caption)}</caption>", line("th", table.header)]
    return "\n".join(["<table>", *lines, *(line("td", row) for row in table.rows), "</table>"])
