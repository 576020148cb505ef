"""A table as Markdown, LaTeX or CSV. In each, a user's text stays text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pylatexenc.latexencode import unicode_to_latex
from tabulate import tabulate

# What LaTeX's own fonts can print. The commands for other characters need packages.
PRINTABLE = re.compile(r"(?![«»ÐÞðþĄąĐđĘęĮįŉŊŋŲų])[ -~¡-žΑ-ΡΣ-Ωα-ω–—‘’“”†•…⁰⁴-⁻₀-₉€←-↓∇−√∞≈≠≤≥]")
PAGE_ROWS = 36  # A float cannot break across pages, so a longer table goes on in another.
FLOAT = r"""\begin{table}[htbp] %% Needs \usepackage{graphicx}.
\centering
\caption{%s}
\smallskip\footnotesize
\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%%
%s}
\end{table}
"""


class Table(NamedTuple):
    """A caption, the columns' names, and rows of text or numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]  # Whoever made the table knows its columns' types.


def markdown_text(text: object) -> str:
    """On one line, and with nothing that Markdown would take for markup."""
    return re.sub(r"[\\`*|<>\[\]&$]|\b_|_\b", r"\\\g<0>", " ".join(str(text).split()))


def latex_text(text: object) -> str:
    """Any text as ASCII. A character that LaTeX's own fonts lack is shown as [U+4E2D]."""
    plain = re.sub(r"(?<![\w.-])-(?=\d)", "−", unicodedata.normalize("NFC", str(text)))
    plain = "".join(c if PRINTABLE.match(c) else f"[U+{ord(c):04X}]" for c in plain)
    # The library leaves these alone, but they would make dashes or extend the row end before them.
    return re.sub(r"-(?=-)|[\[*]", r"{\g<0>}", unicode_to_latex(plain)).replace("|", r"\textbar{}")


def to_markdown(table: Table) -> str:
    """The caption, and the table with its columns aligned."""
    return f"{markdown_text(table.caption)}\n\n{_tabulated(table, markdown_text, 'github')}\n"


def to_latex(table: Table) -> str:
    """`table` environments to `\\input`. One that is wider than the line shrinks to fit."""
    floats = []
    for start in range(0, len(table.rows), PAGE_ROWS):
        page = table._replace(rows=table.rows[start : start + PAGE_ROWS])
        caption = latex_text(table.caption + (" Continued." if start else ""))
        floats.append(FLOAT % (caption, _tabulated(page, latex_text, "latex_raw")))
    return "\n".join(floats)


def _tabulated(table: Table, escape: Callable[[object], str], style: str) -> str:
    header, *rows = ([*map(escape, row)] for row in (table.header, *table.rows))
    return tabulate(rows, header, style, disable_numparse=True)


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
