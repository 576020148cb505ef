"""Other libraries' logs, put together into runs and then into curves."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Curve, Measure
from shsodm_garage.report.data.logs import Log

# A log seldom ends on its budget: it stops at the last whole episode, or the first batch beyond.
BUDGET_TOLERANCE = 0.02
# One episode's return is far noisier than an epoch's mean, which would inflate the curve's maximum.
MAX_EPOCHS = 200
SEED = re.compile(r"seed[\W_]?(\d+)", re.IGNORECASE)
SB3_FILE = re.compile(r"progress\.csv|evaluations\.npz", re.IGNORECASE)  # Beside its monitors.


class Origin(NamedTuple):
    """What a run is a seed of."""

    task: str
    method: str
    group: str = "outside"


def one_log_a_run(logs: Sequence[Log], wanted: Measure) -> list[Log]:
    """Of the logs in one folder. Stable-Baselines3 writes up to three kinds of file for one run."""
    monitors = [log for log in logs if log.started is not None and not SEED.search(log.path.name)]
    by_run: dict[tuple[Path, int | None], list[Log]] = defaultdict(list)
    for log in logs:
        if not any(log is monitor for monitor in monitors):
            is_shared = SB3_FILE.fullmatch(log.path.name) and log.seed is None
            by_run[log.path.parent if is_shared else log.path, log.seed].append(log)
    if monitors:
        by_run[monitors[0].path.parent, None][:0] = _joined(monitors)
    runs = []
    for found in by_run.values():
        best = min(found, key=lambda log: log.measure.rank(wanted))
        same = [log for log in found if log.started is not None]
        task = same[0].task if same else None
        runs += same if best.started is not None else [best._replace(task=task)]
    return runs


def _joined(monitors: list[Log]) -> Iterator[Log]:
    """Monitors that were written at the same time are the environment copies of one run."""
    runs: list[list[tuple[Log, np.ndarray]]] = []
    for log in sorted(monitors, key=lambda log: log.started or 0):
        if not runs or (log.started or 0) > min(clock[-1] for _, clock in runs[-1]):
            runs.append([])
        runs[-1].append((log, np.array(log.seconds) + (log.started or 0)))
    for run in runs:
        copies, first = [log for log, _ in run], run[0][0]
        if len({(re.sub(r"\d+", "", log.path.name), log.task) for log in copies}) > 1:
            raise UserError(
                f"{', '.join(log.path.name for log in copies)} were written at the same time, and "
                "may or may not be one run. Number one run's files alike, as 0.monitor.csv and "
                "1.monitor.csv, and give any other a folder of its own"
            )
        clock = np.concatenate([clock for _, clock in run])
        order = clock.argsort(kind="stable")
        note = f"joined with {len(run) - 1} other monitor file(s) of the same time, as one run"
        yield first._replace(
            steps=np.concatenate([np.diff(log.steps, prepend=0) for log in copies])[order].cumsum(),
            returns=np.concatenate([log.returns for log in copies])[order],
            seconds=clock[order] - (first.started or 0),
            slack=sum(log.slack for log in copies),
            notes=(*first.notes, note) if len(run) > 1 else first.notes,
        )


def as_curves(runs: Iterable[tuple[Origin, str, Log]], wanted: Measure) -> Iterator[Curve]:
    """From each run's origin, name and log. Seeds share a budget if they end near each other."""
    budgets: dict[tuple[Origin, Measure], list[list[tuple[str, Log]]]] = defaultdict(list)
    for origin, name, log in sorted(runs, key=lambda run: -run[2].steps[-1]):
        found = budgets[origin, log.measure]
        if not (found and _ends_near(log, found[-1][0][1].steps[-1])):
            found.append([])
        found[-1].append((name, log))
    for (origin, _), found in budgets.items():
        for seeds in found:
            budget = _budget([log for _, log in seeds])
            yield from (_curve(log, name, origin, budget, wanted) for name, log in seeds)


def _ends_near(log: Log, steps: float) -> bool:
    slack = min(log.slack, 0.1 * steps)  # In a log of few episodes, one more is a real difference.
    return abs(log.steps[-1] - steps) <= max(BUDGET_TOLERANCE * steps, slack)


def _budget(logs: list[Log]) -> int:
    """The roundest number that they all end near. The logs come longest first."""
    rounded = [float(f"{logs[0].steps[-1]:.{digits}g}") for digits in (1, 2)]
    fitting = [steps for steps in rounded if all(_ends_near(log, steps) for log in logs)]
    return int(fitting[0] if fitting else logs[-1].steps[-1])


def _curve(log: Log, name: str, origin: Origin, budget: int, wanted: Measure) -> Curve:
    """With one epoch for each count of steps above 0, and at most `MAX_EPOCHS`."""
    rows, notes = np.flatnonzero(np.isfinite(log.returns) & (log.steps > 0)), list(log.notes)
    if gaps := (~np.isfinite(log.returns)).sum():
        notes.append(f"{gaps} of {len(log.returns)} rows have no finite return")
    epochs = log.steps[rows]
    if len(np.unique(epochs)) > MAX_EPOCHS:
        epochs = np.ceil(MAX_EPOCHS * epochs / epochs[-1])
    _, starts, sizes = np.unique(epochs, return_index=True, return_counts=True)
    lasts = rows[starts + sizes - 1]

    def clock(seconds: np.ndarray | None) -> np.ndarray | None:
        if seconds is not None and not (np.diff(seconds[lasts], prepend=0) >= 0).all():
            notes.append("its seconds are not the time so far at each row, and are not used")
            return None
        return seconds[lasts] if seconds is not None and seconds.any() else None

    steps, numbered = log.steps[lasts], SEED.findall("/".join(log.path.absolute().parts[-2:]))
    steps[-1] = max(steps[-1], budget)
    return Curve(
        *(name, log.path, origin.task, origin.method, origin.group),
        seed=int(numbered[-1]) if numbered and log.seed is None else log.seed,
        budget=budget,
        steps=steps,
        returns=np.add.reduceat(log.returns[rows], starts) / sizes,
        measure=log.measure,
        is_substitute=log.measure is not wanted,
        seconds=clock(log.seconds),
        cpu_seconds=clock(log.cpu_seconds),
        notes=tuple(notes),
    )
