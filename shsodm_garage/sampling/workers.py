"""Persistent processes that share a rollout, and fail fast together."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from multiprocessing.util import Finalize
from typing import Any

import cloudpickle
import torch
from garage import Environment
from threadpoolctl import threadpool_limits

from shsodm_garage.envs.contract import TaskError
from shsodm_garage.sampling.actors import Actor
from shsodm_garage.sampling.general import Group
from shsodm_garage.sampling.job import Job
from shsodm_garage.sampling.mujoco.locomotion import make_group
from shsodm_garage.sampling.rollout import Episodes, Fragments, Learn, rollout

Function = Callable[[Group], object]
CLOSING_SECONDS = 10  # For a worker to close its environments, before it is killed.


class WorkerError(RuntimeError):
    """A sampling worker raised or died. A note on the exception holds its traceback."""


class _WorkerTaskError(TaskError, WorkerError):
    """So that a bad task is refused alike for any number of workers."""


class LocalWorker:
    """The one-worker case, in this process."""

    def __init__(self, env: Environment, n_workers: int) -> None:
        self._group = make_group(env)

    def run(self, job: Job, learn: Learn) -> Episodes:
        return rollout(self._group, job, learn)

    def call(self, function: Function, n_workers: int | None = None) -> list[Any]:
        return [function(self._group)]

    def close(self) -> None:
        self._group.copies.close()


class WorkerPool:
    def __init__(self, env: Environment, n_workers: int) -> None:
        # Forking spares each worker the import of torch, but is safe on Linux alone.
        forks = sys.platform == "linux"
        context: Any = multiprocessing.get_context("fork" if forks else "spawn")
        sent = env if forks else cloudpickle.dumps(env)
        self._workers: dict[Connection, BaseProcess] = {}
        self._busy: list[Connection] = []
        # Also when the pool is collected, or Python exits, with no call of `close`.
        self._close = Finalize(self, _close, (self._workers, self._busy), exitpriority=0)
        for number in range(n_workers):
            ours, theirs = context.Pipe()
            arguments = (theirs, sent, number, n_workers)
            process = context.Process(target=_serve, args=arguments, daemon=True)
            process.start()
            theirs.close()
            self._workers[ours] = process

    def run(self, job: Job, learn: Learn) -> Episodes:
        episodes = Episodes()
        replies = self._ask(job, self._workers)
        while replies:  # In step, so that `learn` sees the same for any number of workers.
            fragments = Fragments()
            waiting = [pipe for pipe, reply in replies.items() if isinstance(reply, Fragments)]
            for pipe, reply in replies.items():
                (fragments if pipe in waiting else episodes).absorb(reply)
            replies = self._ask(learn(fragments), waiting) if waiting else {}
        return episodes

    def call(self, function: Function, n_workers: int | None = None) -> list[Any]:
        """`function` of each worker's group, or of the first `n_workers` alone."""
        return list(self._ask(function, list(self._workers)[:n_workers]).values())

    def close(self) -> None:
        self._close()

    def _ask(
        self, request: Job | Actor | Function, pipes: Iterable[Connection]
    ) -> dict[Connection, Any]:
        message = cloudpickle.dumps(request)
        replies = {}
        self._busy[:] = pipes
        try:
            for pipe in self._busy:
                pipe.send_bytes(message)
            while self._busy:
                ready = wait(self._busy, 1)
                for pipe in list(self._busy):
                    if pipe in ready:
                        replies[pipe] = pickle.loads(pipe.recv_bytes())
                        self._busy.remove(pipe)
                        if isinstance(replies[pipe], WorkerError):
                            raise replies[pipe]
                    elif not ready and not self._workers[pipe].is_alive():
                        raise EOFError  # A process that its task started holds the pipe open.
        except (EOFError, OSError):
            process = self._workers[pipe]
            process.join(1)
            raise WorkerError(f"a sampling worker died (exit code {process.exitcode})") from None
        return replies


def _close(workers: dict[Connection, BaseProcess], busy: list[Connection]) -> None:
    for pipe in workers.keys() - busy:
        with suppress(OSError):
            pipe.send_bytes(b"")
    deadline = time.monotonic() + CLOSING_SECONDS
    while time.monotonic() < deadline:
        alive = [process for process in workers.values() if process.is_alive()]
        if not alive:
            break
        for pipe in busy:  # Again and again, since a task may swallow the first.
            workers[pipe].terminate()
        alive[0].join(0.1)
    for pipe, process in workers.items():
        process.kill()
        process.join()
        pipe.close()


def _serve(pipe: Connection, env: Environment | bytes, number: int, n_workers: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # The parent still ends us as it does a daemon, but a daemon may start no process.
    multiprocessing.current_process().daemon = False
    exit_with_parent(CLOSING_SECONDS)
    gc.freeze()  # garage closes an environment that is collected, even if it is the parent's.
    torch.set_num_threads(1)
    threadpool_limits(1)
    with ExitStack() as stack, suppress(EOFError, BrokenPipeError, ConnectionResetError):
        group = None
        while message := pipe.recv_bytes():
            try:
                if group is None:
                    if isinstance(env, bytes):
                        env = pickle.loads(env)
                        stack.callback(env.close)
                    group = make_group(env)
                    stack.callback(group.copies.close)
                    stack.callback(signal.signal, signal.SIGTERM, lambda *_: None)
                reply = _answer(pipe, pickle.loads(message), group, number, n_workers)
            except Exception as error:
                failure = WorkerError(f"a sampling worker raised {type(error).__name__}: {error}")
                if isinstance(error, TaskError):
                    failure = _WorkerTaskError(str(error))
                failure.add_note(traceback.format_exc())
                reply = pickle.dumps(failure)
            pipe.send_bytes(reply)


def _answer(pipe: Connection, request: Job | Function, group: Group, *share: int) -> bytes:
    def learn(fragments: Fragments) -> Actor:
        pipe.send(fragments)
        return pickle.loads(pipe.recv_bytes() or sys.exit())

    if isinstance(request, Job):
        return pickle.dumps(rollout(group, request, learn, *share), pickle.HIGHEST_PROTOCOL)
    return cloudpickle.dumps(request(group))


def exit_with_parent(grace: float = 0) -> None:
    """End this child process as soon as its parent is gone, even by `kill -9`.

    With `grace`, it first gets SIGTERM and that many seconds to tidy up.
    """

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        if grace:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(grace)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
