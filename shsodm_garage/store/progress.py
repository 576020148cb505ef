"""The one reader of progress.csv, as a run wrote it or as people have saved it since."""

import math
from itertools import pairwise
from pathlib import Path

from shsodm_garage.errors import UserError
from shsodm_garage.store.csv_reader import NoHeader, plain_name, read_csv

STEPS, RETURN, ITERATION = "TotalEnvSteps", "Evaluation/AverageReturn", "Evaluation/Iteration"
EPISODES, DETERMINISTIC_RETURN = "Evaluation/NumEpisodes", "Deterministic/AverageReturn"
# The columns whose spelling can be restored. Any other column of numbers is read as it stands.
COUNTS = (
    *(STEPS, ITERATION, EPISODES),
    *("Solver/Converged", "Solver/Products", "Step/Accepted", "Step/Finite"),
)
REALS = tuple(
    f"{group}/{name}"
    for group, names in {
        "Critic": "Error MeanValue",
        "Deterministic": "AverageReturn StdReturn SuccessRate",
        "Evaluation": "AverageReturn AverageDiscountedReturn MaxReturn MinReturn StdReturn "
        "SuccessRate TerminationRate",
        "Policy": "Entropy",
        "Solver": "Delta GradientNorm MeanWeight RitzMax RitzMin Theta",
        "Step": "Fraction KL Norm",
        "Time": "CPU Direction Epoch Sampling Update",
    }.items()
    for name in names.split()
)
KNOWN = {plain_name(name): name for name in (*COUNTS, *REALS)}


def read_progress(path: Path) -> list[dict[str, str]]:
    """The whole rows in order of steps, with names and numbers spelled as a run writes them.

    A title, columns of remarks and half a row left by a crash are passed over. What cannot be
    read without a guess raises UserError.
    """
    if not path.exists():
        twins = [file for file in path.parent.glob("*") if file.name.lower() == path.name.lower()]
        return read_progress(twins[0]) if twins and twins[0].exists() else []
    try:
        _, lines, columns, _ = read_csv(path, KNOWN, [(STEPS, RETURN)], COUNTS)
    except NoHeader:
        if f"{STEPS},{RETURN}".encode().startswith(path.read_bytes().strip(b"\0\r\n ")):
            return []  # The run was stopped as it began.
        raise
    for line, text in zip(lines, columns[STEPS], strict=True):
        if not (float(text).is_integer() and float(text) >= 0):
            raise UserError(f"{path}, line {line}: {STEPS} is {text}, not a count of steps")
    names = list(columns)
    if names[:2] != [STEPS, RETURN]:
        names = [STEPS, RETURN, *sorted(columns.keys() - {STEPS, RETURN})]
    cells = zip(*(_as_written(name, columns[name]) for name in names), strict=True)
    return _in_order(path, lines, [dict(zip(names, row, strict=True)) for row in cells])


def _as_written(name: str, column: list[str]) -> list[str]:
    if name in COUNTS:
        return [str(int(x)) if x.is_integer() else repr(x) for x in map(float, column)]
    if name in REALS:
        return [repr(float(text)) for text in column]
    return [text if text.lstrip("-").isdecimal() else repr(float(text)) for text in column]


def _in_order(path: Path, lines: list[int], rows: list[dict[str, str]]) -> list[dict[str, str]]:
    """Undo a spreadsheet's sort, where it cannot instead be two runs pasted together."""
    steps = [int(row[STEPS]) for row in rows]
    falls = [line for line, (a, b) in zip(lines[1:], pairwise(steps), strict=True) if b <= a]
    if not falls:
        return rows
    ordered = sorted(rows, key=lambda row: int(row[STEPS]))
    epochs = [float(row.get(ITERATION, math.nan)) for row in ordered]
    is_one_run = len(falls) == len(rows) - 1 or epochs == list(range(len(rows)))
    if is_one_run and len(set(steps)) == len(steps):
        return ordered
    raise UserError(f"{path}, line {falls[0]}: {STEPS} does not rise from the row above")
