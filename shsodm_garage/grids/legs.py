"""One leg of a run on another machine: what it needs, what goes out, and what comes back."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.scheduler import run_cell
from shsodm_garage.runs import machine
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store.folder import (
    CONFIG,
    LOCK,
    PARTIAL,
    PROGRESS,
    RECORD,
    SNAPSHOT,
    RunFolder,
    write_atomically,
)

# In the order that a run writes them, which keeps the folder valid at every moment. Any other
# file goes before these, since the snapshot may count on it.
FILES = (CONFIG, PROGRESS, SNAPSHOT, RECORD)
EVENTS = "events.out.tfevents."

Files = dict[str, bytes]  # By their paths within the run folder.


class Needs(NamedTuple):
    cpus: int
    gpus: int

    def __str__(self) -> str:
        return f"{self.cpus} CPU and {self.gpus} GPU"


class Result(NamedTuple):
    changed: Files
    removed: list[str]
    has_advanced: bool
    failure: str | None


def next_leg(cell: Cell, steps: int) -> tuple[BaseConfig, Needs]:
    """The config for the run's next `steps` steps, which uses a GPU only if it reserves one.

    `auto` means the CPU, or a whole grid would queue for a cluster's few GPUs. Ray chooses the GPU
    and shows it to the worker as the first, so the N of `cuda:N` is dropped.
    """
    config, done = cell.config, cell.folder.read_record()["finished_steps"]
    on_gpu = config.device.startswith("cuda") and config.uses_device
    changes = {"steps": min(config.steps, done + steps), "device": "cuda" if on_gpu else "cpu"}
    return config.model_copy(update=changes), Needs(config.workers, int(on_gpu))


def pack(folder: RunFolder, with_events: bool = False) -> Files:
    """The folder's files. A run writes its TensorBoard events anew when it resumes."""
    return {
        path.relative_to(folder.path).as_posix(): path.read_bytes()
        for path in folder.path.rglob("*")
        if path.is_file()
        and path.name != LOCK
        and path.suffix != PARTIAL
        and (with_events or not path.name.startswith(EVENTS))
    }


def run_leg(config: BaseConfig, files: Files) -> Result:
    """Continue the run in a scratch folder."""
    machine.tune_process()
    with tempfile.TemporaryDirectory() as scratch:
        folder, failure = RunFolder(Path(scratch)), None
        _unpack(files, folder)
        try:
            run_cell(Cell(folder, config))
            has_advanced = True
        except Stopped:  # As on a node that is pre-empted. The run has saved, and can go elsewhere.
            has_advanced = (folder.path / PROGRESS).read_bytes() != files.get(PROGRESS, b"")
        except UserError as error:
            has_advanced, failure = False, str(error.__cause__ or error)
        after = pack(folder, with_events=True)
    changed = {name: content for name, content in after.items() if content != files.get(name)}
    return Result(changed, sorted(files.keys() - after.keys()), has_advanced, failure)


def bring_back(result: Result, cell: Cell) -> None:
    folder, changed = cell.folder, result.changed
    if not changed:
        return
    stale = [folder.path / name for name in result.removed]
    if any(name.startswith(EVENTS) for name in changed):
        stale += [path for path in folder.path.glob(f"{EVENTS}*") if path.name not in changed]
    folder.write_config(cell.config)  # The whole run's steps and device, not the leg's.
    _unpack({name: content for name, content in changed.items() if name != CONFIG}, folder)
    for path in stale:
        path.unlink(missing_ok=True)


def _unpack(files: Files, folder: RunFolder) -> None:
    for name in sorted(files, key=lambda name: FILES.index(name) if name in FILES else -1):
        path = folder.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, files[name])
