"""What one of another library's files holds: a CSV curve, or a log of Stable-Baselines3's."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Axis, Curve, Measure, grouped
from shsodm_garage.store.csv_reader import CsvFile, plain_name, read_csv

ALIASES = {
    "steps": "step timesteps timestep total_timesteps time/total_timesteps total_steps env_steps "
    "environment_steps global_step TotalEnvSteps probes",
    "return": "returns reward rewards average_return mean_return mean_reward episode_return "
    "episode_reward episodic_return charts/episodic_return Evaluation/AverageReturn",
    "deterministic_return": "eval/mean_reward Deterministic/AverageReturn",
    "seconds": "time/time_elapsed",
    **dict.fromkeys(["rollout/ep_rew_mean", "cpu_seconds", "seed", "r", "l", "t"], ""),
}
KNOWN = {plain_name(a): name for name, others in ALIASES.items() for a in (name, *others.split())}
TENSORBOARD = ("steps", "Wall time", "Value")
MEASURES = {
    "return": Measure.TRAINING,
    "deterministic_return": Measure.DETERMINISTIC,
    "rollout/ep_rew_mean": Measure.TRAILING,
}
AXES: tuple[Axis, ...] = ("steps", "seconds", "cpu_seconds")
HEADERS = [*(("steps", name) for name in MEASURES), ("r", "l", "t"), TENSORBOARD]
# Columns that tell unlike runs apart. A `run` may differ from seed to seed, and the others may not.
APART = re.compile("(algo|algorithm|method|model|agent|variant|task|env|environment|run)(name|id)?")
WORD = re.compile(r"(?!(true|false)$)[^\W\d]", re.IGNORECASE)


def read_logs(path: Path, name: str) -> list[Curve]:
    """A curve for each kind of return in the file, and for each value of a `seed` column."""
    if path.suffix.lower() == ".npz":
        logs = [_evaluations(path, name)]
    elif not (file := read_csv(path, KNOWN, HEADERS, ("steps", "l", "seed"))).lines:
        raise UserError(f"{path} has no rows")
    elif {"r", "l", "t"} <= file.numbers.keys():
        logs = [_monitor(file, name)]
    else:
        logs = list(_curves(file, name))
    usable = [log for log in logs if np.isfinite(log.returns[log.steps > 0]).any()]
    if not logs or {log.seed for log in logs} - {log.seed for log in usable}:
        raise UserError(f"{path} has a run with no finite return after step 0")
    return usable


def _evaluations(path: Path, name: str) -> Curve:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            steps, results = (arrays[key].astype(float) for key in ("timesteps", "results"))
        returns = results.reshape(len(steps), -1).mean(1)
        if steps.ndim > 1 or not (np.diff(steps) > 0).all():
            raise ValueError("its timesteps do not rise")
    except Exception as error:  # A damaged archive raises errors of many kinds.
        raise UserError(f"{path} cannot be read as SB3's evaluations.npz: {error}") from None
    return Curve(name, path, Measure.DETERMINISTIC, returns, {"steps": steps})


def _monitor(file: CsvFile, name: str) -> Curve:
    lengths, clock, returns = file.counts("l"), file.column("t"), file.column("r")
    if (bad := ~(clock >= 0) | np.isinf(clock)).any():
        raise file.error(bad.argmax(), f"t cannot be {clock[bad][0]:g}")
    if len(clock) > 2 and (np.diff(clock) < 0).all():  # Sorted with the newest first.
        lengths, clock, returns = lengths[::-1], clock[::-1], returns[::-1]
    gaps = np.diff(clock, prepend=0)
    if (restarts := (gaps < 0).sum()) > max(1, len(clock) // 4):
        raise UserError(f"{file.path} is not in the order of its episodes: sort it by t")
    steps, seconds = lengths.cumsum(), np.where(gaps < 0, clock, gaps).cumsum()
    # The title is JSON, but a spreadsheet splits it into cells and doubles its quotes.
    task = re.search(r"env_id\W+(?!None|null)(\w[^\"]*)", file.title)
    started = re.search(r"t_start\W+(\d+(?:\.\d+)?)", file.title)
    note = f"its clock starts again {restarts} time(s), which is read as one run resumed"
    return replace(
        Curve(name, file.path, Measure.TRAINING, returns, {"steps": steps, "seconds": seconds}),
        task=task[1] if task else "",
        started=float(started[1]) if started else 0,
        slack=lengths.max(),
        notes=(note,) if restarts else (),
    )


def _curves(file: CsvFile, name: str) -> Iterator[Curve]:
    measures = {column: measure for column, measure in MEASURES.items() if column in file.numbers}
    measures = measures or ({"Value": Measure.UNKNOWN} if "Value" in file.numbers else {})
    steps = file.counts("steps")
    seeds = [*map(int, file.counts("seed"))] if "seed" in file.numbers else [None] * len(steps)
    axes = {axis: file.column(axis) for axis in AXES if axis in file.numbers}
    _refuse_mixed(file, len(set(seeds)))
    for column, measure in measures.items():
        returns = file.column(column)
        # SB3 gives each kind of return rows of its own, so its empty cells are no gaps.
        is_kept = np.isfinite(returns) | (measure is Measure.TRAINING)
        for seed, rows in grouped(range(len(seeds)), seeds.__getitem__).items():
            kept = _in_order(file, steps, np.array(rows)[is_kept[rows]])
            found = {axis: values[kept] for axis, values in axes.items()}
            yield Curve(name, file.path, measure, returns[kept], found, seed=seed)


def _refuse_mixed(file: CsvFile, seeds: int) -> None:
    """A column tells unlike runs apart if its name says so, or it repeats a few words."""
    for name, cells in (file.numbers | file.words).items():
        values, match = set(cells) - {""}, APART.fullmatch(plain_name(name))
        is_label = name in file.words and all(map(WORD.match, cells))
        allowed = seeds if match and match[1] == "run" else 1
        if len(values) > allowed and (match or (is_label and 2 * len(values) <= len(cells))):
            raise UserError(
                f"{file.path} has several values of {name}: give each a file of its own, "
                "or delete the column if they are one method's"
            )


def _in_order(file: CsvFile, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A few episodes may end on one step. Many such rows cannot be one run's steps so far."""
    gains = np.diff(steps[rows])
    if (gains < 0).any() and (gains > 0).any():
        fault, row = "falls from", rows[(gains < 0).argmax() + 1]
    elif (gains == 0).sum() >= max(2, len(rows) / 3):
        fault, row = "repeats", rows[(gains == 0).argmax() + 1]
    else:
        return rows[steps[rows].argsort(kind="stable")]
    advice = "sum a column of episode lengths, and give each run a file of its own"
    raise file.error(row, f"steps {fault} the row above. It must be the steps so far: {advice}")
