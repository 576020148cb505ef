"""python -m benchmarks.publish.collect RUNS results/SET: keep finished runs' curves alone."""

import argparse
import shutil
from pathlib import Path

from shsodm_garage.errors import UserError
from shsodm_garage.grids.grid import Cell
from shsodm_garage.store.folder import CONFIG, PROGRESS, RECORD, RunFolder, find_runs
from shsodm_garage.store.outputs import csv_lines
from shsodm_garage.store.progress import DETERMINISTIC_RETURN, EPISODES, RETURN, STEPS

COLUMNS = (
    *(RETURN, DETERMINISTIC_RETURN, "Deterministic/SuccessRate", EPISODES, "Policy/Entropy"),
    *("Step/KL", "Solver/Products", "Time/Direction", "Time/Epoch", "Time/CPU"),
)


def collect(source: Path, target: Path) -> None:
    """A longer run replaces a shorter one of the same settings. Other settings raise UserError."""
    if not (runs := find_runs(source)):
        raise UserError(f"there is no run under {source}")
    for run in runs:
        config = run.read_config()
        kept = RunFolder(target / run.path.relative_to(source))
        if run.has_reached(config.steps) and not Cell(kept, config).is_finished:
            _keep(run, kept.path)
            print(kept.path)


def _keep(run: RunFolder, path: Path) -> None:
    rows = run.read_progress()
    columns = [column for column in COLUMNS if column in rows[0]]
    lines = [[row[STEPS], *(f"{float(row[key]):.5g}" for key in columns)] for row in rows]
    path.mkdir(parents=True, exist_ok=True)
    for name in (CONFIG, RECORD):
        shutil.copy(run.path / name, path)
    (path / PROGRESS).write_bytes(csv_lines([[STEPS, *columns], *lines]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    try:
        collect(**vars(parser.parse_args()))
    except UserError as error:
        parser.error(str(error))
