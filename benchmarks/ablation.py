"""python -m benchmarks.ablation: the `tuned` preset with one part changed at a time."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks import controls
from shsodm_garage.grids.grid import Cell, Grid
from shsodm_garage.grids.reproduce import reproduce
from shsodm_garage.report.comparisons import probe_ratio, stratified_bootstrap
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series
from shsodm_garage.report.tables import MISSING, interval_text
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.settings.resolve import resolve

TASKS = ("HalfCheetah-v4", "Walker2d-v4", "Hopper-v4")
STEPS = 400_000
VARIANTS: dict[str, dict[str, Any]] = {
    "None": {},
    "Hessian: zero": {"hessian": "zero"},
    "Metric: Euclidean": {"norm": "euclidean", "radius": 0.1},
    "Normalisation: off": {"normalise_observations": False},
    "Critic: linear": {"baseline": "linear"},
}


def cells(out: Path, seeds: list[int]) -> list[Cell]:
    grid = Grid(out, "tuned", TASKS, ["shsodm"], settings={"steps": STEPS})
    # As sweeps of one value, so that the changes name the folders.
    sweeps = [{key: [value] for key, value in changes.items()} for changes in VARIANTS.values()]
    grids = [replace(grid, seeds=[seed], sweeps=sweep) for seed in seeds for sweep in sweeps]
    return [cell for grid in grids for cell in grid.cells()]


def ablation_table(everything: list[Series]) -> Table:
    """Longer runs of the same settings count too, up to `STEPS`."""
    found = {
        name: [_find(everything, resolve(env=env, preset="tuned", **changes)) for env in TASKS]
        for name, changes in VARIANTS.items()
    }
    curves = {name: [controls.curves(series) for series in row] for name, row in found.items()}
    rows = []
    for name, row in found.items():
        returns = [controls.cell(s) for s in row]
        ratio = MISSING
        if VARIANTS[name]:
            estimate = stratified_bootstrap(probe_ratio, curves[name], curves["None"])
            ratio = interval_text(estimate, "{:.2f}".format)
        rows.append([name, *returns, ratio])
    caption = f"Final return at {STEPS:,} probes, with 95% bootstrap intervals over seeds."
    return Table(caption, ["Change", *TASKS, "Probe ratio"], rows)


def _find(everything: list[Series], wanted: BaseConfig) -> Series:
    curves = {
        curve.config.seed: curve.until(STEPS)
        for series in everything
        for curve in series.curves
        if curve.end >= STEPS
        and set(curve.config.changed_from(wanted.learning_settings())) <= {"seed"}
    }
    if not curves:
        raise ValueError(f"no run has these settings: {wanted}")
    return Series([curves[seed] for seed in sorted(curves)], "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/ablation"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    raise SystemExit(bool(reproduce(cells(**vars(parser.parse_args())))))
