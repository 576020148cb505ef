"""python -m benchmarks.publish.searches RUNS FILE.csv: add finished runs to a search's outcomes."""

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.publish.paper import poor_gaits
from shsodm_garage.errors import UserError
from shsodm_garage.report.committed import fingerprint
from shsodm_garage.report.data.curve import Curve, grouped
from shsodm_garage.report.data.sources import read_curves
from shsodm_garage.report.formats import Table
from shsodm_garage.report.labels import assignments, departures, steps_text
from shsodm_garage.report.pooling import until
from shsodm_garage.report.series import Series
from shsodm_garage.report.statistics import bootstrap, interquartile_mean, mean
from shsodm_garage.report.tables import interval_text, number_text
from shsodm_garage.store.folder import RunFolder, write_atomically
from shsodm_garage.store.outputs import csv_lines


class Outcome(NamedTuple):
    """A row of a search's file, as text."""

    task: str
    method: str
    departures: str  # From the preset, as it was when the row was written.
    seed: str
    steps: str
    max_average_return: str
    final_return: str
    commit: str
    settings: str  # Their fingerprint, which keeps runs apart even if the preset has changed.

    def is_of_run(self, other: "Outcome") -> bool:
        """Whether the two are one run, added twice or run again."""
        place = [(x.task, x.method, x.seed, x.steps) for x in (self, other)]
        returns = [(x.max_average_return, x.final_return) for x in (self, other)]
        return place[0] == place[1] and (
            self.settings == other.settings or returns[0] == returns[1]
        )


def outcome(curve: Curve) -> Outcome:
    """A bare curve has its departures in its folder's name, as in TRPO+horizon-500."""
    method, *changes = curve.method.split("+")
    commits = []
    if curve.is_ours:
        changes = assignments(curve, departures(curve)) + list(curve.edits)
        commits = [start.get("commit") for start in RunFolder(curve.path).read_record()["starts"]]
    alone = Series([curve])
    return Outcome(
        curve.task,
        method if ":" in method else method.upper(),
        ", ".join(changes),
        alone.seeds,
        str(curve.end),
        f"{alone.max_returns()[0]:.6g}",
        f"{alone.final_returns()[0]:.6g}",
        " ".join(dict.fromkeys(commit[:10] for commit in commits if commit)),
        fingerprint(curve) if curve.is_ours else curve.method,
    )


def read_outcomes(file: Path) -> list[Outcome]:
    with file.open(encoding="utf-8", newline="") as lines:
        header, *rows = csv.reader(lines)
    if any(len(row) != len(header) for row in rows) or tuple(header) != Outcome._fields:
        raise UserError(f"{file} must have the columns {', '.join(Outcome._fields)}")
    return [Outcome(*row) for row in rows]


def add_runs(source: Path, file: Path, steps: float | None = None) -> list[str]:
    """Add the outcomes at the runs' ends, or at `steps`. Returns a note on each run left out."""
    curves, notes = read_curves([source])
    notes += [f"Left out {curve.name}: unfinished" for curve in curves if not curve.is_finished]
    curves = [curve for curve in curves if curve.is_finished]
    if not (curves := until(curves, int(steps), notes) if steps else curves):
        raise UserError("\n".join([f"there is no finished run under {source}", *notes]))
    rows = read_outcomes(file) if file.exists() else []
    for new in map(outcome, curves):
        rows = [*(old for old in rows if not old.is_of_run(new)), new]
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, csv_lines([Outcome._fields, *sorted(rows)]))
    return notes


def search_table(file: Path) -> Table:
    """A row for each setting, with a task's longest runs first."""
    outcomes = sorted(read_outcomes(file), key=lambda x: (x.task, -int(x.steps), *x[1:3]))
    rows = []
    for (task, steps, _), runs in grouped(
        outcomes, lambda x: (x.task, x.steps, x.settings)
    ).items():
        finals = np.array([run.final_return for run in runs], float)
        highest = np.array([run.max_average_return for run in runs], float)
        rows.append(
            [
                task,
                f"{runs[0].method}, {runs[0].departures or 'the preset'}",
                len(runs),
                steps_text(int(steps)),
                number_text(highest.mean()),
                interval_text(bootstrap(mean, finals)),
                number_text(float(interquartile_mean(finals))),
                poor_gaits(task, int(steps), finals),
            ]
        )
    caption = "Training returns: means over seeds, with a 95% bootstrap interval."
    header = [
        "Task",
        "Method",
        "n",
        "Steps",
        "A run's max",
        "Final return",
        "Its IQM",
        "Poor gaits",
    ]
    return Table(caption, header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--steps", type=float, help="take the outcomes here, and not at the end")
    try:
        print(*add_runs(**vars(parser.parse_args())), sep="\n")
    except (UserError, OSError) as error:
        parser.error(str(error))
