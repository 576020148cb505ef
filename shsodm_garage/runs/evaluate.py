"""Load a saved policy and score it, on its own task or on a changed one."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from garage.torch.policies.stochastic_policy import StochasticPolicy

from shsodm_garage.envs import GymnasiumEnv, evaluation_copy
from shsodm_garage.errors import UserError
from shsodm_garage.runs.build import Task, closing_ours, make_env, make_policy
from shsodm_garage.runs.failures import failures_named
from shsodm_garage.runs.machine import check_memory
from shsodm_garage.runs.process import borrowed_process, set_seed
from shsodm_garage.runs.saved import SavedRun, check_import, is_same_task
from shsodm_garage.runs.scoring import SEEDS, score
from shsodm_garage.settings.config import FACTORY, MAX_EPISODES, TASK_KEYS, BaseConfig
from shsodm_garage.settings.resolve import validate
from shsodm_garage.store.folder import Folder


def load_policy(
    run_folder: Folder, env: Task | None = None, best: bool = False
) -> StochasticPolicy:
    """A run's policy, normaliser included, for use with `GymnasiumEnv` of the same task.

    Args:
        run_folder: The folder, or the `Run`.
        env: The task, whose spaces must be the run's. It is needed if the run's came from a
            factory, or is a `module:Id` whose module you have not imported.
        best: The run's best policy in place of its last. That goes by the evaluations during
            training if there were any, and otherwise by the epochs' returns.
    """
    with opened(SavedRun(run_folder), env, best) as (policy, _):
        return policy


def evaluate(
    run_folder: Folder,
    env: Task | None = None,
    *,
    episodes: int = 10,
    seed: int = 0,
    deterministic: bool = False,
    best: bool = False,
    **changes: Any,
) -> np.ndarray:
    """A saved policy's return in each of `episodes` episodes that training has not seen.

    From a callback, this scores the policy as it is at that moment. Wrappers that normalise keep
    the statistics that the policy knows, and the returns are of the task's own rewards.

    Args:
        run_folder: The folder, or the `Run`.
        env: The run's task, or another id or factory with the same spaces and bounds.
        episodes: How many to run.
        seed: Picks other fresh episodes.
        deterministic: Take the likeliest action, with no noise.
        best: As for `load_policy`.
        **changes: `env_kwargs`, which go on top of the run's own, or `horizon` or `wrappers`,
            which replace the run's.
    """
    for name, value, low, high in (
        ("episodes", episodes, 1, MAX_EPISODES),
        ("seed", seed, 0, SEEDS - 1),
    ):
        if not (isinstance(value, Integral) and low <= value <= high):
            raise UserError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    saved = SavedRun(run_folder)
    with (
        opened(saved, env, best, seed, **changes) as (policy, task),
        failures_named("the evaluation"),
        evaluation_copy(task) as frozen,
    ):
        saved.restore_wrappers(frozen, best)
        return score(
            policy, frozen, episodes, SEEDS + seed, deterministic, saved.config.n_envs
        ).returns


@contextmanager
def opened(
    saved: SavedRun, env: Task | None, best: bool, seed: int = 0, /, **changes: Any
) -> Iterator[tuple[StochasticPolicy, GymnasiumEnv]]:
    """A run's policy, and the task to try it on. The arguments are `evaluate`'s."""
    saved.check_unedited("loaded", ("env", "policy"))
    config = _changed(saved.config, env, changes)
    factory = None if isinstance(env, str) else env
    with borrowed_process():
        set_seed(SEEDS + seed)  # For tasks that draw from the global streams.
        with closing_ours(make_env(config, factory, saved.snapshot.spaces), factory) as task:
            saved.check_spaces(task)
            check_memory(config, task.spec, to_train=False)
            saved.load_into(policy := make_policy(config, task.spec), best)
            yield policy, task


def _changed(config: BaseConfig, env: Task | None, changes: dict[str, Any]) -> BaseConfig:
    """The run's config for this task. Keyword arguments stay with the task that they were for."""
    if others := changes.keys() - set(TASK_KEYS[1:]):
        allowed = ", ".join(TASK_KEYS[1:])
        raise UserError(f"a saved policy's task can change in {allowed}, not in {min(others)}")
    values: dict[str, Any] = config.model_dump() | {"init_from": None}
    if env is None:
        check_import(config)
    elif isinstance(env, GymnasiumEnv):  # It is whole as it is.
        values |= {"env": FACTORY, "env_kwargs": {}, "horizon": None, "wrappers": []}
    elif isinstance(env, str) and is_same_task(env, config.env):
        values["env"] = env
    elif isinstance(env, str) or not config.has_factory:
        values |= {"env": env if isinstance(env, str) else FACTORY, "env_kwargs": {}}
    changed = validate(values | changes)
    return changed.model_copy(update={"env_kwargs": values["env_kwargs"] | changed.env_kwargs})
