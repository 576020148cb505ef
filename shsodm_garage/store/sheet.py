"""A CSV file of numbers, in whatever form a spreadsheet, an editor or a crash has left it."""

import csv
import json
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

from shsodm_garage.errors import UserError
from shsodm_garage.store.numerals import decimal_mark, is_number, plain_number

SEPARATORS = ",;\t| "  # Spaces last, or a title that names the columns would pass for the header.
HEADER_WITHIN = 100  # Lines from the top.
TOTALS, SUMMARIES = {"total", "totals", "sum"}, {"average", "mean", "median", "min", "max"}
CUT = re.compile(r"-|[-\d.]+e[-+]?|na?|-?in?")  # The start of a number, and not yet one.
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]  # The line's number, and its cells.


class Sheet(NamedTuple):
    title: str  # Whatever stands above the header.
    lines: list[int]  # Where each row is in the file.
    columns: dict[str, list[str]]  # Text that `float` reads. An empty cell is "nan".


class NoHeader(UserError):
    """The file is some other table, or no table."""


def plain_name(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def read_text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith(WORKBOOKS):
        raise UserError(f"{path} is a spreadsheet's workbook: save it as CSV")
    encoding = json.detect_encoding(raw)
    text = raw.decode(encoding, errors="replace")
    if "\ufffd" in text and encoding == "utf-8":
        text = raw.decode("cp1252", errors="replace")  # Code pages agree on what numbers need.
    # A power cut can leave zeros at the end, and DOS tools leave a Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\u200b]", "", text)).rstrip("\0\x1a")


def read_sheet(
    path: Path,
    known: Mapping[str, str],
    headers: Sequence[Sequence[str]],
    counts: Collection[str] = (),
) -> Sheet:
    """The numeric columns of the table in `path`. Raises UserError rather than guess.

    Args:
        known: From `plain_name`s to the names to use. These columns must hold numbers; any other
            is kept under its own name if it does, and passed over if it does not.
        headers: The header is the first line with all the names of one of these.
        counts: The columns of whole numbers, where 10,000 cannot mean ten.
    """
    text = read_text(path)
    title, separator, names, rows = _split(path, text, known, headers)
    wanted = [i for i, name in enumerate(names) if name in known.values()]
    rows = [row for row in rows if _is_data(row[1], wanted)]
    if rows and _is_half(rows, len(names), wanted, text.endswith("\n")):
        rows.pop()
    for line, cells in rows:
        if len(cells) <= wanted[-1] or any(cells[len(names) :]):
            raise UserError(f"{path}, line {line}: {len(cells)} cells under {len(names)} names")
        cells += [""] * (len(names) - len(cells))

    mark: str | None = "."
    if separator != "," or any("," in cells[i] for _, cells in rows for i in wanted):
        mark = decimal_mark(cells[i] for _, cells in rows for i in wanted)
    columns: dict[str, list[str]] = {}
    for i, name in enumerate(names):
        numbers = []
        try:
            for _, cells in rows:
                numbers.append(plain_number(cells[i], mark, name in counts))
        except ValueError as error:
            if i in wanted:
                line, cells = rows[len(numbers)]
                raise UserError(f"{path}, line {line}: {name} {cells[i]!r} {error}") from None
            continue
        is_named = name and not name.startswith("Unnamed: ")  # pandas saves its index.
        if is_named and columns.setdefault(name, numbers) != numbers and i in wanted:
            raise UserError(f"{path} has two different columns for {name}: delete one")
    return Sheet(title, [line for line, _ in rows], columns)


def _split(
    path: Path, text: str, known: Mapping[str, str], headers: Sequence[Sequence[str]]
) -> tuple[str, str, list[str], list[Row]]:
    """The title, the separator, the columns' names, and the rows below them."""
    # A spreadsheet that expects another separator takes each line for one cell, and quotes it.
    unwrapped = re.sub(r'(?m)^"([^"\n]*)";*$|;+$', r"\1", text)
    for lines in (text.split("\n"), unwrapped.split("\n")):
        for separator, start in product(SEPARATORS, range(min(len(lines), HEADER_WITHIN))):
            (_, cells), *_ = _rows(path, lines[: start + 1], start, separator)
            names = [known.get(plain_name(cell), cell) for cell in cells]
            if any(set(header) <= set(names) for header in headers):
                rows = _rows(path, lines, start + 1, separator)
                return "\n".join(lines[:start]), separator, names, rows
    wanted = ", or ".join(" and ".join(header) for header in headers)
    raise NoHeader(f"{path} has no header that names {wanted}")


def _rows(path: Path, lines: list[str], start: int, separator: str) -> list[Row]:
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    try:
        rows = [(start + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise UserError(f"{path}, line {start + reader.line_num}: {error}") from None
    # An open quote swallows every row below it.
    if len(rows) < len(lines) - start and sum(line.count('"') for line in lines[start:]) % 2:
        swallowed = rows[-2][0] + 1 if len(rows) > 1 else start + 1
        raise UserError(f"{path}, line {swallowed}: a quote is never closed")
    return rows


def _is_data(cells: list[str], wanted: list[int]) -> bool:
    """Not an empty row, a comment, a row of units or a row of totals."""
    place, first = next(((i, cell) for i, cell in enumerate(cells) if cell), (0, ""))
    if first.isdecimal():
        return True
    # In a column of remarks, "max" may mark the best epoch.
    is_summary = plain_name(first) in (TOTALS | SUMMARIES if place in wanted else TOTALS)
    return not (is_summary or re.match(r"#(\s|$)", first)) and any(map(is_number, cells))


def _is_half(rows: list[Row], width: int, wanted: list[int], has_newline: bool) -> bool:
    """Whether a crash cut the last row. One that lacks only its newline is whole."""
    *earlier, (_, last) = rows
    if not has_newline:
        width = min([width, *(len(row) for _, row in earlier)])
        never_empty = all(row[-1] for _, row in earlier)
        if len(last) < width or CUT.fullmatch(last[-1]) or (never_empty and not last[-1]):
            return True
    # Saved again, half a row gains a newline and empty cells. It still ends before the others do.
    filled = max(i for i, cell in enumerate(last) if cell)
    beyond = [i for i in wanted if i > filled]
    return bool(earlier) and any(all(any(row[i : i + 1]) for _, row in earlier) for i in beyond)
