"""NIST's nonlinear regressions, read from a folder of its StRD files."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, cos, exp, pi, sin

from benchmarks.optimiser.classic import Problem
from benchmarks.optimiser.solvers import run
from benchmarks.optimiser.tuning import chosen
from benchmarks.record import save_table
from shsodm_garage.report.formats import Table

SECONDS = 3.0
Coefficients = tuple[Tensor, ...]


def rational(b: Coefficients, x: Tensor) -> Tensor | float:
    degree = len(b) // 2
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def enso(b: Coefficients, x: Tensor) -> Tensor:
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


def gauss(b: Coefficients, x: Tensor) -> Tensor:
    peaks = sum(b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


# By the start of the file's name.
MODELS: dict[str, Callable] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - (b[2] / (x - b[3])).atan() / pi,
    "Thurber": rational,
}


def read(path: Path) -> list[tuple[Problem, float]]:
    """The problem from each of its two starts, with the certified sum of squares."""
    text = path.read_text(encoding="ascii")
    model = next((m for name, m in MODELS.items() if path.stem.startswith(name)), None)
    certified = re.search(r"Residual Sum of Squares:\s+(\S+)", text)
    if not model or not certified:
        raise ValueError(f"{path} is not one of NIST's nonlinear regressions")
    starts = np.array(re.findall(r"b\d+ =\s+(\S+)\s+(\S+)", text), float).T
    y, *inputs = torch.tensor(np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T)
    y = y.log() if path.stem == "Nelson" else y

    def loss(b: Tensor) -> Tensor:
        return (model(b.unbind(), *inputs) - y).square().sum()

    return [
        (Problem(f"{path.stem} from start {k}", loss, torch.tensor(start)), float(certified[1]))
        for k, start in enumerate(starts, 1)
    ]


def problems(folder: Path) -> list[tuple[Problem, float]]:
    found = [case for path in sorted(folder.glob("*.dat")) for case in read(path)]
    if not found:
        raise ValueError(f"{folder} holds no .dat files")
    return found


def main(cases: list[tuple[Problem, float]]) -> None:
    rows = []
    for name in ("HSODM in SciPy", "trust-krylov", "L-BFGS-B"):
        options = chosen("classic", name)
        ends = {p.name: run(name, p, SECONDS, **options).best / best for p, best in cases}
        missed = [case for case, ratio in ends.items() if not abs(ratio - 1) <= 1e-4]
        named = ", ".join(f"{case} ({ends[case]:.4g})" for case in missed if len(missed) < 5)
        rows.append([name, f"{len(cases) - len(missed)} of {len(cases)}", named or "–"])
    caption = f"Runs that reach the certified sum of squares to 4 digits, within {SECONDS:g} s."
    header = ["Solver", "Reached", "Misses, if few (the sum over the certified one)"]
    save_table("optimiser-nist", Table(caption, header, rows))
