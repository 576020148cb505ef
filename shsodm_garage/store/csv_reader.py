"""A CSV file of numbers, as a program wrote it or as a spreadsheet or a crash has left it."""

import csv
import json
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.store.numerals import are_plain, decimal_mark, is_number, plain_number

SEPARATORS = ",;\t| "  # Spaces last, or a title that names the columns would pass for the header.
# How far from the top the header may be.
HEADER_LINES = 100
HEADER_BYTES = 2**16
CUT = re.compile(r"-|[-\d.]+e[-+]?|na?|-?in?")  # The start of a number, and not yet one.
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]  # The line's number, and its cells.


class CsvFile(NamedTuple):
    """A file's table, by column."""

    path: Path
    title: str  # Whatever stands above the header.
    lines: list[int]  # Where each row is in the file.
    numbers: dict[str, list[str]]  # As text that `float` reads. An empty cell is "nan".
    words: dict[str, list[str]]  # The other columns.

    def column(self, name: str) -> np.ndarray:
        """A column of numbers."""
        return np.array(self.numbers[name], float)

    def counts(self, name: str) -> np.ndarray:
        """A column that must hold whole numbers from 0 up."""
        for row, value in enumerate(map(float, self.numbers[name])):
            if value < 0 or not value.is_integer():
                raise self.error(row, f"{name} cannot be {value:g}")
        return self.column(name)

    def error(self, row: int, problem: str) -> UserError:
        """An error that names the row's line."""
        return UserError(f"{self.path}, line {self.lines[row]}: {problem}")


def plain_name(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def read_csv(
    path: Path, known: Mapping[str, str], headers: Sequence[Sequence[str]], counts: Collection[str]
) -> CsvFile:
    """Read the table in `path`, or raise UserError rather than guess.

    Args:
        known: From `plain_name`s to the names to use. These columns must hold numbers.
        headers: The header is the first line with all the names of one of these.
        counts: The columns of whole numbers, where 10,000 cannot mean ten.
    """
    start, separator, names = find_header(path, known, headers)
    lines = _lines(path.read_bytes())
    wanted = [i for i, name in enumerate(names) if name in known.values()]
    rows = _rows(path, lines, start + 1, separator)
    if rows and _is_half(rows, len(names), wanted, has_newline=not lines[-1]):
        rows.pop()
    for line, cells in rows:
        if len(cells) <= wanted[-1] or any(cells[len(names) :]):
            raise UserError(f"{path}, line {line}: {len(cells)} cells under {len(names)} names")
        cells += [""] * (len(names) - len(cells))

    mark: str | None = "."
    if separator != "," or any("," in cells[i] for _, cells in rows for i in wanted):
        mark = decimal_mark(cells[i] for _, cells in rows for i in wanted)
    table = CsvFile(path, "\n".join(lines[:start]), [line for line, _ in rows], {}, {})
    for i, name in enumerate(names):
        column = [cells[i] for _, cells in rows]
        numbers = column if are_plain(column, mark) else []
        try:
            for cell in column[len(numbers) :]:
                numbers.append(plain_number(cell, mark, name in counts))
        except ValueError as error:
            if i in wanted:
                raise table.error(len(numbers), f"{name} {cell!r} {error}") from None
            table.words[name] = column
            continue
        is_named = name and not name.startswith("Unnamed: ")  # pandas saves its index.
        if is_named and table.numbers.setdefault(name, numbers) != numbers and i in wanted:
            raise UserError(f"{path} has two different columns for {name}: delete one")
    return table


def _lines(raw: bytes) -> list[str]:
    text = raw.decode(json.detect_encoding(raw), "replace")  # Numbers are alike in all code pages.
    return re.sub(r"\r(\r*\n)?", "\n", text.rstrip("\0")).split("\n")  # A power cut leaves zeros.


def find_header(
    path: Path, known: Mapping[str, str], headers: Sequence[Sequence[str]]
) -> tuple[int, str, list[str]]:
    """Its line, separator and names, from the top alone: the file may be someone's data set."""
    with path.open("rb") as file:
        top = file.read(HEADER_BYTES)
    if top.startswith(WORKBOOKS):
        raise UserError(f"{path} is a spreadsheet's workbook: save it as CSV")
    for separator, (start, line) in product(SEPARATORS, enumerate(_lines(top)[:HEADER_LINES])):
        names = [known.get(plain_name(cell), cell) for cell in _cells([line], separator)]
        if any(set(header) <= set(names) for header in headers):
            return start, separator, names
    raise UserError(f"{path} has no header that names {' and '.join(headers[0])}")


def _cells(cells: list[str], separator: str) -> list[str]:
    """A spreadsheet that expects another separator saves a whole line as one cell, in quotes."""
    for _ in range(2):
        if len(cells) == 1:
            cells = next(csv.reader(cells, delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _rows(path: Path, lines: list[str], start: int, separator: str) -> list[Row]:
    """The rows that hold a number, which an empty row, a comment or a row of units does not."""
    body = ("" if line.startswith(("# ", "#{")) else line for line in lines[start:])
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    try:
        for cells in reader:
            rows.append((start + reader.line_num, _cells(cells, separator)))
    except csv.Error as error:
        line = (rows[-1][0] if rows else start) + 1
        raise UserError(f"{path}, line {line}: a quote is out of place ({error})") from None
    return [row for row in rows if any(map(is_number, row[1]))]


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
