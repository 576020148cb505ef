"""Gymnasium's interface, and errors that tell a task how it broke it."""

import re
import traceback
import warnings
from typing import Any

import gymnasium
import numpy as np
from garage import Environment
from gymnasium import spaces
from numpy.typing import DTypeLike

from shsodm_garage.envs.infos import Info
from shsodm_garage.envs.survey import layers
from shsodm_garage.errors import UserError

STEP = "step must return (observation, reward, terminated, truncated, info)"
RESET = "reset must return (observation, info), with a dict for info"


class TaskError(UserError):
    """A task breaks Gymnasium's interface, or cannot be sampled faithfully as it was given."""


class NoTimeLimit(TaskError):
    """A task needs a horizon, and was given none."""


def is_vector(task: object) -> bool:
    """Whether it steps many copies of a task at once."""
    return isinstance(task, gymnasium.vector.VectorEnv)


def single_spaces(task: Any) -> tuple[spaces.Space, spaces.Space]:
    """The observation and action spaces of one copy."""
    if is_vector(task):
        return task.single_observation_space, task.single_action_space
    return task.observation_space, task.action_space


def sub_tasks(task: object) -> list[gymnasium.Env]:
    """The copies inside a vector environment that steps them one by one in this process."""
    core = layers(task)[-1]
    return core.envs if isinstance(core, gymnasium.vector.SyncVectorEnv) else []


def name_of(task: object) -> str:
    return type(layers(task)[-1]).__name__


def check_kind(task: Any) -> None:
    if isinstance(task, Environment):
        raise TypeError(f"{type(task).__name__} is a garage Environment already: use it as it is")
    if not (hasattr(task, "reset") and hasattr(task, "step")):
        raise TypeError(
            f"expected a Gymnasium id, an environment or its factory, not {type(task).__name__}"
        )
    for name in ("observation_space", "action_space"):
        space = getattr(task, name, None)
        if space is None:
            raise TaskError(f"{name_of(task)} has no {name}: set one in __init__")
        if isinstance(task, gymnasium.Env) and not isinstance(space, spaces.Space):
            raise TaskError(f"{name_of(task)}'s {name} is a {type(space)}: use gymnasium.spaces")
    if is_vector(task):
        autoreset_mode(task)
        ask = getattr(task.unwrapped, "call", None)
        if ask and any(ask("has_wrapper_attr", "obs_rms") + ask("has_wrapper_attr", "return_rms")):
            raise TaskError(
                "each copy in this vector environment normalises by statistics that no run can "
                "keep: put gymnasium.wrappers.vector.NormalizeObservation or NormalizeReward "
                "around it"
            )


def autoreset_mode(task: Any) -> str:
    """When a vector environment resets a copy. A guess would drop a step or invent one."""
    # Gymnasium's own may keep `metadata` in a dict that other vector environments overwrite.
    mode = getattr(task.unwrapped, "autoreset_mode", task.metadata.get("autoreset_mode"))
    mode = getattr(mode, "value", mode)
    if mode not in ("NextStep", "SameStep", "Disabled"):
        raise TaskError(
            f"{name_of(task)} does not say when it resets a copy: set its "
            "metadata['autoreset_mode'] to 'NextStep', 'SameStep' or 'Disabled'"
        )
    return mode


def time_limit(task: Any) -> int | None:
    """The task's own. A `TimeLimit` knows better than a spec, which has what was registered."""
    chain = layers(task)
    specs = [getattr(layer, "spec", None) for layer in chain]
    in_force = [vars(layer).get("_max_episode_steps") for layer in chain]
    if is_vector(task):
        in_force.append(getattr(specs[0], "kwargs", {}).get("max_episode_steps"))
    registered = [getattr(spec, "max_episode_steps", None) for spec in specs]
    limits = in_force if any(in_force) else registered
    return min((limit for limit in limits if limit and limit > 0), default=None)


