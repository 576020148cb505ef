"""CUTEst's unconstrained problems, from the S2MPJ collection that optiprofiler ships.

S2MPJ's own evaluation takes up to a second, which would hide any solver's overhead. So each
objective is traced once by CasADi, and checked against S2MPJ's value and gradient.
"""

import csv
import importlib
import importlib.util
import sys
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import casadi
import numpy as np

from benchmarks.record import ROOT

LARGEST = 130  # Variables.
LONGEST = 50_000  # Operations in the objective.
CACHE = ROOT / "build" / "cutest"
# Faults were known on these before the samples were drawn, so their families are for tuning.
KNOWN = ("SBRY", "SSBR", "BRYB", "SCUR", "CURL", "SPIN", "SNAI")
SLOW = ("DIAMON", "DMN", "FBRAIN")  # Fits to thousands of points, which take long to set up.


class Problem(NamedTuple):
    name: str
    start: np.ndarray
    fun: Callable[[np.ndarray], float]
    jac: Callable[[np.ndarray], np.ndarray]
    hessp: Callable[[np.ndarray, np.ndarray], np.ndarray]


def is_held_out(name: str) -> bool:
    """By a checksum of the name's start, so that a family falls on one side."""
    return name[:4] not in KNOWN and zlib.crc32(name[:4].encode()) % 2 == 1


def folder() -> Path:
    package = importlib.util.find_spec("optiprofiler")
    if not package or not package.origin:
        raise ModuleNotFoundError("the CUTEst benchmark needs the optiprofiler package")
    return Path(package.origin).parent / "problem_libs" / "s2mpj"


def catalogue() -> dict[str, list[int]]:
    """Each unconstrained problem's arguments for its largest size within LARGEST."""
    found = {}
    with (folder() / "probinfo_python.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] == "u"]
    for row in rows:
        sizes: dict[int, list[int]] = {int(row["dim"]): []}
        if row["argins"].replace(" ", "").isdigit():
            pairs = zip(row["dims"].split(), row["argins"].split(), strict=False)
            sizes |= {int(size): [int(argument)] for size, argument in pairs}
        within = [size for size in sizes if size <= LARGEST]
        if within and not row["problem_name"].startswith(SLOW):
            found[row["problem_name"]] = sizes[max(within)]
    return found


def trace(name: str, arguments: list[int]) -> list[casadi.Function]:
    """The start, f, g and H·v. Empty if f is too long, branches on x, or disagrees with S2MPJ."""
    with mock.patch("sys.path", [str(folder() / "src"), *sys.path]):
        module = importlib.import_module(f"python_problems.{name}")
    native = getattr(module, name)(*arguments)
    start = native.x0.ravel()
    if len(start) * len(getattr(native, "objgrps", ())) > LONGEST:
        return []
    near = start * (1 + 1e-3 * np.cos(np.arange(len(start)))) + 1e-6
    value, gradient = native.fgx(near)
    x = casadi.SX.sym("x", len(start))
    v = casadi.SX.sym("v", len(start))
    if hasattr(native, "H"):
        native.H = native.H.toarray()

    def scalar(item: object) -> object:
        return item.flat[0] if isinstance(item, np.ndarray) else item

    with (
        mock.patch("numpy.zeros", partial(np.zeros, dtype=object)),
        mock.patch("s2mpjlib.to_scalar", scalar),
        mock.patch.object(module, "to_scalar", scalar),
    ):
        try:
            f = casadi.SX(native.fx(np.fromiter(casadi.vertsplit(x), object)))
        except (RuntimeError, TypeError):
            return []
    g = casadi.gradient(f, x)
    fun = casadi.Function("f", [x], [f])
    jac = casadi.Function("g", [x], [casadi.densify(g)])
    error = np.linalg.norm(np.array(jac(near)) - gradient) / np.linalg.norm(gradient)
    if fun.n_instructions() > LONGEST or not (np.isclose(float(fun(near)), value) and error < 1e-6):
        return []
    hessp = casadi.Function("hessp", [x, v], [casadi.densify(casadi.jtimes(g, x, v))])
    return [casadi.Function("start", [], [casadi.SX(start)]), fun, jac, hessp]


def on_arrays(function: Any) -> Callable[..., np.ndarray]:
    """Through CasADi's buffers, since its ordinary call costs more than most of these functions."""
    buffer, evaluate = function.buffer()
    inputs = [np.empty(function.nnz_in(k)) for k in range(function.n_in())]
    output = np.empty(function.nnz_out(0))
    for k, array in enumerate(inputs):
        buffer.set_arg(k, array.data)
    buffer.set_res(0, output.data)

    def call(*arrays: np.ndarray, alive: object = buffer) -> np.ndarray:
        for target, array in zip(inputs, arrays, strict=True):
            target[:] = array
        evaluate()
        return output.copy()

    return call


def load(name: str, arguments: list[int]) -> Problem | None:
    path = CACHE / f"{name}.txt"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(f.serialize() for f in trace(name, arguments)), "ascii")
    functions = [casadi.Function.deserialize(line) for line in path.read_text("ascii").split()]
    if not functions:
        return None
    start, fun, jac, hessp = map(on_arrays, functions)
    return Problem(name, start(), lambda x: float(fun(x)[0]), jac, hessp)


def problems(held_out: bool) -> list[Problem]:
    chosen = [pair for pair in catalogue().items() if is_held_out(pair[0]) == held_out]
    return [problem for pair in chosen if (problem := load(*pair))]
