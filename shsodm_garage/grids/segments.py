"""One segment of a run on another machine: what it needs, what goes out, and what comes back."""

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
    """What a segment reserves."""

    cpus: int
    gpus: int

    def __str__(self) -> str:
        return f"{self.cpus} CPU and {self.gpus} GPU"


class Result(NamedTuple):
    """What a segment brings back."""

    changed: Files
    has_advanced: bool
    failure: str | None


def next_segment(cell: Cell, steps: int) -> tuple[BaseConfig, Needs]:
    """The config for the run's next `steps` steps, which uses a GPU only if it reserves one.

    `auto` means the CPU, or a whole grid would queue for a cluster's few GPUs. Ray chooses the GPU
    and shows it to the worker as the first, so the N of `cuda:N` is dropped.
    """
    config, done = cell.config, cell.folder.read_record()["finished_steps"]
    on_gpu = config.device.startswith("cuda") and config.uses_device
    changes = {"steps": min(config.steps, done + steps), "device": "cuda" if on_gpu else "cpu"}
    return config.model_copy(update=changes), Needs(config.workers, int(on_gpu))


def pack(folder: RunFolder, with_events: bool = False) -> Files:
    """The folder's files. A run only adds event files, so those need not travel out."""
    return {
        path.relative_to(folder.path).as_posix(): path.read_bytes()
        for path in folder.path.rglob("*")
        if path.is_file()
        and path.name != LOCK
        and path.suffix != PARTIAL
        and (with_events or not path.name.startswith(EVENTS))
    }


def run_segment(config: BaseConfig, files: Files) -> Result:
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
    return Result(changed, has_advanced, failure)


def bring_back(result: Result, cell: Cell) -> None:
    """Store what a segment changed."""
    if result.changed:
        cell.folder.write_config(cell.config)  # The whole run's steps and device.
        _unpack(
            {name: data for name, data in result.changed.items() if name != CONFIG}, cell.folder
        )


def _unpack(files: Files, folder: RunFolder) -> None:
    for name in sorted(files, key=lambda name: FILES.index(name) if name in FILES else -1):
        path = folder.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, files[name])
