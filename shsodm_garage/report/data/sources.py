"""Find the runs in the paths that a report is given: ours, and other libraries'."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Curve, Measure
from shsodm_garage.report.data.logs import Log, read_logs
from shsodm_garage.report.data.outside import SEED, Origin, as_curves, one_log_a_run
from shsodm_garage.report.data.paths import left_out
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
    curves, notes, found = [], [], _names(roots)
    for path in filter(Path.is_dir, found):
        try:
            curves.append(read_run(RunFolder(path), found[path], wanted))
        except (UserError, OSError) as error:
            notes.append(left_out(path, found[path], error))
    runs, taken = [], set()
    for entry in named:
        if len(entry) < 3:
            raise UserError("--curve takes a task, a name and files: Hopper-v4 SAC sac/*.csv")
        origin, names = Origin(str(entry[0]), str(entry[1])), _names([*map(Path, entry[2:])])
        if not (files := [path for path in names if not path.is_dir()]):
            raise UserError(f"there is no CSV file under {', '.join(map(str, entry[2:]))}")
        taken |= {file.resolve() for file in files}
        for folder in _by_folder(files):
            logs = one_log_a_run([log for file in folder for log in read_logs(file)], wanted)
            runs += [(_checked(origin, log), names[log.path], log) for log in logs]
    loose = {p: name for p, name in found.items() if p.is_file() and p.resolve() not in taken}
    runs += _found_runs(loose, roots, {curve.task for curve in curves}, wanted, notes)
    return [*curves, *as_curves(runs, wanted)], notes


def _names(roots: Sequence[Path]) -> dict[Path, str]:
    """Each run folder and log once, with a name that holds nothing from above its root."""
    found: dict[Path, tuple[Path, str]] = {}
    tops = [Path(os.path.abspath(root)).name for root in roots]
    for i, (root, top) in enumerate(zip(roots, tops, strict=True)):
        top += f" ({tops[:i].count(top) + 1})" if tops.count(top) > 1 else ""
        for path in [*(folder.path for folder in find_runs(root)), *_log_files(root)]:
            start = top if len(roots) > 1 or path == root else ""
            found.setdefault(path.resolve(), (path, (start / path.relative_to(root)).as_posix()))
    return dict(found.values())


def _log_files(root: Path) -> list[Path]:
    """Without those of run folders, of hidden folders, and of an earlier report."""

    def is_loose(file: Path) -> bool:
        inside = file.relative_to(root)
        return not (
            any(part.startswith(".") for part in inside.parts)
            or any((root / folder / CONFIG).exists() for folder in inside.parents)
            or (file.name == "table.csv" and file.with_suffix(".md").exists())
        )

    files = [*root.rglob("*.[cC][sS][vV]"), *root.rglob("evaluations.npz")]
    return sorted(filter(is_loose, files)) if root.is_dir() else [root]


def _by_folder(files: Iterable[Path]) -> Iterable[list[Path]]:
    folders = defaultdict(list)
    for file in files:
        folders[file.parent].append(file)
    return folders.values()


def _found_runs(
    names: Mapping[Path, str],
    roots: Sequence[Path],
    tasks: Collection[str],
    wanted: Measure,
    notes: list[str],
) -> Iterator[tuple[Origin, str, Log]]:
    """A file that the user pointed at must be read. One that was only found may be left out."""

    @contextmanager
    def reading(path: Path) -> Iterator[None]:
        try:
            yield
        except (UserError, OSError) as error:
            if path in roots:
                raise
            notes.append(left_out(path, names[path], error))

    for files in _by_folder(names):
        logs, runs = [], []
        for file in files:
            with reading(file):
                logs += read_logs(file)
        with reading(logs[0].path if logs else files[0]):
            runs = one_log_a_run(logs, wanted)
        for log in runs:
            with reading(log.path):
                origin = _origin(log, names[log.path], tasks, log.path in roots, len(runs) == 1)
                yield _checked(origin, log), names[log.path], log


def _origin(log: Log, name: str, tasks: Collection[str], is_given: bool, is_alone: bool) -> Origin:
    """By the layouts that the docs name. `is_alone` says that its folder holds no other run."""
    path, by_folder = Path(os.path.abspath(log.path)), {safe_name(task): task for task in tasks}
    folders = PurePosixPath(name).parent.parts
    for layout in (ZOO, BY_TASK) if is_alone or SEED.match(path.name) else ():
        match = layout.fullmatch(path.as_posix())
        if match and (match["task"] in by_folder or re.fullmatch(TASK_ID, match["task"])):
            # The layout's own two folders are the last, but for one of a seed's.
            above = folders[: -3 if SEED.fullmatch(path.parent.name) else -2]
            origin = Origin(by_folder.get(match["task"], match["task"]), match["method"])
            return origin._replace(group="/".join(above)) if above else origin
    if is_given and (log.task or len(tasks) == 1):
        return Origin(log.task or min(tasks), name.replace(path.suffix, ""))
    if log.task and is_alone:
        method = [part for part in folders if part != log.task and not SEED.fullmatch(part)]
        return Origin(log.task, "/".join(method) or path.parent.name)
    raise UserError(f"its task or method is unknown: give it as --curve TASK NAME {log.path}")


def _checked(origin: Origin, log: Log) -> Origin:
    task = origin.task.removesuffix(FACTORY).rpartition(":")[2]  # Without a module's name.
    if log.task and plain_name(log.task) != plain_name(task):
        raise UserError(f"{log.path} is a monitor of {log.task}, not of {origin.task}")
    return origin
