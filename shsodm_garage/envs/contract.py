"""Gymnasium's interface, and errors that tell a task how it broke it."""

import warnings
from typing import Any

import gymnasium
import numpy as np
from garage import Environment
from gymnasium import spaces

from shsodm_garage.envs.survey import layers
from shsodm_garage.errors import UserError

STEP = "step must return (observation, reward, terminated, truncated, info)"
RESET = "reset must return (observation, info), with a dict for info"


class TaskError(UserError):
    """A task breaks Gymnasium's interface, or cannot be sampled faithfully as it was given."""


class NoTimeLimit(TaskError):
    """A task needs a horizon, and was given none."""


def is_vector(task: Any) -> bool:
    """Whether it steps many copies of a task at once."""
    return isinstance(task, gymnasium.vector.VectorEnv)


def single_spaces(task: Any) -> tuple[spaces.Space, spaces.Space]:
    """The observation and action spaces of one copy."""
    prefix = "single_" * is_vector(task)
    return getattr(task, f"{prefix}observation_space"), getattr(task, f"{prefix}action_space")


def name_of(task: Any) -> str:
    return type(layers(task)[-1]).__name__


def check_kind(task: Any) -> None:
    if isinstance(task, Environment):
        raise TypeError(f"{type(task).__name__} is a garage Environment already: use it as it is")
    if not (hasattr(task, "reset") and hasattr(task, "step")):
        raise TypeError(
            f"expected a Gymnasium id, an environment or its factory, not {type(task).__name__}"
        )
    ask = getattr(task.unwrapped, "call", None) if is_vector(task) else None
    if ask and any(any(ask("has_wrapper_attr", name)) for name in ("obs_rms", "return_rms")):
        raise TaskError(
            "each copy in this vector environment normalises by statistics that no run can keep: "
            "put gymnasium.wrappers.vector.NormalizeObservation or NormalizeReward around it"
        )
    for name in ("observation_space", "action_space"):
        space = getattr(task, name, None)
        if space is None:
            raise TaskError(f"{name_of(task)} has no {name}: set one in __init__")
        if isinstance(task, gymnasium.Env) and not isinstance(space, spaces.Space):
            kind = f"{type(space).__module__}.{type(space).__name__}"
            raise TaskError(f"{name_of(task)}'s {name} is a {kind}: use gymnasium.spaces")


def horizon(task: gymnasium.Env, asked: int | None, task_id: str | None) -> int:
    """The shortest of `asked` and the task's own time limits."""
    limits = [asked]
    if is_vector(task):  # Its spec has the registry's limit, whatever it was made with.
        spec = getattr(task, "spec", None)
        made_with = getattr(spec, "kwargs", {}).get("max_episode_steps")
        limits = [asked or made_with or getattr(spec, "max_episode_steps", None)]
    else:
        for layer in layers(task):
            limits.append(getattr(getattr(layer, "spec", None), "max_episode_steps", None))
            limits.append(vars(layer).get("_max_episode_steps"))
    shortest = min((x for x in limits if x and x > 0), default=None)
    if shortest is None:
        name = task_id or name_of(task)
        raise NoTimeLimit(f"{name} has no time limit, so it needs a horizon: max_episode_length")
    if asked and asked > shortest:
        message = f"the instance's own time limit, {shortest}, is shorter and will apply"
        warnings.warn(message, stacklevel=3)
    return shortest


def reset(task: gymnasium.Env, seed: int | None) -> tuple[Any, dict[str, Any]]:
    try:
        result: Any = task.reset(seed=seed)
    except (TypeError, ValueError) as error:
        if any(f"keyword argument '{name}'" in str(error) for name in ("seed", "options")):
            rule = "reset must take the keyword arguments seed and options"
            raise TaskError(f"{name_of(task)}'s {rule}") from error
        _blame_unpacking(error, f"{name_of(task)}'s {RESET}")
        raise
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if not (is_pair and isinstance(result[1], dict | None)):
        raise TaskError(f"{name_of(task)}'s {RESET}, but returned {_sketch(result)}")
    return result[0], result[1] or {}


def step(task: gymnasium.Env, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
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
        rule = f"reward must be one number, not {_sketch(reward)}"
        raise TaskError(f"{name_of(task)}'s {rule}") from None
    try:
        terminated, truncated = bool(terminated), bool(truncated)
    except ValueError:
        raise TaskError(
            f"{name_of(task)}'s terminated and truncated must be one bool each"
        ) from None
    return observation, reward, terminated, truncated, info if isinstance(info, dict) else {}


def flatten(observation: Any, space: spaces.Space, dtype: Any) -> np.ndarray:
    """A new flat array. Bounds are not checked, since many a good task oversteps its own."""
    if isinstance(space, spaces.Box) and observation is not None:
        array = np.array(observation, dtype)
        if array.shape == space.shape:
            return array.ravel()
        is_transposed = array.ndim == len(space.shape) == 3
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


def _part(observation: Any, space: spaces.Space) -> np.ndarray:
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
    trace: Any = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "")
    if "unpack" in str(error) and module.startswith(("gymnasium.wrappers", "gymnasium.core")):
        raise TaskError(f"{message}: {error}") from error


def _sketch(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"{len(value)} values"
    return repr(value)[:60]
