"""What one of another library's files holds: a CSV curve, or a log of Stable-Baselines3's."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import (
    DETERMINISTIC,
    TRAILING,
    TRAINING,
    UNKNOWN,
    Axis,
    Curve,
    grouped,
)
from shsodm_garage.store.csv_reader import CsvFile, find_header, plain_name, read_csv
from shsodm_garage.store.progress import RETURN

EVALUATIONS = "evaluations.npz"
SAC_RETURN = "Average/TrainAverageReturn"  # garage's.
ALIASES = {
    "steps": "step timesteps timestep total_timesteps time/total_timesteps total_steps env_steps "
    "environment_steps global_step TotalEnvSteps probes",
    "return": "returns reward rewards average_return mean_return mean_reward episode_return "
    "episode_reward episodic_return charts/episodic_return",
    "deterministic_return": "eval/mean_reward Deterministic/AverageReturn",
    "seconds": "time/time_elapsed",
    **dict.fromkeys([RETURN, SAC_RETURN, "rollout/ep_rew_mean", "cpu_seconds", "seed", *"rlt"], ""),
}
KNOWN = {plain_name(a): name for name, others in ALIASES.items() for a in (name, *others.split())}
TENSORBOARD = ("steps", "Wall time", "Value")
MEASURES = {
    "return": TRAINING,
    "deterministic_return": DETERMINISTIC,
    "rollout/ep_rew_mean": TRAILING,
    SAC_RETURN: TRAINING,
    RETURN: TRAINING,
}
AXES: tuple[Axis, ...] = ("steps", "seconds", "cpu_seconds")
HEADERS = [*(("steps", name) for name in MEASURES), ("r", "l", "t"), TENSORBOARD]
# Columns that tell unlike runs apart. A `run` may differ from seed to seed, and the others may not.
APART = re.compile("(algo|algorithm|method|model|agent|variant|task|env|environment|run)(name|id)?")
WORD = re.compile(r"(?!(true|false)$)[^\W\d]", re.IGNORECASE)


def is_log(path: Path) -> bool:
    """Whether Stable-Baselines3 or garage names a log so, or it has a curve's header."""
    try:
        is_named = path.name.lower().endswith(("monitor.csv", "progress.csv", EVALUATIONS))
        return is_named or bool(find_header(path, KNOWN, HEADERS))
    except (UserError, OSError):
        return False


def read_logs(path: Path, name: str) -> list[Curve]:
    """A curve for each kind of return in the file, and for each value of a `seed` column."""
    if path.suffix.lower() == ".npz":
        steps, episodes = _evaluations(path)
        logs = [Curve(name, path, DETERMINISTIC, episodes.mean(1), {"steps": steps})]
    elif not (file := read_csv(path, KNOWN, HEADERS, ("steps", "l", "seed"))).lines:
        raise UserError(f"{path} has no rows")
    elif not set("rlt") <= file.numbers.keys():
        logs = list(_curves(file, name))
    elif _is_evaluation_monitor(file):
        return read_logs(path.with_name(EVALUATIONS), name)
    else:
        logs = [_monitor(file, name)]
    usable = [log for log in logs if np.isfinite(log.values[log.steps > 0]).any()]
    if not logs or {log.seed for log in logs} - {log.seed for log in usable}:
        raise UserError(f"{path} has a run with no finite return after step 0")
    return usable


