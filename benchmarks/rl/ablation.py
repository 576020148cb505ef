"""python -m benchmarks.rl.ablation: the `tuned` preset with one part changed at a time."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from shsodm_garage.grids.grid import Cell, Grid
from shsodm_garage.grids.reproduce import reproduce

TASKS = ("HalfCheetah-v4", "Walker2d-v4", "Hopper-v4")
STEPS = 400_000
VARIANTS: dict[str, dict[str, Any]] = {
    "None": {},
    "Hessian: zero": {"hessian": "zero"},
    "Metric: Euclidean": {"norm": "euclidean", "radius": 0.1},
    "Normalisation: off": {"normalise_observations": False},
    "Baseline: linear": {"baseline": "linear"},
}


def cells(out: Path, seeds: list[int]) -> list[Cell]:
    grid = Grid(out, "tuned", TASKS, ["shsodm"], settings={"steps": STEPS})
    # As sweeps of one value, so that the changes name the folders.
    sweeps = [{key: [value] for key, value in changes.items()} for changes in VARIANTS.values()]
    grids = [replace(grid, seeds=[seed], sweeps=sweep) for seed in seeds for sweep in sweeps]
    return [cell for grid in grids for cell in grid.cells()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/ablation"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    raise SystemExit(bool(reproduce(cells(**vars(parser.parse_args())))))
