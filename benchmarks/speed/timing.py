"""What the benchmarks of steps a second share."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from dowel import LogOutput, TabularInput, logger
from garage import Trainer
from garage.experiment import SnapshotConfig
from garage.trainer import TrainArgs

from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.settings.resolve import resolve
from shsodm_garage.store.folder import RunFolder
from shsodm_garage.store.outputs import RunFiles

BATCH, WARM_UP_EPOCHS = 10_000, 15
Work = Callable[[], int]  # Does about one batch, and returns its steps.


def timed_config(env: str, **settings: Any) -> BaseConfig:
    """The `paper` preset, with HalfCheetah's whole episodes, as most users of that task have."""
    whole = {"horizon": None} if env == "HalfCheetah-v4" else {}
    return resolve(None, env=env, device="cpu", **({"preset": "paper"} | whole | settings))


def speed(work: Work, threads: int = 1) -> float:
    torch.set_num_threads(threads)
    began = time.perf_counter()
    rate = work() / (time.perf_counter() - began)
    torch.set_num_threads(1)
    return rate


def training(algo: Any, env: Any, scratch: str) -> Work:
    """One epoch under garage's Trainer, logging included, with the workers left running."""
    trainer = Trainer(SnapshotConfig(scratch, "none", 1))
    trainer.setup(algo, env)
    trainer._train_args = TrainArgs(1, BATCH, False, False, False, 0)

    def epoch() -> int:
        before = trainer.total_env_steps
        algo.train(trainer)
        return trainer.total_env_steps - before

    return epoch


class _ToFiles(LogOutput):
    types_accepted = (TabularInput,)

    def __init__(self, files: RunFiles) -> None:
        self._files = files

    def record(self, data: TabularInput, prefix: str = "") -> None:
        self._files.write({key: float(value) for key, value in data.as_dict.items()})


def log_to_scratch(stack: ExitStack) -> str:
    """A scratch run folder, which takes the log until `stack` closes."""
    scratch = stack.enter_context(tempfile.TemporaryDirectory())
    logger.add_output(_ToFiles(stack.enter_context(closing(RunFiles(RunFolder(Path(scratch)))))))
    stack.callback(logger.remove_all)
    return scratch


def rate(rounds: list[dict[str, float]], key: str) -> str:
    return f"{np.median([r[key] for r in rounds]):,.0f}"


def ratio(rounds: list[dict[str, float]], top: str, bottom: str) -> str:
    low, middle, high = np.percentile([r[top] / r[bottom] for r in rounds], [0, 50, 100])
    return f"{middle:#.3g} ({low:#.3g}–{high:#.3g})"
