"""Numbers as spreadsheets and people write them, turned into text that `float` reads."""

import re
import unicodedata
from collections.abc import Iterable

ABSENT = {"", "na", "n/a", "#n/a", "<na>", "null", "none"}
GAPS = " '’\ufffd"  # Between thousands. The last is a code page's no-break space, once decoded.
SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}{GAPS}]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
# A spreadsheet that expects decimal commas takes 12.345678 for a whole number and saves it as
# 12.345.678. Where the point stood is lost, so only a count may be spelled this way.
LOST_POINT = re.compile(r"[^.,]+(\.\d{3}){2,}")


def readings(cell: str) -> dict[str, str]:
    """The cell's number under each decimal mark that it allows: both, for 12 and for 1.234."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-")
    if text in ABSENT or re.fullmatch(r"[-+]?(nan|inf|infinity)", text):
        return dict.fromkeys(SPELLINGS, "nan" if text in ABSENT else text)
    return {
        mark: re.sub(rf"[^-+\de{mark}]", "", text).replace(",", ".")
        for mark, spelling in SPELLINGS.items()
        if spelling.fullmatch(text) and re.match(r"[-+]?[.,]?\d", text)
    }


def is_number(cell: str) -> bool:
    """Whether the cell spells a number in digits."""
    return cell.isdecimal() or (any(map(str.isdigit, cell)) and bool(readings(cell)))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the cells agree on, if any of them shows one."""
    shown = {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}
    return shown.pop() if len(shown) == 1 else None


def are_plain(cells: Iterable[str], mark: str | None) -> bool:
    """Whether `float` reads them rightly as they stand, as it does whatever a program wrote."""
    try:
        sum(map(float, cells))
    except ValueError:
        return False
    return mark == "."


def plain_number(cell: str, mark: str | None, is_count: bool) -> str:
    """The cell as text that `float` reads. Raises ValueError rather than guess."""
    if are_plain([cell], mark):
        return cell
    found = readings(cell)
    if not found:
        raise ValueError("is not a number")
    if LOST_POINT.fullmatch(cell) and not is_count:
        raise ValueError("seems to have lost its decimal point in a spreadsheet")
    values = sorted(found.values(), key=float)
    if values[0] == values[-1] or (is_count and not mark):
        return values[-1]
    if not mark:
        raise ValueError(f"may be {' or '.join(values)}: save it without thousands separators")
    return found[mark]
