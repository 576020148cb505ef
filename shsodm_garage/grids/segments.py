"""One segment of a run on another machine: what it needs, what goes out, and what comes back."""

import tempfile
from pathlib import Path

from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.scheduler import run_cell
from shsodm_garage.runs import machine
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store import folder as store
from shsodm_garage.store.folder import RunFolder

SEGMENT_STEPS = 1_000_000  # A lost node or driver costs this many at most.
# In the order that a run writes them, which keeps the folder valid at every moment. Any other
# file goes before these, since the snapshot may count on it.
FILES = (store.CONFIG, store.PROGRESS, store.SNAPSHOT, store.RECORD)

Files = dict[str, bytes]  # By their paths within the run folder.
Needs = dict[str, int]  # By Ray's names for resources.


def next_segment(cell: Cell) -> tuple[BaseConfig, Needs]:
    """The config for the run's next segment, which uses a GPU only if it reserves one.

    `auto` means the CPU, or a whole grid would queue for a cluster's few GPUs. Ray chooses the GPU
    and shows it to the worker as the first, so the N of `cuda:N` is dropped.
    """
    config = cell.config
    end = cell.folder.read_record()["finished_steps"] + SEGMENT_STEPS
    on_gpu = config.device.startswith("cuda") and config.takes_rule
    changes = {"steps": min(config.steps, end), "device": "cuda" if on_gpu else "cpu"}
    return config.model_copy(update=changes), {"CPU": config.workers, "GPU": int(on_gpu)}


def pack(folder: RunFolder, with_events: bool = False) -> Files:
    """The folder's files. A run only adds event files, so those need not travel out."""
    return {
        path.relative_to(folder.path).as_posix(): path.read_bytes()
        for path in folder.path.rglob("*")
        if path.is_file() and not path.name.endswith((store.LOCK, store.PARTIAL))
        if with_events or not path.name.startswith("events.out.tfevents.")
    }


def run_segment(config: BaseConfig, files: Files) -> tuple[Files, str | None]:
    """Continue the run in a scratch folder. Return the files that changed, and any error."""
    machine.tune_process()
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch))
        failure = None
        _unpack(files, folder)
        try:
            run_cell(Cell(folder, config))
        except Stopped:  # As on a node that is pre-empted. The run has saved, and can go elsewhere.
            pass
        except UserError as error:
            failure = str(error.__cause__ or error)
        return dict(pack(folder, with_events=True).items() - files.items()), failure


def bring_back(changed: Files, cell: Cell) -> None:
    """Store what a segment changed."""
    if changed:
        cell.folder.write_config(cell.config)  # The whole run's steps and device.
        _unpack({name: changed[name] for name in changed.keys() - {store.CONFIG}}, cell.folder)


def _unpack(files: Files, folder: RunFolder) -> None:
    for name in sorted(files, key=lambda name: FILES.index(name) if name in FILES else -1):
        (folder.path / name).parent.mkdir(parents=True, exist_ok=True)
        store.write_atomically(folder.path / name, files[name])
