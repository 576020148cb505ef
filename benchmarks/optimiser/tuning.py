"""Each rival's best ordinary setting, chosen on the tuning problems as HSODM's defaults were."""

import json
from collections.abc import Callable

import numpy as np
import torch

from benchmarks.optimiser import classic, networks
from benchmarks.optimiser.solvers import run
from benchmarks.record import load_table, save_table
from shsodm_garage.report.formats import Table

GTOL = 1e-5
CANDIDATES: dict[str, dict[str, tuple[str, list[float]]]] = {
    "classic": {
        "trust-krylov": ("inexact", [True, False]),
        "L-BFGS-B": ("maxcor", [10, 30]),
        "torch LBFGS": ("history_size", [10, 100]),
        "Adam": ("lr", [1.0, 0.1, 0.01]),
    },
    "networks": {
        "L-BFGS-B": ("maxcor", [10, 50]),
        "torch LBFGS": ("history_size", [10, 30, 100]),
        "Adam": ("lr", [0.03, 0.01, 0.003]),
    },
}


def classic_cost(name: str, options: dict[str, float]) -> float:
    """Mean CPU seconds, with a limit of 1 s and a failure counted as 2."""
    meters = [run(name, problem, 1.0, GTOL, **options) for problem in classic.TUNING]
    return float(np.mean([meter.solved[1] if meter.solved else 2.0 for meter in meters]))


def network_cost(name: str, options: dict[str, float]) -> float:
    """The geometric mean of the loss after 1.5 s."""
    problems = [make(seed, torch.float32) for make in networks.TUNING for seed in (100, 101)]
    return float(np.exp(np.log([run(name, p, 1.5, **options).best for p in problems]).mean()))


COSTS: dict[str, Callable[..., float]] = {"classic": classic_cost, "networks": network_cost}


def chosen(family: str, name: str) -> dict[str, float]:
    rows = load_table("optimiser-tuning").rows
    return {row[2]: json.loads(row[4]) for row in rows if list(row[:2]) == [family, name]}


def main() -> None:
    rows = []
    for family, rivals in CANDIDATES.items():
        for name, (option, values) in rivals.items():
            costs = {json.dumps(value): COSTS[family](name, {option: value}) for value in values}
            tried = ", ".join(f"{value} ({cost:.2g})" for value, cost in costs.items())
            rows.append([family, name, option, tried, min(costs, key=costs.__getitem__)])
    caption = (
        "The cost is mean CPU seconds (limit 1, a failure counts 2) for the classic problems, and "
        "the geometric mean of the loss at 1.5 s, on seeds 100 and 101, for the networks."
    )
    header = ["Problems", "Rival", "Option", "Tried (cost)", "Chosen"]
    save_table("optimiser-tuning", Table(caption, header, rows))
