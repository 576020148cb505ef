"""What one of another library's files holds: a CSV curve, or a log of Stable-Baselines3's."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Measure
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
CLOCKS = ("seconds", "cpu_seconds")
HEADERS = [*(("steps", name) for name in MEASURES), ("r", "l", "t"), TENSORBOARD]
# Columns that tell unlike runs apart. A `run` may differ from seed to seed, and the others may not.
APART = re.compile("(algo|algorithm|method|model|agent|variant|task|env|environment|run)(name|id)?")
WORD = re.compile(r"(?!(true|false)$)[^\W\d]", re.IGNORECASE)


class Log(NamedTuple):
    """One kind of return from one run. The steps and the seconds are those so far."""

    path: Path
    measure: Measure
    steps: np.ndarray
    returns: np.ndarray
    seconds: np.ndarray | None = None
    cpu_seconds: np.ndarray | None = None
    seed: int | None = None
    task: str | None = None
    started: float | None = None  # A monitor's start, in seconds since 1970.
    slack: float = 0  # The steps that unfinished episodes may have kept out of a monitor.
    notes: tuple[str, ...] = ()


def read_logs(path: Path) -> list[Log]:
    """A log for each kind of return in the file, and for each value of a `seed` column."""
    if path.suffix.lower() == ".npz":
        logs = [_evaluations(path)]
    else:
        file = read_csv(path, KNOWN, HEADERS, ("steps", "l", "seed"))
        if not file.lines:
            raise UserError(f"{path} has no rows")
        is_monitor = {"r", "l", "t"} <= file.numbers.keys()
        logs = [_monitor(path, file)] if is_monitor else _curves(path, file)
    usable = [log for log in logs if np.isfinite(log.returns[log.steps > 0]).any()]
    if not logs or {log.seed for log in logs} - {log.seed for log in usable}:
        raise UserError(f"{path} has a run with no finite return after step 0")
    return usable


def _evaluations(path: Path) -> Log:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            steps, results = (arrays[key].astype(float) for key in ("timesteps", "results"))
        returns = results.reshape(len(steps), -1).mean(1)
        if steps.ndim > 1 or not (np.diff(steps) > 0).all():
            raise ValueError("its timesteps do not rise")
    except Exception as error:  # A damaged archive raises errors of many kinds.
        raise UserError(f"{path} cannot be read as SB3's evaluations.npz: {error}") from None
    return Log(path, Measure.DETERMINISTIC, steps, returns)


def _checked(path: Path, file: CsvFile, name: str, is_whole: bool = True) -> np.ndarray:
    values = np.array(file.numbers[name], float)
    for row, value in enumerate(values.tolist()):
        if not 0 <= value < np.inf or (is_whole and value % 1):
            raise UserError(f"{path}, line {file.lines[row]}: {name} cannot be {value:g}")
    return values


def _monitor(path: Path, file: CsvFile) -> Log:
    lengths, clock = _checked(path, file, "l"), _checked(path, file, "t", is_whole=False)
    returns = np.array(file.numbers["r"], float)
    if len(clock) > 2 and (np.diff(clock) < 0).all():  # Sorted with the newest first.
        lengths, clock, returns = lengths[::-1], clock[::-1], returns[::-1]
    restarts = np.flatnonzero(np.diff(clock) < 0)
    if len(restarts) > max(1, len(clock) // 4):
        raise UserError(f"{path} is not in the order of its episodes: sort it by t")
    gaps = np.diff(clock, prepend=0)
    clock = np.where(gaps < 0, clock, gaps).cumsum() if len(restarts) else clock
    # The title is JSON, but a spreadsheet splits it into cells and doubles its quotes.
    task = re.search(r"env_id\W+(\w[^\"]*)", file.title)
    started = re.search(r"t_start\W+(\d+(?:\.\d+)?)", file.title)
    note = f"its clock starts again {len(restarts)} time(s), which is read as one run resumed"
    return Log(path, Measure.TRAINING, lengths.cumsum(), returns, clock)._replace(
        task=task[1] if task and not task[1].startswith(("None", "null")) else None,
        started=float(started[1]) if started else 0,
        slack=lengths.max(),
        notes=(note,) if len(restarts) else (),
    )


def _curves(path: Path, file: CsvFile) -> list[Log]:
    columns = {name: np.array(cells, float) for name, cells in file.numbers.items()}
    measures = {name: measure for name, measure in MEASURES.items() if name in columns}
    if not measures and set(TENSORBOARD) <= columns.keys():
        measures = {"Value": Measure.UNKNOWN}
    steps, logs = _checked(path, file, "steps"), []
    seeds = _checked(path, file, "seed") if "seed" in columns else np.full(len(steps), -1)
    _refuse_mixed(path, file, len(set(seeds)))
    for seed in np.unique(seeds):
        rows = np.flatnonzero(seeds == seed)
        for name, measure in measures.items():
            # SB3 gives each kind of return rows of its own, so its empty cells are no gaps.
            is_kept = np.isfinite(columns[name][rows]) | (measure is Measure.TRAINING)
            kept = _in_order(path, file, steps, rows[is_kept])
            wall, cpu = (columns[clock][kept] if clock in columns else None for clock in CLOCKS)
            log = Log(path, measure, steps[kept], columns[name][kept], wall, cpu)
            logs.append(log._replace(seed=int(seed) if seed >= 0 else None))
    return logs


def _refuse_mixed(path: Path, file: CsvFile, seeds: int) -> None:
    """A column tells unlike runs apart if its name says so, or it repeats a few words."""
    for name, cells in (file.numbers | file.words).items():
        values, match = set(cells) - {""}, APART.fullmatch(plain_name(name))
        is_label = name in file.words and all(map(WORD.match, cells))
        allowed = seeds if match and match[1] == "run" else 1
        if len(values) > allowed and (match or (is_label and 2 * len(values) <= len(cells))):
            raise UserError(
                f"{path} has several values of {name}: give each a file of its own, "
                "or delete the column if they are one method's"
            )


def _in_order(path: Path, file: CsvFile, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A few episodes may end on one step. Many such rows cannot be one run's steps so far."""
    gains = np.diff(steps[rows])
    if (gains < 0).any() and (gains > 0).any():
        fault, row = "falls from", rows[(gains < 0).argmax() + 1]
    elif (gains == 0).sum() >= max(2, len(rows) / 3):
        fault, row = "repeats", rows[(gains == 0).argmax() + 1]
    else:
        return rows[steps[rows].argsort(kind="stable")]
    raise UserError(
        f"{path}, line {file.lines[row]}: steps {fault} the row above. It must count one run's "
        "steps so far: sum a column of episode lengths, and give each run a file of its own"
    )
