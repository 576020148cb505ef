"""Find the runs in the paths that a report is given: ours, and other libraries'.

One path is one of another library's runs: a file, or a folder with its logs directly in it.
"""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import RETURNS, TRAINING, Curve, grouped
from shsodm_garage.report.data.logs import EVALUATIONS, is_log, read_logs
from shsodm_garage.report.data.run_folders import read_run
from shsodm_garage.settings.config import FACTORY
from shsodm_garage.store.csv_reader import plain_name
from shsodm_garage.store.folder import RECORD, RunFolder, find_runs, safe_name

TASK_ID = r"[^/]+-v\d+"
SEED = re.compile(r"seed[\W_]?(?P<seed>\d+)", re.IGNORECASE)
# The layouts that the docs name.
BY_TASK = re.compile(rf".*?/(?P<task>[^/]+)/(?P<method>[^/]+)/(?i:{SEED.pattern})[/.][^/]+")
ZOO = re.compile(rf".*/(?P<method>[^/]+)/(?P<task>{TASK_ID})_\d+(_[-0-9a-f]{{36}})?/[^/]+")
# Nothing hidden, but for SB3's name for the monitor of a folder that did not exist yet.
LOG = re.compile(rf"([^./][^/]*/)*([^./][^/]*\.csv|\.monitor\.csv|{EVALUATIONS})", re.IGNORECASE)
# One episode's return is far noisier than an epoch's mean, which would inflate the curve's maximum.
MAX_EPOCHS = 200

Names = dict[Path, str]


def read_curves(
    roots: Sequence[Path], named: Sequence[Sequence[str | Path]] = (), wanted: str = TRAINING
) -> tuple[list[Curve], list[str]]:
    """Every curve, once, and a note on each that could not be read.

    Each of `named` is a task, a method's name, and a path for each of its seeds.
    """
    names = _names(roots)
    curves: list[Curve] = []
    left_out: Names = {}

    @contextmanager
    def reading(path: Path, source: Path) -> Iterator[None]:
        """A file that the user pointed at must be read. What was only found may be left out."""
        try:
            yield
            left_out.pop(path, None)
        except (UserError, OSError) as error:
            if path in roots and path.is_file():
                raise
            left_out.setdefault(path, f"Left out {names[source]}: {error}")

    for path in filter(Path.is_dir, names):
        with reading(path, path):
            curves.append(read_run(RunFolder(path), names[path], wanted))
    tasks = {safe_name(curve.task): curve.task for curve in curves}
    # Other programs write a config.yaml too, but no run.json beside it.
    ours = {curve.path for curve in curves} | {x for x in left_out if (x / RECORD).exists()}

    taken = set()
    for entry in named:
        if len(entry) < 3:
            raise UserError("--curve takes a task, a name and a path a seed: Hopper-v4 SAC sac/*")
        paths = [*map(Path, entry[2:])]
        found = _names(paths)
        taken |= {file.resolve() for file in found}
        curves += [
            _as(run, *map(str, entry[:2])) for path in paths for run in _named(path, found, wanted)
        ]

    loose = [x for x in names if x.is_file() and x.parent not in ours and x.resolve() not in taken]
    loose = [x for x in loose if not (x.name == "table.csv" and x.with_suffix(".md").exists())]
    runs = grouped(loose, lambda x: x if x in roots or SEED.match(x.name) else x.parent)
    # Other people's data may lie among the runs. Where a layout promises a run, there is one.
    runs = {
        path: files
        for path, files in runs.items()
        if path in files or _layout(files[0], tasks) or any(map(is_log, files))
    }
    for path, files in runs.items():
        with reading(path, files[0]):
            for run in _one_run(files, names, wanted):
                is_nested = not runs.keys().isdisjoint(path.parents)
                curves.append(_placed(run, tasks, path in roots and path in files, is_nested))
    return curves, list(left_out.values())


def _names(roots: Sequence[Path]) -> Names:
    """Each run folder and log once, with a name that holds nothing from above its root."""
    found: dict[Path, tuple[Path, str]] = {}
    tops = [Path(os.path.abspath(root)).name for root in roots]
    for i, (root, top) in enumerate(zip(roots, tops, strict=True)):
        if not (root.is_dir() or (root.is_file() and root.suffix.lower() in (".csv", ".npz"))):
            raise UserError(f"{root} is not a folder or a CSV file")
        top += f" ({tops[:i].count(top) + 1})" if tops.count(top) > 1 else ""
        logs = [x for x in sorted(root.rglob("*")) if LOG.fullmatch(x.relative_to(root).as_posix())]
        for path in [root] if root.is_file() else [run.path for run in find_runs(root)] + logs:
            start = top if len(roots) > 1 or path == root else ""
            found.setdefault(path.resolve(), (path, (start / path.relative_to(root)).as_posix()))
    return dict(found.values())


def _named(path: Path, names: Names, wanted: str) -> list[Curve]:
    """The run at one of the paths of --curve."""
    if not (files := [x for x in names if path in (x, x.parent) and x.is_file()]):
        raise UserError(f"{path} has no log directly in it. Each path is one seed: try {path}/*")
    runs = _one_run(files, names, wanted)
    if deeper := [names[x] for x in names if path in x.parent.parents and is_log(x)]:
        runs[0] = runs[0].noted(f"the logs in its subfolders are not read: {', '.join(deeper)}")
    return runs


