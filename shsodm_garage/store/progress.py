"""The one reader of progress.csv, as a run wrote it or as people have saved it since."""

from decimal import Decimal
from pathlib import Path

import numpy as np

from shsodm_garage.store.csv_reader import CsvFile, plain_name, read_csv

STEPS = "TotalEnvSteps"
RETURN = "Evaluation/AverageReturn"
ITERATION = "Evaluation/Iteration"
EPISODES = "Evaluation/NumEpisodes"
DETERMINISTIC_RETURN = "Deterministic/AverageReturn"
# The columns whose spelling can be restored. Any other column of numbers is read as it stands.
COUNTS = (
    *(STEPS, ITERATION, EPISODES),
    *("Solver/Converged", "Solver/Products", "Step/Accepted", "Step/Finite"),
)
REALS = tuple(
    f"{group}/{name}"
    for group, names in {
        "Critic": "Error MeanValue Trust",
        "Deterministic": "AverageReturn StdReturn SuccessRate",
        "Evaluation": "AverageReturn AverageDiscountedReturn MaxReturn MinReturn StdReturn "
        "SuccessRate TerminationRate",
        "Policy": "Entropy",
        "Solver": "Delta GradientNorm MeanWeight RitzMax RitzMin Theta",
        "Step": "Fraction KL Norm PredictedGain SurrogateGain",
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
    if not (file := _read(path)):
        return []
    names = list(file.numbers)
    if names[:2] != [STEPS, RETURN]:
        names = [STEPS, RETURN, *sorted(set(names) - {STEPS, RETURN})]
    return [{n: _as_written(n, file.numbers[n][row]) for n in names} for row in _order(file)]


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """The same rows as an array for each column. Empty if there are no rows."""
    if not (file := _read(path)):
        return {}
    order = _order(file)
    return {name: file.column(name)[order] for name in file.numbers if order}


def _read(path: Path) -> CsvFile | None:
    if not path.exists():
        twins = [twin for twin in path.parent.glob("*") if twin.name.lower() == path.name.lower()]
        return _read(twins[0]) if twins and twins[0].exists() else None
    if f"{STEPS},{RETURN}".encode().startswith(path.read_bytes().strip(b"\0\r\n ")):
        return None  # The run was stopped as it began.
    return read_csv(path, KNOWN, [(STEPS, RETURN)], COUNTS)


def _as_written(name: str, text: str) -> str:
    is_whole = float(text).is_integer() if name in COUNTS else text.lstrip("-").isdecimal()
    return str(int(Decimal(text))) if is_whole and name not in REALS else repr(float(text))


def _order(file: CsvFile) -> list[int]:
    """Undo a spreadsheet's sort, where it cannot instead be two runs pasted together."""
    steps = file.counts(STEPS)
    order = steps.argsort()
    gains = np.diff(steps)
    is_numbered = ITERATION in file.numbers and all(file.column(ITERATION)[order] == sorted(order))
    if all(gains > 0) or all(gains < 0) or (is_numbered and len(set(steps)) == len(steps)):
        return order.tolist()
    raise file.error(int((gains <= 0).argmax()) + 1, f"{STEPS} does not rise from the row above")
