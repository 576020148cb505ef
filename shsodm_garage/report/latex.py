"""A table that fits a page of LaTeX's `article`, the narrowest in common use, with no package.

A table that is too wide first wraps its labels, then moves each cell's bracket to a second line,
and at last continues in another table. So does one that is too long. Each line of a cell is a row
of the source, which keeps it plain to edit.
"""

import math
import re
from collections.abc import Iterator

from shsodm_garage.report.latex_text import escape, width, wrap

PAGE_WIDTH, COLUMN_GAP = 343, 8  # In points.
# The least room for labels, beside cells of one line and of two, and the most for a header.
LABEL_WIDTHS, HEADER_WIDTH = {False: 85, True: 58}, 80
PAGE_LINES = 46

Cells = list[list[str]]  # The header, and then the rows. The first column holds the labels.


def tabulate(caption: str, cells: Cells) -> str:
    groups = [""] * len(cells)
    if cells[0][:2] == ["Task", "Method"]:  # A heading for each task takes no width.
        groups, cells = [row[0] for row in cells], [row[1:] for row in cells]
    if not any(re.search(r"\(-\d", cell) for row in cells for cell in row[1:]):
        cells = [
            [row[0], *(re.sub(r"(?<=[\dkM]) to (?=\d)", "–", c) for c in row[1:])] for row in cells
        ]
    count = max(1, len(cells[0]) - 1)
    for pieces in range(1, count + 1):
        size = math.ceil(count / pieces)
        parts = [[[r[0], *r[i : i + size]] for r in cells] for i in range(1, count + 1, size)]
        if all(_label_room(part, stack=True) >= _least(part, stack=True) for part in parts):
            break
    bodies = [body for part in parts for body in _tabulars(part, groups)]
    captions = [caption, *[f"{caption} Continued."] * (len(bodies) - 1)]
    return "\n".join(
        "\\begin{table}[htbp]\n\\centering\n"
        f"\\caption{{{escape(text)}}}\n"
        f"\\smallskip\\footnotesize\\setlength{{\\tabcolsep}}{{{COLUMN_GAP // 2}pt}}\n"
        f"{body}\n\\end{{table}}\n"
        for text, body in zip(captions, bodies, strict=True)
    )


def _lines(cell: str, stack: bool) -> list[str]:
    lines = cell.replace(" (", "\n(", 1).split("\n") if stack else [cell]
    most = 1.5 * HEADER_WIDTH if " (" in cell else HEADER_WIDTH
    return [piece for line in lines for piece in wrap(line, most)]


def _label_room(cells: Cells, stack: bool) -> float:
    columns = list(zip(*cells, strict=True))[1:]
    widths = [max(width(x) for cell in column for x in _lines(cell, stack)) for column in columns]
    return PAGE_WIDTH - sum(widths) - COLUMN_GAP * len(widths)


def _least(cells: Cells, stack: bool) -> float:
    return min(LABEL_WIDTHS[stack], max(width(row[0]) for row in cells))


def _tabulars(cells: Cells, groups: list[str]) -> Iterator[str]:
    stack = _label_room(cells, stack=False) < _least(cells, stack=False)
    room, blocks = _label_room(cells, stack), []
    for label, *values in cells:
        lines = [wrap(label, room), *(_lines(cell, stack) for cell in values)]
        depths = range(max(map(len, lines)))
        blocks.append([" & ".join(escape("".join(c[i : i + 1])) for c in lines) for i in depths])
    header, *rows = blocks
    gap = "[2pt]" if any(len(block) > 1 for block in rows) else ""
    pages: Cells = [[]]
    for block, group, above in zip(rows, groups[1:], groups, strict=False):
        if pages[-1] and (len(pages[-1]) + len(block)) * (1.2 if gap else 1) > PAGE_LINES:
            pages.append([])
        if group and (group != above or not pages[-1]):
            pages[-1] += [r"\noalign{\smallskip}"] if pages[-1] else []
            heading = rf"\multicolumn{{{len(cells[0])}}}{{@{{}}l@{{}}}}{{\itshape "
            pages[-1] += [heading + escape(x) + r"} \\" for x in wrap(group, 0.8 * PAGE_WIDTH)]
        pages[-1] += [*(rf"{line} \\" for line in block[:-1]), rf"{block[-1]} \\{gap}"]
    rule = r"\hline\noalign{\smallskip}"
    top = [rf"\begin{{tabular}}{{@{{}}l{'c' * (len(cells[0]) - 1)}@{{}}}}", rule]
    top += [*(rf"{line} \\" for line in header), rule]
    for page in pages:
        yield "\n".join([*top, *page, r"\hline", r"\end{tabular}"])