def _one_run(files: list[Path], names: Names, wanted: str) -> list[Curve]:
    """The log with the `wanted` return, or else the best kind. A `seed` column makes several."""
    logs = [log for x in [*filter(is_log, files)] or files for log in read_logs(x, names[x])]
    monitors = [log for log in logs if log.started is not None]
    others = {log.path for log in logs if log.started is None and log.path.name != EVALUATIONS}
    kinds = {(re.sub(r"\d+", "", log.path.name), log.task) for log in monitors}
    has_seeds = len(monitors) > 1 and SEED.search(monitors[0].path.name)
    if len(others) > 1 or len(kinds) > 1 or has_seeds:
        raise UserError(
            f"{files[0].parent} must be one seed, but holds {', '.join(x.name for x in files)}. "
            "Give each seed a path of its own, and number the monitors of one seed's copies alike, "
            "as 0.monitor.csv and 1.monitor.csv"
        )
    if monitors:
        logs = [_joined(monitors), *(log for log in logs if log.started is None)]
    order = [wanted, *RETURNS]
    best = min(logs, key=lambda log: order.index(log.measure))
    return [
        _in_epochs(replace(log, task=logs[0].task))
        for log in logs
        if (log.path, log.measure) == (best.path, best.measure)
    ]


def _joined(copies: list[Curve]) -> Curve:
    """The monitors of one run's environment copies, with their episodes in order of time."""
    episodes = np.hstack(
        [[c.axes["seconds"] + c.started, np.diff(c.steps, prepend=0), c.values] for c in copies]
    )
    clock, lengths, returns = episodes[:, episodes[0].argsort(kind="stable")]
    first = min(copies, key=lambda copy: copy.started or 0)
    if len(copies) > 1:
        first = first.noted(f"joined with {len(copies) - 1} other monitor(s), as one seed's copies")
    seconds = clock - first.started
    return replace(first, values=returns, axes={"steps": lengths.cumsum(), "seconds": seconds})


def _in_epochs(log: Curve) -> Curve:
    """With one epoch for each count of steps above 0, and at most `MAX_EPOCHS`."""
    rows = np.flatnonzero(np.isfinite(log.values) & (log.steps > 0))
    if gaps := (~np.isfinite(log.values)).sum():
        log = log.noted(f"{gaps} of {len(log.values)} rows have no finite return")
    epochs = log.steps[rows]
    if len(np.unique(epochs)) > MAX_EPOCHS:
        epochs = np.ceil(MAX_EPOCHS * epochs / epochs[-1])
    _, starts, sizes = np.unique(epochs, return_index=True, return_counts=True)
    ends = {axis: values[rows[starts + sizes - 1]] for axis, values in log.axes.items()}
    axes = {axis: x for axis, x in ends.items() if x.any() and (np.diff(x, prepend=0) >= 0).all()}
    if len(axes) < len(ends):
        log = log.noted("its seconds are not the time so far at each row, and are not used")
    return replace(log, values=np.add.reduceat(log.values[rows], starts) / sizes, axes=axes)


def _layout(file: Path, tasks: Collection[str]) -> dict[str, str] | None:
    """The task, the method and any seed that a named layout gives the file."""
    for layout in (ZOO, BY_TASK):
        match = layout.fullmatch(Path(os.path.abspath(file)).as_posix())
        if match and (match["task"] in tasks or re.fullmatch(TASK_ID, match["task"])):
            return match.groupdict()
    return None


def _placed(log: Curve, tasks: dict[str, str], is_given: bool, is_nested: bool) -> Curve:
    """`tasks` are our runs', by their folders' names. `is_nested` is for one inside another run."""
    folders = Path(log.name).parent.parts
    if place := _layout(log.path, tasks):
        # The layout's own two folders are the last, but for one of a seed's.
        above = folders[: -3 if SEED.fullmatch(log.path.parent.name) else -2]
        seed = int(place["seed"]) if log.seed is None and "seed" in place else log.seed
        log = replace(log, group="/".join(above) or log.group, seed=seed)
        return _as(log, tasks.get(place["task"], place["task"]), place["method"])
    if is_given and (log.task or len(tasks) == 1):
        return _as(log, log.task or min(tasks.values()), log.name.replace(log.path.suffix, ""))
    if log.task and not is_nested:
        method = [part for part in folders if part != log.task and not SEED.fullmatch(part)]
        return _as(log, log.task, "/".join(method) or log.path.absolute().parent.name)
    raise UserError(f"its task or method is unknown: give it as --curve TASK NAME {log.name}")


def _as(log: Curve, task: str, method: str) -> Curve:
    names = (plain_name(x.removesuffix(FACTORY).rpartition(":")[2]) for x in (log.task, task))
    if log.task and len(set(names)) > 1:  # A module's name does not count.
        raise UserError(f"{log.path} is a monitor of {log.task}, not of {task}")
    return replace(log, task=task, method=method)
