"""Run a grid's cells on Ray. The driver keeps the run folders, so nodes share no disk."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from shsodm_garage.errors import UserError
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.ray_session import ray_session
from shsodm_garage.grids.scheduler import Outcome, run_cell
from shsodm_garage.settings.config import Config
from shsodm_garage.store.folder import (
    CONFIG,
    PROGRESS,
    RECORD,
    SNAPSHOT,
    RunFolder,
    write_atomically,
)
from shsodm_garage.store.outputs import RunFiles

# A run travels in legs of this many steps, so a lost node or driver costs one leg at most.
LEG_STEPS = 1_000_000
# In the order that a run writes them, which keeps the folder valid at every moment.
FILES = (CONFIG, PROGRESS, SNAPSHOT, RECORD)


def run_on_ray(cells: list[Cell], address: str) -> Iterator[Outcome]:
    """Yield each cell as it ends."""
    waiting = list(cells)
    live: dict[Any, tuple[Cell, ExitStack]] = {}
    with ray_session(address) as ray, ExitStack() as locks:
        remote = ray.remote(max_calls=1)(_run_leg)  # A fresh process for each, as on one machine.
        while waiting or live:
            while waiting and len(live) < max(1, ray.cluster_resources().get("CPU", 0)):
                cell, lock = waiting.pop(0), locks.enter_context(ExitStack())
                try:
                    lock.enter_context(cell.folder.locked())
                    live[_submit_leg(remote, cell)] = cell, lock
                except (UserError, OSError) as error:
                    lock.close()
                    yield cell, str(error)
            for task in ray.wait(list(live), timeout=5)[0] if live else []:
                cell, lock = live.pop(task)
                with lock:
                    try:
                        files, failure = ray.get(task)
                        _bring_back(files, cell)
                    except (ray.exceptions.RayError, OSError) as error:
                        failure = str(error).strip().splitlines()[-1]
                if failure or cell.is_finished:
                    yield cell, failure
                else:
                    waiting.insert(0, cell)


def _submit_leg(remote: Any, cell: Cell) -> Any:
    done = cell.folder.read_record()["finished_steps"]
    leg = cell.config.model_copy(update={"steps": min(cell.config.steps, done + LEG_STEPS)})
    task = remote.options(num_cpus=leg.workers, num_gpus=int("cuda" in leg.device))
    return task.remote(leg, _pack(cell.folder))


def _run_leg(config: Config, files: dict[str, bytes]) -> tuple[dict[str, bytes], str | None]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, failure = RunFolder(Path(scratch)), None
        for name, content in files.items():
            write_atomically(folder.path / name, content)
        try:
            run_cell(Cell(folder, config))
        except UserError as error:
            failure = str(error.__cause__ or error)
        return _pack(folder), failure


def _pack(folder: RunFolder) -> dict[str, bytes]:
    paths = [folder.path / name for name in FILES]
    return {path.name: path.read_bytes() for path in paths if path.exists()}


def _bring_back(files: dict[str, bytes], cell: Cell) -> None:
    if not files:
        return
    cell.folder.write_config(cell.config)  # The whole run's steps, not the leg's.
    for name in FILES[1:]:
        if name in files:
            write_atomically(cell.folder.path / name, files[name])
    RunFiles(cell.folder, len(cell.folder.read_progress())).close()  # Rebuilds the events.
