"""Other libraries' logs, put together into runs and then into epochs like ours."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Curve, Measure, grouped

# A log seldom ends on its budget: it stops at the last whole episode, or the first batch beyond.
BUDGET_TOLERANCE = 0.02
# One episode's return is far noisier than an epoch's mean, which would inflate the curve's maximum.
MAX_EPOCHS = 200
SEED = re.compile(r"seed[\W_]?(\d+)", re.IGNORECASE)
SB3_FILES = ("progress.csv", "evaluations.npz")  # Beside its monitors.


def one_log_a_run(logs: Iterable[Curve], wanted: Measure) -> Iterator[Curve]:
    """Of the logs in one folder. Stable-Baselines3 writes up to three kinds of file for one run."""

    def run(log: Curve) -> object:
        is_sb3 = log.started is not None or log.path.name.lower() in SB3_FILES
        return "" if is_sb3 and not SEED.search(log.path.name) else log.path, log.seed

    order = [wanted, *Measure]
    for found in grouped(logs, run).values():
        monitors = [log for log in found if log.started is not None]
        best = min(monitors + found, key=lambda log: order.index(log.measure))
        if best.started is None:
            yield replace(best, task=monitors[0].task) if monitors else best
        else:
            yield from map(_joined, _at_the_same_time(monitors))


def _clock(monitor: Curve) -> np.ndarray:
    return monitor.axes["seconds"] + (monitor.started or 0)


def _at_the_same_time(monitors: list[Curve]) -> list[list[Curve]]:
    runs: list[list[Curve]] = []
    for log in sorted(monitors, key=lambda log: log.started or 0):
        if not runs or (log.started or 0) > min(_clock(other)[-1] for other in runs[-1]):
            runs.append([])
        runs[-1].append(log)
    return runs


def _joined(copies: list[Curve]) -> Curve:
    """The monitors of one run's environment copies, as one."""
    if len({(re.sub(r"\d+", "", log.path.name), log.task) for log in copies}) > 1:
        raise UserError(
            f"{', '.join(log.path.name for log in copies)} were written at the same time, and "
            "may or may not be one run. Number one run's files alike, as 0.monitor.csv and "
            "1.monitor.csv, and give any other a folder of its own"
        )
    episodes = np.hstack([[_clock(c), np.diff(c.steps, prepend=0), c.returns] for c in copies])
    first, (clock, lengths, returns) = copies[0], episodes[:, episodes[0].argsort(kind="stable")]
    note = f"joined with {len(copies) - 1} other monitor file(s) of the same time, as one run"
    return replace(
        first,
        returns=returns,
        axes={"steps": lengths.cumsum(), "seconds": clock - (first.started or 0)},
        slack=sum(log.slack for log in copies),
        notes=(*first.notes, note) if len(copies) > 1 else first.notes,
    )


def with_budgets(runs: Iterable[Curve]) -> Iterator[Curve]:
    """The runs in epochs. Those that end near the longest share the roundest number that fits."""
    longest_first = sorted(runs, key=lambda run: -run.steps[-1])
    for left in grouped(longest_first, lambda c: (c.group, c.task, c.method, c.measure)).values():
        while left:
            end = left[0].steps[-1]
            seeds = [run for run in left if _ends_near(run, end)]
            left = [run for run in left if not _ends_near(run, end)]
            rounded = [float(f"{end:.{digits}g}") for digits in (1, 2)]
            fitting = (x for x in rounded if all(_ends_near(run, x) for run in seeds))
            budget = int(next(fitting, seeds[-1].steps[-1]))
            yield from (_in_epochs(run, budget) for run in seeds)


def _ends_near(log: Curve, steps: float) -> bool:
    slack = min(log.slack, 0.1 * steps)  # In a log of few episodes, one more is a real difference.
    return abs(log.steps[-1] - steps) <= max(BUDGET_TOLERANCE * steps, slack)


def _in_epochs(log: Curve, budget: int) -> Curve:
    """With one epoch for each count of steps above 0, and at most `MAX_EPOCHS`."""
    rows, notes = np.flatnonzero(np.isfinite(log.returns) & (log.steps > 0)), log.notes
    if gaps := (~np.isfinite(log.returns)).sum():
        notes += (f"{gaps} of {len(log.returns)} rows have no finite return",)
    epochs = log.steps[rows]
    if len(np.unique(epochs)) > MAX_EPOCHS:
        epochs = np.ceil(MAX_EPOCHS * epochs / epochs[-1])
    _, starts, sizes = np.unique(epochs, return_index=True, return_counts=True)
    returns = np.add.reduceat(log.returns[rows], starts) / sizes
    ends = {axis: values[rows[starts + sizes - 1]] for axis, values in log.axes.items()}
    axes = {axis: x for axis, x in ends.items() if x.any() and (np.diff(x, prepend=0) >= 0).all()}
    if len(axes) < len(ends):
        notes += ("its seconds are not the time so far at each row, and are not used",)
    axes["steps"][-1] = max(axes["steps"][-1], budget)
    numbered = SEED.findall("/".join(log.path.absolute().parts[-2:]))
    seed = int(numbered[-1]) if numbered and log.seed is None else log.seed
    return replace(log, returns=returns, axes=axes, seed=seed, budget=budget, notes=notes)
