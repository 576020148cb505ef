"""Run a grid's cells on this machine, each in a process of its own."""

import contextlib
import multiprocessing
import multiprocessing.forkserver
import signal
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from shsodm_garage.errors import Stopped
from shsodm_garage.grids.grid import Cell
from shsodm_garage.runs import machine, run
from shsodm_garage.runs.signals import StopRequests
from shsodm_garage.sampling.workers import exit_with_parent
from shsodm_garage.settings.config import LOGISTICS

Outcome = tuple[Cell, str | None]  # With the error, if the run failed.


def run_cell(cell: Cell) -> None:
    """Start the cell's run, or continue it."""
    if cell.folder.exists:
        logistics = cell.config.model_dump(include=set(LOGISTICS))
        run.resume(cell.folder.path, cell.config.env, show_progress=False, **logistics)
    else:
        run.start(cell.config, cell.folder.path)


def run_locally(cells: list[Cell], jobs: int) -> Iterator[Outcome]:
    """Yield each cell as it ends. On a signal, the live runs save and Stopped is raised."""
    # A fork server imports torch once, and its children start clean of this process's state.
    has_server = "forkserver" in multiprocessing.get_all_start_methods()
    context: Any = multiprocessing.get_context("forkserver" if has_server else "spawn")
    context.set_forkserver_preload([__name__])
    if has_server:
        # It imports from its working folder, which may hold someone else's files.
        with contextlib.chdir(Path(__file__).parents[2]):
            multiprocessing.forkserver.ensure_running()
    waiting = list(cells)
    live: dict[Any, tuple[Cell, Any]] = {}
    with StopRequests() as requests:
        signals = requests.received
        try:
            while (waiting or live) and not signals:
                while waiting and len(live) < jobs:
                    cell, (reader, writer) = waiting.pop(0), context.Pipe(duplex=False)
                    process = context.Process(target=_child, args=(cell, writer))
                    process.start()
                    writer.close()
                    live[reader] = cell, process
                for reader in wait(list(live), timeout=0.5):
                    cell, process = live.pop(reader)
                    error = _error(reader, process)
                    if not (error and signals):
                        yield cell, error
        finally:
            for _, process in live.values():
                process.terminate()
            for _, process in live.values():
                process.join()
    if signals:
        raise Stopped("stopped; run the same command again to continue", signals[0])


def _child(cell: Cell, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Quietly, until the run takes it over.
    exit_with_parent()
    try:
        machine.tune_process()
        run_cell(cell)
        pipe.send(None)
    except (Exception, KeyboardInterrupt) as error:
        pipe.send(str(error) or type(error).__name__)


def _error(reader: Any, process: Any) -> str | None:
    try:
        return reader.recv()
    except EOFError:
        process.join()
        return f"its process died (exit code {process.exitcode})"
    finally:
        process.join()
        reader.close()