def _evaluations(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The steps at each evaluation, and its episodes' returns."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            steps, results = (arrays[key].astype(float) for key in ("timesteps", "results"))
        if steps.ndim > 1 or not (np.diff(steps) > 0).all():
            raise ValueError("its timesteps do not rise")
        return steps, results.reshape(len(steps), -1)
    except Exception as error:  # A damaged archive raises errors of many kinds.
        raise UserError(f"{path} cannot be read as SB3's {EVALUATIONS}: {error}") from None


def _is_evaluation_monitor(file: CsvFile) -> bool:
    """Whether its episodes are those of the evaluations beside it."""
    twin = file.path.with_name(EVALUATIONS)
    scored = np.sort(_evaluations(twin)[1], None) if twin.exists() else np.empty(0)
    return len(scored) == len(file.lines) and np.allclose(scored, np.sort(file.column("r")))


def _monitor(file: CsvFile, name: str) -> Curve:
    clock = file.column("t")
    if (bad := ~(clock >= 0) | np.isinf(clock)).any():
        raise file.error(bad.argmax(), f"t cannot be {clock[bad][0]:g}")
    order = -1 if len(clock) > 2 and (np.diff(clock) < 0).all() else 1  # Sorted newest first.
    returns, lengths, clock = np.array([file.column("r"), file.counts("l"), clock])[:, ::order]
    gaps = np.diff(clock, prepend=0)
    if (restarts := (gaps < 0).sum()) > max(1, len(clock) // 4):
        raise UserError(f"{file.path} is not in the order of its episodes: sort it by t")
    # The title is JSON, but a spreadsheet splits it into cells and doubles its quotes.
    task = re.search(r"env_id\W+(?!None|null)(\w[^\"]*)", file.title)
    started = re.search(r"t_start\W+(\d+(?:\.\d+)?)", file.title)
    note = f"its clock starts again {restarts} time(s), which is read as one run resumed"
    return Curve(
        name,
        file.path,
        TRAINING,
        returns,
        {"steps": lengths.cumsum(), "seconds": np.where(gaps < 0, clock, gaps).cumsum()},
        task=task[1] if task else "",
        started=float(started[1]) if started else 0,
        notes=(note,) if restarts else (),
    )


def _measures(file: CsvFile) -> dict[str, str]:
    """The kind of return in each column that has one."""
    # garage's off-policy methods log episodes of their own under `Evaluation`. SAC's are
    # deterministic, and those of DDPG, TD3 and DQN may or may not be.
    kinds = dict(MEASURES)
    if SAC_RETURN in file.numbers:
        kinds[RETURN] = DETERMINISTIC
    elif any(plain_name(column).startswith("qf") for column in file.numbers):
        kinds[RETURN] = UNKNOWN
    found = {column: kinds[column] for column in kinds if column in file.numbers}
    if len(set(found.values())) < len(found):
        raise UserError(f"{file.path} has two different columns for return: delete one")
    return found or ({"Value": UNKNOWN} if "Value" in file.numbers else {})


def _curves(file: CsvFile, name: str) -> Iterator[Curve]:
    steps = file.counts("steps")
    seeds = [*map(int, file.counts("seed"))] if "seed" in file.numbers else [None] * len(steps)
    _refuse_mixed(file, len(set(seeds)))
    for column, measure in _measures(file).items():
        returns = file.column(column)
        # SB3 gives each kind of return rows of its own, so its empty cells are no gaps.
        is_kept = np.isfinite(returns) | (measure == TRAINING)
        for seed, rows in grouped(range(len(seeds)), seeds.__getitem__).items():
            kept = _in_order(file, steps, np.array(rows)[is_kept[rows]])
            axes = {axis: file.column(axis)[kept] for axis in AXES if axis in file.numbers}
            yield Curve(name, file.path, measure, returns[kept], axes, seed=seed)


def _refuse_mixed(file: CsvFile, seeds: int) -> None:
    """A column tells unlike runs apart if its name says so, or it repeats a few words."""
    for name, cells in (file.numbers | file.words).items():
        values = set(cells) - {""}
        match = APART.fullmatch(plain_name(name))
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
    is_mixed = (gains < 0).any() and (gains > 0).any()
    if not is_mixed and (gains == 0).sum() < max(2, len(rows) / 3):
        return rows[steps[rows].argsort(kind="stable")]
    raise file.error(
        rows[(gains < 0 if is_mixed else gains == 0).argmax() + 1],
        f"steps {'falls from' if is_mixed else 'repeats'} the row above. It must be the steps so "
        "far: sum a column of episode lengths, and give each run a file of its own",
    )
