"""Run a grid's cells side by side. A thread follows each, which trains in a process of its own."""

import contextlib
import multiprocessing.forkserver
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from multiprocessing.connection import Connection
from pathlib import Path
from threading import Event
from typing import Any

from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.grids.grid import Cell
from shsodm_garage.runs import machine, run
from shsodm_garage.runs.signals import StopRequests
from shsodm_garage.sampling.workers import exit_with_parent
from shsodm_garage.settings.config import LOGISTICS

Outcome = tuple[Cell, BaseException | None]  # With the error, if the run failed.
POLL_SECONDS = 0.5
HAS_SERVER = "forkserver" in multiprocessing.get_all_start_methods()


def schedule(
    cells: list[Cell], follow: Callable[[Cell, Event], None], jobs: Callable[[], float]
) -> Iterator[Outcome]:
    """Yield each cell as `follow` ends. On a signal, its event is set and Stopped is raised."""
    waiting = list(cells)
    stop = Event()
    live: dict[Future[None], Cell] = {}
    with StopRequests() as requests, ThreadPoolExecutor(len(cells)) as threads:
        try:
            while (waiting or live) and not requests.received:
                while waiting and len(live) < jobs():
                    cell = waiting.pop(0)
                    live[threads.submit(follow, cell, stop)] = cell
                for future in wait(live, POLL_SECONDS, FIRST_COMPLETED).done:
                    cell = live.pop(future)
                    error = future.exception()
                    if not (error and requests.received):
                        yield cell, error
        finally:
            stop.set()
    if requests.received:
        raise Stopped("stopped; run the same command again to continue", requests.received[0])


def run_locally(cells: list[Cell], jobs: int) -> Iterator[Outcome]:
    """`schedule` on this machine, where a run that is stopped saves first."""
    if HAS_SERVER:  # It imports torch once, and its children start clean of this process's state.
        multiprocessing.set_forkserver_preload([__name__])
        # It imports from its working folder, which may hold someone else's files.
        with contextlib.chdir(Path(__file__).parents[2]):
            multiprocessing.forkserver.ensure_running()
    return schedule(cells, _follow, lambda: jobs)


def run_cell(cell: Cell) -> None:
    """Start the cell's run, or continue it."""
    if cell.folder.exists:
        logistics = cell.config.model_dump(include=set(LOGISTICS))
        run.resume(
            cell.folder.path,
            cell.config.env,
            algo=cell.config.algo,
            show_progress=False,
            **logistics,
        )
    else:
        run.start(cell.config, cell.folder.path)


def _follow(cell: Cell, stop: Event) -> None:
    context: Any = multiprocessing.get_context("forkserver" if HAS_SERVER else "spawn")
    reader, writer = context.Pipe(duplex=False)
    with writer:
        (process := context.Process(target=_child, args=(cell, writer))).start()
    while not reader.poll(POLL_SECONDS) and not stop.is_set():
        pass
    if stop.is_set():
        process.terminate()
    try:
        failure = reader.recv()
    except EOFError:
        failure = "its process died"
    process.join()
    if failure:
        raise UserError(failure + (f" (exit code {process.exitcode})" if process.exitcode else ""))


def _child(cell: Cell, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Quietly, until the run takes it over.
    exit_with_parent()
    try:
        machine.tune_process()
        run_cell(cell)
        pipe.send(None)
    except (Exception, KeyboardInterrupt) as error:
        pipe.send(str(error) or type(error).__name__)
