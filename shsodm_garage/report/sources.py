"""Find the runs in the paths that a report is given: ours, and other libraries'."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.curves import Curve, read_run
from shsodm_garage.report.outside import Log, in_epochs, join_monitors, read_logs
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store.folder import CONFIG, RunFolder, find_runs, safe_name
from shsodm_garage.store.sheet import NoHeader

OUTSIDE = "outside"
# A log seldom ends on its budget: it stops at the last whole episode, or the first batch beyond.
BUDGET_TOLERANCE = 0.02
TASK_ID = re.compile(r"[A-Z][^\W_]*-v\d+")
SEED = re.compile(r"seed[\W_]?(\d+)", re.IGNORECASE)
# The parts of a file's name that tell runs apart, and not methods. batch_256 may be a method.
NAMELESS = re.compile(r"(?i)(^\d+)?((^|[\W_]+)((seed|run)([\W_]?\d+)?|monitor|progress|logs?))*$")


class Place(NamedTuple):
    task: str
    method: str
    collection: str = OUTSIDE  # The folder that holds the task's.


Named = tuple[Place, Log]


def read_curves(
    roots: Sequence[Path], named: Sequence[Sequence[str | Path]] = ()
) -> tuple[list[Curve], list[str]]:
    """Every curve, once, and a note on each that could not be read.

    Each of `named` is a task, a method's name, and the files or folders of its runs.
    """
    curves, notes = [], []
    names: dict[Path, tuple[Path, str]] = {}
    for root in roots:
        if not (root.is_dir() or (root.is_file() and root.suffix.lower() == ".csv")):
            raise UserError(f"{root} is not a folder or a CSV file")
        for path in [*(folder.path for folder in find_runs(root)), *_csv_files(root)]:
            shown = path.relative_to(root) if len(roots) == 1 and path != root else path
            names.setdefault(path.resolve(), (path, shown.as_posix()))
    for path, name in names.values():
        if path.is_dir():
            try:
                curves.append(read_run(RunFolder(path), name))
            except (UserError, OSError) as error:
                notes.append(f"Left out {name}: {error}")

    logs = [log for entry in named for log in _named_logs(entry)]
    taken = {file.resolve() for entry in named for p in entry[2:] for file in _csv_files(Path(p))}
    loose = {
        path: name for key, (path, name) in names.items() if path.is_file() and key not in taken
    }
    tasks = {curve.config.env for curve in curves}
    logs += _found_logs(loose, roots, tasks, notes)
    return curves + _as_curves(logs, loose), notes


def _csv_files(root: Path) -> list[Path]:
    """Without those of run folders, of hidden folders, and of an earlier report."""
    if not root.is_dir():
        return [root]

    def is_loose(file: Path) -> bool:
        inside = file.relative_to(root)
        return not (
            any(part.startswith(".") for part in inside.parts)
            or any((root / folder / CONFIG).exists() for folder in inside.parents)
            or (file.name == "table.csv" and file.with_suffix(".md").exists())
        )

    return [file for file in sorted(root.rglob("*.[cC][sS][vV]")) if is_loose(file)]


def _named_logs(entry: Sequence[str | Path]) -> list[Named]:
    if len(entry) < 3:
        raise UserError("--curve takes a task, a name and files, such as Hopper-v4 SAC sac/*.csv")
    task, method, *paths = map(str, entry)
    files = dict.fromkeys(file for path in paths for file in _csv_files(Path(path)))
    if not files:
        raise UserError(f"there is no CSV file under {', '.join(paths)}")
    logs = join_monitors([log for file in files for log in read_logs(file)])
    return [(Place(task, method), in_epochs(log)) for log in logs]


def _found_logs(
    files: dict[Path, str], roots: Sequence[Path], tasks: Collection[str], notes: list[str]
) -> Iterator[Named]:
    """Name each by its path. A file that the user pointed at must be read, or the report fails."""

    def leave_out(path: Path, reason: object) -> None:
        if path in roots:
            raise UserError(str(reason))
        notes.append(f"Left out {files[path]}: {reason}")

    logs = []
    for path in files:
        try:
            logs += read_logs(path)
        except NoHeader as error:
            leave_out(path, error if path in roots else "it has no columns of steps and returns")
        except (UserError, OSError) as error:
            leave_out(path, error)
    for log in join_monitors(logs):
        place = _identify(log, tasks)
        if not place.task and log.path in roots and len(tasks) == 1:
            place = place._replace(task=min(tasks))
        if place.task:
            yield place, in_epochs(log)
        else:
            leave_out(log.path, f"its task is unknown: give it as --curve TASK NAME {log.path}")


def _identify(log: Log, tasks: Collection[str]) -> Place:
    """From TASK/METHOD/…/FILE.csv, or else the nearest part of the path that names something."""
    parts = [*Path(os.path.abspath(log.path)).parent.parts, log.path.stem]
    by_folder = {safe_name(task): task for task in tasks}
    places = [i for i, p in enumerate(parts) if p in by_folder or TASK_ID.fullmatch(p)]
    at = places[-1] if places else len(parts)
    others = [part for i, part in reversed(list(enumerate(parts))) if i not in places]
    below = [name for part in parts[at + 1 :] if (name := NAMELESS.sub("", part))]
    method = next(filter(None, (*below, *(NAMELESS.sub("", part) for part in others))))
    task = log.task or (by_folder.get(parts[at], parts[at]) if places else "")
    return Place(task, method, parts[at - 1] if below else OUTSIDE)


def _as_curves(logs: list[Named], names: dict[Path, str]) -> list[Curve]:
    """A method's logs on a task share a budget if they end near each other."""
    groups: dict[Place, list[list[Log]]] = defaultdict(list)
    for place, log in sorted(logs, key=lambda named: -_last(named[1])):
        budgets = groups[place]
        if not (budgets and _is_near(log, _last(budgets[-1][0]))):
            budgets.append([])
        budgets[-1].append(log)
    curves, unknown_seeds = [], count(-1, -1)
    for (task, method, collection), budgets in groups.items():
        for together in budgets:
            budget = _budget(together)
            for log in together:
                numbered = SEED.findall("/".join(log.path.absolute().parts[-2:]))
                seed = int(numbered[-1]) if numbered else next(unknown_seeds)
                about = {"env": task, "algo": method, "preset": collection, "steps": budget}
                config = BaseConfig.model_construct(
                    None, **about, seed=seed if log.seed is None else log.seed
                )
                curves.append(_curve(log, names.get(log.path, log.path.as_posix()), config))
    return curves


def _last(log: Log) -> float:
    return log.columns["steps"][-1]


def _is_near(log: Log, steps: float) -> bool:
    slack = min(log.slack, 0.1 * steps)  # In a log of few episodes, one more is a real difference.
    return abs(_last(log) - steps) <= max(BUDGET_TOLERANCE * steps, slack)


def _budget(logs: list[Log]) -> int:
    """The roundest number that they all end near."""
    rounded = [float(f"{_last(logs[0]):.{digits}g}") for digits in (1, 2)]
    fitting = [steps for steps in rounded if all(_is_near(log, steps) for log in logs)]
    return int(fitting[0] if fitting else _last(logs[-1]))


def _curve(log: Log, name: str, config: BaseConfig) -> Curve:
    steps, unknown = log.columns["steps"].copy(), np.full(len(log.columns["steps"]), np.nan)
    steps[-1] = max(steps[-1], config.steps)
    clocks = [log.columns.get(clock) for clock in ("seconds", "cpu_seconds")]
    columns = (steps, log.columns["return"], unknown, unknown)
    return Curve(name, config, *columns, clocks[0], clocks[1], log.path, True, remarks=log.remarks)
