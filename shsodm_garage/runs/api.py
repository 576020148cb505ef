"""What `import shsodm_garage` offers for a whole run. Each call does what its command does."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.runs import evaluate as evaluation
from shsodm_garage.runs import run
from shsodm_garage.runs.run import Run
from shsodm_garage.runs.saved import resolve_start
from shsodm_garage.runs.trainer import Callback
from shsodm_garage.settings.config import FACTORY
from shsodm_garage.store.folder import RunFolder

Folder = str | os.PathLike[str]


def train(
    env: Any,
    *,
    out: Folder | None = None,
    callback: Callback | None = None,
    show_progress: bool = True,
    **settings: Any,
) -> Run:
    """Train one policy.

    Args:
        env: A Gymnasium id, a function that makes the task anew at each call, or a
            `GymnasiumEnv`, through which a callback can change the task.
        out: A new or empty folder. By default, a new one under runs/.
        callback: Called after each epoch with the log's row, as a dict. To stop the run, which
            can then be resumed, it returns False or raises StopIteration.
        show_progress: Draw a progress bar on standard error.
        **settings: Any key of docs/configuration.md, such as `preset`, `algo`, `steps` or `seed`.
    """
    _check_callback(callback)
    factory = _factory(env)
    config = resolve_start(env=env if factory is None else FACTORY, **settings)
    return run.train(config, out, show_progress, factory=factory, callback=callback)


def resume(
    run_folder: Folder,
    env: Any = None,
    *,
    callback: Callback | None = None,
    show_progress: bool = True,
    **logistics: Any,
) -> Run:
    """Continue a run exactly where it stopped, or extend it.

    Args:
        run_folder: The folder, or the `Run`.
        env: The factory, if the run was made from one.
        callback: As for `train`.
        show_progress: As for `train`.
        **logistics: New values of `steps`, `workers` or `device`.
    """
    _check_callback(callback)
    if others := logistics.keys() - {"steps", "workers", "device"}:
        raise UserError(f"only steps, workers and device can change on resuming, not {min(others)}")
    folder, factory = RunFolder(Path(run_folder)), _factory(env)
    if isinstance(env, str) and env != (task := folder.read_config().env):
        raise UserError(f"{folder.path} was trained on {task}, not {env}")
    run.resume(folder.path, show_progress, factory=factory, callback=callback, **logistics)
    config = folder.read_config()
    return Run(folder.path, evaluation.load_policy(folder.path, factory or config.env), config)


def evaluate(
    run_folder: Folder,
    env: Any = None,
    *,
    episodes: int = 10,
    seed: int = 0,
    deterministic: bool = False,
    best: bool = False,
) -> np.ndarray:
    """A saved policy's return in each of `episodes` episodes that training has not seen.

    `env` and `best` are as for `load_policy`. With `deterministic`, it takes its likeliest action.
    """
    policy = evaluation.load_policy(run_folder, env, best)
    return evaluation.evaluate(
        Path(run_folder), policy, episodes, seed, deterministic, _factory(env), best
    )


def _factory(env: Any) -> Any:
    return None if isinstance(env, str) else env


def _check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise UserError(f"callback must be a function of the log's row, not {callback!r}")
