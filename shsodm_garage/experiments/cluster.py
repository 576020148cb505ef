"""Run a grid's cells on Ray. The driver keeps the run folders, so nodes share no disk."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from shsodm_garage.experiments.config import Config
from shsodm_garage.experiments.errors import UserError
from shsodm_garage.experiments.folder import (
    CONFIG,
    PROGRESS,
    RECORD,
    SNAPSHOT,
    RunFolder,
    write_atomically,
)
from shsodm_garage.experiments.grid import Cell
from shsodm_garage.experiments.outputs import RunFiles
from shsodm_garage.experiments.scheduler import Outcome, run_cell

# A run travels in legs of this many steps, so a lost node or driver costs one leg at most.
LEG_STEPS = 1_000_000
# In the order that a run writes them, which keeps the folder valid at every moment.
FILES = (CONFIG, PROGRESS, SNAPSHOT, RECORD)


def run_on_ray(cells: list[Cell], address: str) -> Iterator[Outcome]:
    """Yield each cell as it ends."""
    ray = _connect(address)
    # A fresh process for each leg, as on one machine.
    remote = ray.remote(max_calls=1)(_run_leg)
    waiting, live = list(cells), {}
    try:
        while waiting or live:
            capacity = max(1, int(ray.cluster_resources().get("CPU", 1)))
            while waiting and len(live) < capacity:
                cell = waiting.pop(0)
                lock = cell.folder.locked()
                try:
                    lock.__enter__()
                except (UserError, OSError) as error:
                    yield cell, str(error)
                    continue
                done = cell.folder.read_record()["finished_steps"]
                leg = cell.config.model_copy(
                    update={"steps": min(cell.config.steps, done + LEG_STEPS)}
                )
                task = remote.options(num_cpus=leg.workers, num_gpus=int("cuda" in leg.device))
                live[task.remote(leg, _pack(cell.folder))] = cell, lock
            for task in ray.wait(list(live), timeout=5)[0] if live else []:
                cell, lock = live.pop(task)
                try:
                    files, failure = ray.get(task)
                    _bring_back(files, cell)
                except (ray.exceptions.RayError, OSError) as error:
                    failure = str(error).strip().splitlines()[-1]
                finally:
                    lock.__exit__(None, None, None)
                if failure or cell.is_finished:
                    yield cell, failure
                else:
                    waiting.insert(0, cell)
    finally:
        for _, lock in live.values():
            lock.__exit__(None, None, None)
        ray.shutdown()


def _connect(address: str) -> Any:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address == "local":
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # Loopback only.
    try:
        import ray
    except ImportError:
        raise UserError("--ray-address needs Ray: install the `ray` extra") from None
    options = {"include_dashboard": False} if address == "local" else {}
    try:
        ray.init(address, logging_level="ERROR", log_to_driver=False, **options)
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise UserError(f"cannot reach Ray at {address}: {error}") from None
    return ray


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
