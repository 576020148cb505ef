"""A table that fits a page of LaTeX's `article`, the narrowest in common use, with no package.

LaTeX wraps the cells. A table that is still too wide or too long goes on in another.
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from operator import truediv

from pylatexenc.latexencode import unicode_to_latex

from shsodm_garage.report.formats import Table

# What LaTeX's own fonts can print. The commands for other characters need packages.
PRINTABLE = re.compile(r"(?![«»ÐÞðþĄąĐđĘęĮįŉŊŋŲų])[ -~¡-žΑ-ΡΣ-Ωα-ω–—‘’“”†•…⁰⁴-⁻₀-₉€←-↓∇−√∞≈≠≤≥]")
PAGE_WIDTH, WIDEST = 343, 66  # In points. The second is for a column of values.
COLUMNS, PAGE_LINES = 4, 54
END = r" \tabularnewline"  # In a ragged cell, \\ would end the line and not the row.

Cells = list[list[str]]  # The header, and then the rows. The first column holds the labels.


def can_print(text: str) -> bool:
    """Whether `escape` can do without code points."""
    return all(map(PRINTABLE.match, unicodedata.normalize("NFC", text)))


def escape(text: str) -> str:
    """Any text as ASCII. A character that LaTeX's own fonts lack is shown as [U+4E2D]."""
    text = re.sub(r"(?<![\w.-])-(?=\d)", "−", unicodedata.normalize("NFC", text))
    text = "".join(c if PRINTABLE.match(c) else f"[U+{ord(c):04X}]" for c in text)
    # The library leaves these alone, but they would make dashes or extend the row end before them.
    return re.sub(r"-(?=-)|[\[*]", r"{\g<0>}", unicode_to_latex(text)).replace("|", r"\textbar{}")


def to_latex(table: Table) -> str:
    """`table` environments to `\\input`, each with the first column and a few of the others."""
    cells = [list(map(str, row)) for row in (table.header, *table.rows)]
    headings = [""] * len(cells)
    parts: list[str] = []
    if cells[0][:2] == ["Task", "Method"]:  # A heading for each task takes no width.
        headings, cells = [row[0] for row in cells], [row[1:] for row in cells]
    for start in range(1, len(cells[0]), COLUMNS):
        parts += _tabulars([[row[0], *row[start : start + COLUMNS]] for row in cells], headings)
    return "\n".join(
        f"\\begin{{table}}[htbp]\n\\centering\n"
        f"\\caption{{{escape(table.caption)}{' Continued.' if i else ''}}}\n"
        f"\\smallskip\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}\n{part}\n\\end{{table}}\n"
        for i, part in enumerate(parts)
    )


def _tabulars(cells: Cells, headings: list[str]) -> Iterator[str]:
    labels, *columns = zip(*cells, strict=True)
    widths = [
        min(WIDEST, max(_width(p) for c in column for p in _phrases(c))) for column in columns
    ]
    widths.insert(0, min(max(map(_width, labels)), PAGE_WIDTH - sum(widths) - 6 * len(widths)))
    header, *rows = (" & ".join(map(_cell, row, widths)) + END for row in cells)
    pages: Cells = []
    depth = math.inf
    for line, row, heading, above in zip(rows, cells[1:], headings[1:], headings, strict=False):
        lines = math.ceil(max(map(truediv, map(_width, row), widths))) + 0.5
        if (depth := depth + lines + (heading != above)) > PAGE_LINES:
            pages, depth, above = [*pages, []], lines, ""
        if heading not in ("", above):
            pages[-1].append(rf"\multicolumn{{{len(row)}}}{{@{{}}l}}{{\em {escape(heading)}}}{END}")
        pages[-1].append(line)
    kinds = "".join(f"p{{{width:.0f}pt}}" for width in widths)
    for page in pages:
        top = [rf"\begin{{tabular}}{{@{{}}{kinds}@{{}}}}", r"\hline", header, r"\hline"]
        yield "\n".join([*top, *page, r"\hline", r"\end{tabular}"])


def _width(text: str) -> float:
    """Roughly, in points: a digit takes 4.25, and a capital or a symbol up to twice that."""
    wide = len(re.findall("[^ (),.0-9a-lno-vx-z-]", text)) + 9 * sum(not can_print(c) for c in text)
    return 4 * (len(text) + wide) + 2


def _phrases(cell: str) -> list[str]:
    return re.split(r" (?=\()", cell)


def _cell(text: str, width: float) -> str:
    """It breaks before a bracket, or else at a space, and at last within a word."""

    def word(text: str) -> str:
        pieces = re.findall(r"[^\W_]{1,6}[\W_]?|.", text) if _width(text) > width + 8 else [text]
        return r"\allowbreak{}".join(map(escape, pieces))

    tied = (("~" if _width(p) <= width else " ").join(map(word, p.split())) for p in _phrases(text))
    return r"\raggedright " + " ".join(tied)
