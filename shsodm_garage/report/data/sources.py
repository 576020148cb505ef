"""Find the runs in the paths that a report is given: ours, and other libraries'."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Curve, Measure, grouped
from shsodm_garage.report.data.logs import read_logs
from shsodm_garage.report.data.outside import SEED, one_log_a_run, with_budgets
from shsodm_garage.report.data.run_folders import read_run
from shsodm_garage.settings.config import FACTORY
from shsodm_garage.store.csv_reader import plain_name
from shsodm_garage.store.folder import CONFIG, RunFolder, find_runs, safe_name

TASK_ID = r"[^/]+-v\d+"
ZOO = re.compile(rf".*/(?P<method>[^/]+)/(?P<task>{TASK_ID})_\d+(_[-0-9a-f]{{36}})?/[^/]+")
BY_TASK = re.compile(rf".*?/(?P<task>[^/]+)/(?P<method>[^/]+)/(?i:{SEED.pattern})(/|\.)[^/]+")


def read_curves(
    roots: Sequence[Path],
    named: Sequence[Sequence[str | Path]] = (),
    wanted: Measure = Measure.TRAINING,
) -> tuple[list[Curve], list[str]]:
    """Every curve, once, and a note on each that could not be read.

    Each of `named` is a task, a method's name, and the files or folders of its runs.
    """
    for root in roots:
        if not (root.is_dir() or (root.is_file() and root.suffix.lower() in (".csv", ".npz"))):
            raise UserError(f"{root} is not a folder or a CSV file")
    found, ours, theirs, notes = _names(roots), [], [], []

    @contextmanager
    def reading(path: Path) -> Iterator[None]:
        """A file that the user pointed at must be read. What was only found may be left out."""
        try:
            yield
        except (UserError, OSError) as error:
            if path in roots and path.is_file():
                raise
            reason = str(error).replace(str(path), found[path]) if path.is_absolute() else error
            notes.append(f"Left out {found[path]}: {reason}")

    for path in filter(Path.is_dir, found):
        with reading(path):
            ours.append(read_run(RunFolder(path), found[path], wanted))
    taken = set()
    for entry in named:
        if len(entry) < 3:
            raise UserError("--curve takes a task, a name and files: Hopper-v4 SAC sac/*.csv")
        names = _names([*map(Path, entry[2:])])
        if not (files := [path for path in names if not path.is_dir()]):
            raise UserError(f"there is no CSV file under {', '.join(map(str, entry[2:]))}")
        taken |= {file.resolve() for file in files}
        for folder in grouped(files, lambda file: file.parent).values():
            logs = [log for file in folder for log in read_logs(file, names[file])]
            theirs += [_as(run, *map(str, entry[:2])) for run in one_log_a_run(logs, wanted)]
    loose = [path for path in found if path.is_file() and path.resolve() not in taken]
    for folder in grouped(loose, lambda file: file.parent).values():
        logs, runs = [], []
        for file in folder:
            with reading(file):
                logs += read_logs(file, found[file])
        with reading(logs[0].path if logs else folder[0]):
            runs = list(one_log_a_run(logs, wanted))
        for run in runs:
            with reading(run.path):
                tasks = {curve.task for curve in ours}
                theirs.append(_placed(run, tasks, run.path in roots, len(runs) == 1))
    curves = [*ours, *with_budgets(theirs)]
    return [replace(curve, is_substitute=curve.measure is not wanted) for curve in curves], notes


def _names(roots: Sequence[Path]) -> dict[Path, str]:
    """Each run folder and log once, with a name that holds nothing from above its root."""
    found: dict[Path, tuple[Path, str]] = {}
    tops = [Path(os.path.abspath(root)).name for root in roots]
    for i, (root, top) in enumerate(zip(roots, tops, strict=True)):
        top += f" ({tops[:i].count(top) + 1})" if tops.count(top) > 1 else ""
        logs = sorted([*root.rglob("*.[cC][sS][vV]"), *root.rglob("evaluations.npz")])
        logs = [file for file in logs if _is_loose(file, root)] if root.is_dir() else [root]
        for path in [*(folder.path for folder in find_runs(root)), *logs]:
            start = top if len(roots) > 1 or path == root else ""
            found.setdefault(path.resolve(), (path, (start / path.relative_to(root)).as_posix()))
    return dict(found.values())


def _is_loose(file: Path, root: Path) -> bool:
    """Whether it belongs to no hidden folder, run folder or earlier report."""
    inside = file.relative_to(root)
    return not (
        any(part.startswith(".") for part in inside.parts)
        or any((root / folder / CONFIG).exists() for folder in inside.parents)
        or (file.name == "table.csv" and file.with_suffix(".md").exists())
    )


def _placed(log: Curve, tasks: Collection[str], is_given: bool, is_alone: bool) -> Curve:
    """By the layouts that the docs name. `is_alone` says that its folder holds no other run."""
    path, by_folder = Path(os.path.abspath(log.path)), {safe_name(task): task for task in tasks}
    folders = PurePosixPath(log.name).parent.parts
    for layout in (ZOO, BY_TASK) if is_alone or SEED.match(path.name) else ():
        match = layout.fullmatch(path.as_posix())
        if match and (match["task"] in by_folder or re.fullmatch(TASK_ID, match["task"])):
            # The layout's own two folders are the last, but for one of a seed's.
            above = folders[: -3 if SEED.fullmatch(path.parent.name) else -2]
            log = replace(log, group="/".join(above) or log.group)
            return _as(log, by_folder.get(match["task"], match["task"]), match["method"])
    if is_given and (log.task or len(tasks) == 1):
        return _as(log, log.task or min(tasks), log.name.replace(path.suffix, ""))
    if log.task and is_alone:
        method = [part for part in folders if part != log.task and not SEED.fullmatch(part)]
        return _as(log, log.task, "/".join(method) or path.parent.name)
    raise UserError(f"its task or method is unknown: give it as --curve TASK NAME {log.path}")


def _as(log: Curve, task: str, method: str) -> Curve:
    names = (plain_name(x.removesuffix(FACTORY).rpartition(":")[2]) for x in (log.task, task))
    if log.task and len(set(names)) > 1:  # A module's name does not count.
        raise UserError(f"{log.path} is a monitor of {log.task}, not of {task}")
    return replace(log, task=task, method=method)
