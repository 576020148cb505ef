"""python -m benchmarks.collect RUNS results/SET: keep finished runs' curves, without snapshots."""

import argparse
import shutil
from pathlib import Path

from shsodm_garage.experiments.folder import CONFIG, PROGRESS, RECORD, RETURN, STEPS, find_runs
from shsodm_garage.experiments.outputs import csv_lines

COLUMNS = (RETURN, "Policy/Entropy", "Step/KL", "Solver/Products", "Time/Direction")


def collect(source: Path, target: Path) -> None:
    for run in find_runs(source):
        kept = target / run.path.relative_to(source)
        if kept.exists() or not run.has_reached(run.read_config().steps):
            continue
        rows = run.read_progress()
        columns = [column for column in COLUMNS if column in rows[0]]
        lines = [[row[STEPS], *(f"{float(row[key]):.5g}" for key in columns)] for row in rows]
        kept.mkdir(parents=True)
        (kept / PROGRESS).write_bytes(csv_lines([[STEPS, *columns], *lines]))
        for name in (RECORD, CONFIG):
            shutil.copy(run.path / name, kept)
        print(kept)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    collect(**vars(parser.parse_args()))
