"""Other libraries' curves: a CSV of steps and returns, or Stable-Baselines3's monitor files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.store.sheet import plain_name, read_sheet

ALIASES = {
    "steps": "steps step timesteps timestep total_timesteps time/total_timesteps total_steps "
    "env_steps environment_steps global_step TotalEnvSteps probes",
    "return": "return returns reward rewards average_return mean_return mean_reward episode_return "
    "episode_reward episodic_return charts/episodic_return rollout/ep_rew_mean "
    "Evaluation/AverageReturn",
    "seconds": "seconds time/time_elapsed",
    **{name: name for name in ("cpu_seconds", "seed", "r", "l", "t")},
}
KNOWN = {plain_name(alias): name for name, aliases in ALIASES.items() for alias in aliases.split()}
HEADERS = [("steps", "return"), ("r", "l", "t")]
# One episode's return is far noisier than an epoch's mean, which would inflate the curve's maximum.
MAX_EPOCHS = 200


class Log(NamedTuple):
    """What the files of one run say of it. Each column is cumulative, but for the returns."""

    path: Path
    columns: dict[str, np.ndarray]
    seed: int | None = None
    task: str | None = None
    started: float | None = None  # For a monitor, in seconds since 1970.
    slack: float = 0  # The steps that unfinished episodes may have kept out of the log.
    remarks: tuple[str, ...] = ()


def read_logs(path: Path) -> list[Log]:
    """One log, or one for each value of a `seed` column."""
    title, lines, texts = read_sheet(path, KNOWN, HEADERS, ("steps", "l", "seed"))
    table = {name: np.array(list(map(float, texts[name]))) for name in ALIASES if name in texts}
    if not lines:
        raise UserError(f"{path} has no rows")
    is_monitor = not {"steps", "return"} <= table.keys()
    for name in ("l", "t") if is_monitor else ("steps", "seed"):
        values = table.get(name, np.zeros(1))
        if (bad := ~np.isfinite(values) | (values < 0) | ((values % 1 > 0) & (name != "t"))).any():
            row = int(bad.argmax())
            raise UserError(f"{path}, line {lines[row]}: {name} cannot be {texts[name][row]}")
    table["line"] = np.array(lines)
    if is_monitor:
        logs = [_monitor(path, title, _rising(path, table, "t"))]
    elif "seed" in table:
        parts = {int(seed): _take(table, table["seed"] == seed) for seed in set(table["seed"])}
        logs = [Log(path, _rising(path, parts[seed], "steps"), seed) for seed in sorted(parts)]
    else:
        logs = [Log(path, _rising(path, table, "steps"))]
    if not all(np.isfinite(log.columns["return"][log.columns["steps"] > 0]).any() for log in logs):
        raise UserError(f"{path} has a run with no finite return after step 0")
    return logs


def _monitor(path: Path, title: str, table: dict[str, np.ndarray]) -> Log:
    # The title is JSON, but a spreadsheet splits it into cells and doubles its quotes.
    task = re.search(r"env_id\W+(\w[^\"]*)", title)
    started = re.search(r"t_start\W+(\d+(?:\.\d+)?)", title)
    steps = table["l"].cumsum()
    return Log(
        path,
        {"steps": steps, "return": table["r"], "seconds": table["t"]},
        task=task[1] if task and not task[1].startswith(("None", "null")) else None,
        started=float(started[1]) if started else 0,
        slack=table["l"].max(),
    )


def _rising(path: Path, table: dict[str, np.ndarray], key: str) -> dict[str, np.ndarray]:
    falls = np.diff(table[key]) < 0
    if falls.any() and (np.diff(table[key]) > 0).any():
        raise UserError(
            f"{path}, line {table['line'][falls.argmax() + 1]}: {key} falls from the row above. "
            "Give each run a file of its own"
        )
    return _take(table, table[key].argsort(kind="stable"))


def _take(table: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[rows] for name, values in table.items()}


def join_monitors(logs: Sequence[Log]) -> list[Log]:
    """`make_vec_env` writes 0.monitor.csv, 1.monitor.csv and so on for the copies in one run."""
    folders: dict[Path, list[Log]] = {}
    joined = []
    for log in logs:
        if log.started is not None and re.fullmatch(r"\d+\.monitor\.csv", log.path.name.lower()):
            folders.setdefault(log.path.parent, []).append(log)
        else:
            joined.append(log)
    for parts in folders.values():
        starts = [part.started or 0 for part in parts]
        clocks = [
            p.columns["seconds"] + t - min(starts) for p, t in zip(parts, starts, strict=True)
        ]
        if len(parts) == 1 or max(starts) - min(starts) > min(clock[-1] for clock in clocks):
            joined += parts  # One began after another had ended, so they are separate runs.
            continue
        episodes = {
            "steps": np.concatenate([np.diff(part.columns["steps"], prepend=0) for part in parts]),
            "return": np.concatenate([part.columns["return"] for part in parts]),
            "seconds": np.concatenate(clocks),
        }
        columns = _take(episodes, episodes["seconds"].argsort(kind="stable"))
        columns["steps"] = columns["steps"].cumsum()
        remark = f"joined with the {len(parts) - 1} other numbered monitor files there, as one run"
        slack = sum(part.slack for part in parts)
        joined.append(parts[0]._replace(columns=columns, slack=slack, remarks=(remark,)))
    return joined


def in_epochs(log: Log) -> Log:
    """With one row for each count of steps above 0, and at most `MAX_EPOCHS` rows."""
    finite = np.isfinite(log.columns["return"])
    table, remarks = _take(log.columns, finite & (log.columns["steps"] > 0)), list(log.remarks)
    if not finite.all():
        remarks.append(f"{(~finite).sum()} of {len(finite)} rows have no finite return")
    epochs = table["steps"]
    if len(np.unique(epochs)) > MAX_EPOCHS:
        epochs = np.ceil(MAX_EPOCHS * epochs / epochs[-1])
    _, starts, sizes = np.unique(epochs, return_index=True, return_counts=True)
    columns = _take(table, starts + sizes - 1)
    columns["return"] = np.add.reduceat(table["return"], starts) / sizes
    for clock in ("seconds", "cpu_seconds"):
        gaps = np.diff(columns.get(clock, [1]), prepend=0)
        if not ((gaps >= 0).all() and gaps.any()):
            remarks.append(f"its {clock} are not the time so far at each row, and are not used")
            del columns[clock]
    return log._replace(columns=columns, remarks=tuple(remarks))
