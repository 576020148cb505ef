"""Persistent processes that share a round of episodes, and fail fast together."""

import multiprocessing
import os
import pickle
import random
import signal
import sys
import threading
import traceback
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle
import numpy as np
import torch
from garage import Environment
from threadpoolctl import threadpool_limits

from shsodm_garage.sampling.locomotion import make_group
from shsodm_garage.sampling.rollout import Episode, Round, rollout


class WorkerError(RuntimeError):
    """A sampling worker raised or died. A note on the exception holds its traceback."""


class LocalWorker:
    """The one-worker case, in this process."""

    def __init__(self, env: Environment, n_slots: int) -> None:
        self._group = make_group(env, n_slots)

    def run(self, job: Round) -> dict[int, Episode]:
        return rollout(self._group, job)

    def close(self) -> None:
        self._group.close()


class WorkerPool:
    def __init__(self, env: Environment, n_slots: int, n_workers: int) -> None:
        # Forking spares each worker the import of torch, but is safe on Linux alone.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._workers = {}
        for number in range(n_workers):
            ours, theirs = context.Pipe()
            arguments = (theirs, cloudpickle.dumps(env), n_slots, number, n_workers)
            process = context.Process(target=_serve, args=arguments, daemon=True)
            process.start()
            theirs.close()
            self._workers[ours] = process

    def run(self, job: Round) -> dict[int, Episode]:
        message, episodes, pending = cloudpickle.dumps(job), {}, list(self._workers)
        try:
            for pipe in pending:
                pipe.send_bytes(message)
            while pending:
                ready = wait(pending)
                pipe = next(pipe for pipe in pending if pipe in ready)
                reply = pickle.loads(pipe.recv_bytes())
                if isinstance(reply, WorkerError):
                    raise reply
                episodes.update(reply)
                pending.remove(pipe)
        except (EOFError, OSError):
            process = self._workers[pipe]
            process.join(1)
            raise WorkerError(f"a sampling worker died (exit code {process.exitcode})") from None
        return episodes

    def close(self) -> None:
        for pipe, process in self._workers.items():
            process.kill()
            process.join()
            pipe.close()


def _serve(pipe: Connection, pickled_env: bytes, n_slots: int, number: int, n_workers: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    exit_with_parent()
    torch.set_num_threads(1)
    threadpool_limits(1)
    group = None
    while True:
        try:
            message = pipe.recv_bytes()
        except EOFError:
            return
        reply: dict[int, Episode] | WorkerError
        try:
            job = pickle.loads(message)
            # For tasks that draw from global state, which forked workers would all share.
            random.seed(job.action_seed + number)
            np.random.seed((job.action_seed + number) % 2**32)
            group = group or make_group(pickle.loads(pickled_env), n_slots)
            reply = rollout(group, job, number, n_workers)
        except Exception as error:
            reply = WorkerError(f"a sampling worker raised {type(error).__name__}: {error}")
            reply.add_note(traceback.format_exc())
        pipe.send_bytes(pickle.dumps(reply, pickle.HIGHEST_PROTOCOL))


def exit_with_parent() -> None:
    """End this child process as soon as its parent is gone, even by `kill -9`."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
