"""One run: train to a budget of steps, in a folder that it can always resume from."""

import multiprocessing
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from garage.torch.policies.stochastic_policy import StochasticPolicy

from shsodm_garage.envs import GymnasiumEnv, describe_task
from shsodm_garage.errors import UserError
from shsodm_garage.runs.build import Task, build_seeded, closing_ours
from shsodm_garage.runs.evaluate import load_policy
from shsodm_garage.runs.failures import failures_named
from shsodm_garage.runs.process import borrowed_process
from shsodm_garage.runs.saved import SavedRun, check_import, resolve_start
from shsodm_garage.runs.trainer import Callback, RunTrainer
from shsodm_garage.settings.algorithms import Algo, check_named
from shsodm_garage.settings.config import FACTORY, LOGISTICS, BaseConfig
from shsodm_garage.settings.resolve import validate
from shsodm_garage.store.folder import PROGRESS, SNAPSHOT, Folder, RunFolder, new_run_path
from shsodm_garage.store.snapshot import load_snapshot


@dataclass(frozen=True)
class Run:
    """A trained policy and its run folder. It can stand wherever a folder is asked for."""

    path: Path
    policy: StochasticPolicy = field(repr=False)
    config: BaseConfig = field(repr=False)

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def train(
    env: Task,
    *,
    out: Folder | None = None,
    callback: Callback | None = None,
    show_progress: bool = True,
    **settings: Any,
) -> Run:
    """Train one policy.

    Args:
        env: A Gymnasium id, a function that makes the task or a vector environment anew at each
            call, or a `GymnasiumEnv`, through which a callback can change the task.
        out: A new or empty folder. By default, a new one under runs/.
        callback: Called after each epoch with the log's row, as a dict. A number that it adds to
            the row is logged. To stop the run, which can then be resumed, it returns False or
            raises StopIteration.
        show_progress: Draw a progress bar on standard error.
        **settings: Any setting, such as `preset`, `steps` or `seed`. `algo` may be the class of
            a step rule, whose own settings then come here too.
    """
    if isinstance(env, GymnasiumEnv):  # It is whole as it is, whatever `init_from` had.
        settings = {"env_kwargs": {}, "wrappers": []} | settings
    config = resolve_start(env=env if isinstance(env, str) else FACTORY, **settings)
    return start(config, out, show_progress, None if isinstance(env, str) else env, callback)


def start(
    config: BaseConfig,
    path: Folder | None,
    show_progress: bool = False,
    factory: Task | None = None,
    callback: Callback | None = None,
) -> Run:
    """`train`, from settings that are resolved already."""
    _check_caller(callback)
    if path is not None:
        RunFolder(Path(path)).check_unused()
    _note_retired(config)
    with borrowed_process():
        parts = build_seeded(config, factory)  # First, so that a bad config leaves no folder.
        with closing_ours(parts.env, factory):
            record = {}
            if factory is not None:
                config = config.model_copy(update={"env": parts.env.name + FACTORY})
                record["task"] = describe_task(parts.env)
            folder = RunFolder(new_run_path(config) if path is None else Path(path))
            with folder.locked():
                folder.check_unused()
                folder.write_config(config)
                with failures_named("the run", folder):
                    folder.update_record(**record)
                    RunTrainer(folder, config, parts).run(show_progress, callback)
    return Run(folder.path, parts.algorithm.policy, config)