def shorter(horizon: int | None, limit: int | None) -> int | None:
    """Both hold, and a horizon that can never be reached gets a warning."""
    if horizon and limit and limit < horizon:
        message = f"the task's own time limit, {limit} (max_episode_steps), is shorter than the "
        warnings.warn(f"{message}horizon, {horizon}, and will apply", stacklevel=3)
        return limit
    return horizon or limit


def reset(task: gymnasium.Env, seed: int | None) -> tuple[object, Info]:
    try:
        result: Any = task.reset(seed=seed)
    except (TypeError, ValueError) as error:
        if re.search("keyword argument '(seed|options)'", str(error)):
            raise TaskError(
                f"{name_of(task)}'s reset must take the keyword arguments seed and options"
            ) from error
        _blame_unpacking(error, f"{name_of(task)}'s {RESET}")
        raise
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if not (is_pair and isinstance(result[1], dict | None)):
        raise TaskError(f"{name_of(task)}'s {RESET}, but returned {_sketch(result)}")
    return result[0], result[1] or {}


def step(task: gymnasium.Env, action: object) -> tuple[object, float, bool, bool, Info]:
    try:
        result: Any = task.step(action)
    except (TypeError, ValueError) as error:
        _blame_unpacking(error, f"{name_of(task)}'s {STEP}")
        raise
    try:
        observation, reward, terminated, truncated, info = result
    except (TypeError, ValueError):
        raise TaskError(f"{name_of(task)}'s {STEP}, but returned {_sketch(result)}") from None
    try:
        reward = float(reward if isinstance(reward, float) else np.asarray(reward).item())
    except (TypeError, ValueError):
        raise TaskError(
            f"{name_of(task)}'s reward must be one number, not {_sketch(reward)}"
        ) from None
    info = info if isinstance(info, dict) else {}
    try:
        return observation, reward, bool(terminated), bool(truncated), info
    except ValueError:
        raise TaskError(
            f"{name_of(task)}'s terminated and truncated must be one bool each"
        ) from None


def flatten(observation: Any, space: spaces.Space, dtype: DTypeLike) -> np.ndarray:
    """A new flat array. Bounds are not checked, since many a good task oversteps its own."""
    if isinstance(space, spaces.Box) and observation is not None:
        array = np.array(observation, dtype)
        is_transposed = array.ndim == len(space.shape) == 3 and array.shape != space.shape
        if array.size == space.low.size and not is_transposed:
            return array.ravel()
    elif isinstance(space, spaces.Dict):
        return np.concatenate([_part(observation[key], space[key]) for key in space], dtype=dtype)
    elif isinstance(space, spaces.Tuple):
        parts = zip(observation, space.spaces, strict=True)
        return np.concatenate([_part(value, part) for value, part in parts], dtype=dtype)
    elif observation is not None and _is_in_range(observation, space):
        return np.array(spaces.flatten(space, observation), dtype)
    raise ValueError(f"{_sketch(observation)} is not in {space}")


def _part(observation: object, space: spaces.Space) -> np.ndarray:
    """In the part's own precision, as Gymnasium flattens it."""
    return flatten(observation, space, space.dtype if isinstance(space, spaces.Box) else float)


def _is_in_range(observation: Any, space: spaces.Space) -> bool:
    """Gymnasium would wrap a negative index round, and mark the wrong entry."""
    if isinstance(space, spaces.Discrete):
        return bool(0 <= observation - space.start < space.n)
    if isinstance(space, spaces.MultiDiscrete):
        index = np.reshape(observation, space.shape) - space.start
        return bool(((index >= 0) & (index < space.nvec)).all())
    return not isinstance(space, spaces.MultiBinary) or np.size(observation) == np.prod(space.shape)


def _blame_unpacking(error: Exception, message: str) -> None:
    """Gymnasium's wrappers unpack a result before we see it, and their error names no task."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    if "unpack" in str(error) and module.startswith(("gymnasium.wrappers", "gymnasium.core")):
        raise TaskError(f"{message}: {error}") from error


def _sketch(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"{len(value)} values"
    return repr(value)[:60]