def resume(
    run_folder: Folder,
    env: Task | None = None,
    *,
    algo: Algo | None = None,
    callback: Callback | None = None,
    show_progress: bool = True,
    **logistics: Any,
) -> Run:
    """Continue a run exactly where it stopped, or extend it.

    Args:
        run_folder: The folder, or the `Run`.
        env: The run's task, if it came from a factory, or is a `module:Id` whose module you have
            not imported.
        algo: The run's step rule, if it is your own and this process has not been given it.
        callback: As for `train`.
        show_progress: As for `train`.
        **logistics: New values of `steps`, `workers`, `device`, `snapshot_seconds`, `eval_every`
            or `eval_episodes`.
    """
    _check_caller(callback)
    if others := logistics.keys() - set(LOGISTICS):
        raise UserError(f"only {', '.join(LOGISTICS)} can change on resuming, not {min(others)}")
    saved = SavedRun(run_folder)
    folder = saved.folder
    factory = None if isinstance(env, str) else env
    check_named(saved.config.algo, algo)
    config = validate(saved.config.model_dump() | logistics, imports=True)
    if env is None:
        check_import(config)
    elif isinstance(env, str) and env != config.env:
        raise UserError(f"{folder.path} was trained on {config.env}, not {env}")
    elif factory is not None and not config.has_factory:
        raise UserError(f"this run's task is the id {config.env}, so it takes no factory")
    with folder.locked(), borrowed_process():
        if folder.has_reached(config.steps):
            return Run(folder.path, load_policy(folder.path, env), saved.config)
        saved.check_unedited("resumed")
        if (snapshot := load_snapshot(folder)) is None:
            _check_no_snapshot_was_due(folder, saved.config)
        parts = build_seeded(
            config.model_copy(update={"init_from": None}) if snapshot else config,
            factory,
            snapshot.spaces if snapshot else None,
        )
        with closing_ours(parts.env, factory), failures_named("the run", folder):
            if factory is not None and config.env != parts.env.name + FACTORY:
                raise UserError(f"this run's task is {config.env}, not {parts.env.name}")
            if snapshot:
                saved.snapshot = snapshot
                saved.check_spaces(parts.env, to_train=True)
                saved.adapt(parts.env.spec.action_space)
            if factory is not None:
                _check_same_task(folder, parts.env)
            _note_retired(config)
            trainer = RunTrainer(folder, config, parts, snapshot)
            del saved, snapshot  # A replay buffer would be held twice.
            trainer.run(show_progress, callback)
    return Run(folder.path, parts.algorithm.policy, config)


def _check_same_task(folder: RunFolder, env: GymnasiumEnv) -> None:
    """A report goes on pooling the run by the task that it began with, bar what `apply` changes."""
    old = folder.read_record().get("task", {})
    new = {} if env.history.changes else describe_task(env)
    changed = [key for key in old if new.get(key, old[key]) != old[key]]
    # A checksum also changes with a file's place or MuJoCo's version, which must not strand a run.
    if plain := [f"{key} {new[key]}, not {old[key]}" for key in changed if "#" not in old[key]]:
        raise UserError(
            f"this factory's task has {'; '.join(plain)}. To go on in a changed task, start a "
            "new run with init_from"
        )
    if changed:
        warnings.warn(f"this factory's task is not the run's in {', '.join(changed)}", stacklevel=3)


def _check_no_snapshot_was_due(folder: RunFolder, config: BaseConfig) -> None:
    """A run that was killed before its first snapshot starts again. Any other has lost one."""
    seconds = sum(float(row.get("Time/Epoch", 0)) for row in folder.read_progress()[:-1])
    if folder.has_reached(1) or seconds > config.snapshot_seconds:
        raise UserError(
            f"{folder.path} has no {SNAPSHOT}, so it cannot go on from where its {PROGRESS} ends: "
            "put the snapshot back, or train anew in another folder"
        )


def _note_retired(config: BaseConfig) -> None:
    if retired := getattr(config, "retired", None):
        warnings.warn(
            "these settings are for a former critic. The run goes on under today's method, "
            f"in which its {', '.join(retired)} have no effect",
            stacklevel=3,
        )


def _check_caller(callback: object) -> None:
    if callback is not None and not callable(callback):
        raise UserError(f"callback must be a function of the log's row, not {callback!r}")
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise UserError(
            'a worker is running your script again: put its work under `if __name__ == "__main__":`'
        )
