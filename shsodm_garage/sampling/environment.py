"""Gymnasium as a garage Environment."""

import functools
import pickle
import warnings
from typing import Any, cast

import cloudpickle
import gymnasium
import numpy as np
from garage import Environment, EnvSpec, EnvStep, StepType
from garage.experiment.deterministic import get_seed
from gymnasium.utils import EzPickle

from shsodm_garage.optim.checks import check_count
from shsodm_garage.sampling import registry
from shsodm_garage.sampling.old_gym import OldGymEnv
from shsodm_garage.sampling.spaces import (
    action_map,
    flat_observation_space,
    policy_observation_space,
)

TRUNCATED = "TimeLimit.truncated"
NOT_SETTINGS = ("_ezpickle_args", "_np_random_seed")


class GymnasiumEnv(Environment):
    """A Gymnasium task, or an old-API gym one, with flat observations and bounded actions.

    Args:
        env: An id, such as "Hopper-v4" or "my_module:MyTask-v0"; a factory, which is called
            once for each slot; or an instance.
        max_episode_length: The horizon. By default, the task's own time limit.
        rescale_actions: Show the policy [−1, 1] for each finite action interval, as garage's
            `normalize` does. Actions are clipped to their bounds either way.
        **kwargs: For `gymnasium.make`, with an id.

    Attributes:
        task: The Gymnasium environment.
        task_id: Its id, if it was made from one with no keyword arguments.
    """

    def __init__(
        self,
        env: Any,
        max_episode_length: int | None = None,
        rescale_actions: bool = True,
        **kwargs: Any,
    ) -> None:
        max_episode_length = kwargs.pop("max_episode_steps", max_episode_length)
        check_count(max_episode_length=max_episode_length)
        self.task_id = env if isinstance(env, str) and not kwargs else None
        self._factory = None
        if isinstance(env, type) or (callable(env) and not hasattr(env, "step")):
            self._factory = functools.partial(env, **kwargs)
            with registry.quiet_construction():
                env, kwargs = self._factory(), {}
        if isinstance(env, str):
            env = registry.make(env, max_episode_length, kwargs)
        elif kwargs:
            raise TypeError(f"keyword arguments ({', '.join(kwargs)}) need an id, not an instance")
        elif isinstance(env, gymnasium.vector.VectorEnv):
            raise TypeError("pass a single environment, not a VectorEnv: the sampler makes copies")
        self.task = env if isinstance(env, gymnasium.Env) else OldGymEnv(env)
        self.actions = action_map(self.task.action_space, rescale_actions)
        self._flat_space = flat_observation_space(self.task.observation_space)
        observation_space = policy_observation_space(self.task.observation_space, self._flat_space)
        limits = [limit for limit in (max_episode_length, *_time_limits(env)) if limit]
        if not limits:
            raise ValueError(
                f"{self.task_id or type(self.task.unwrapped).__name__} has no time limit, so it "
                "needs a horizon: pass max_episode_length, or --set horizon=N"
            )
        if max_episode_length and max_episode_length > min(limits):
            message = f"the instance's own time limit, {min(limits)}, is shorter and will apply"
            warnings.warn(message, stacklevel=2)
        self._spec = EnvSpec(observation_space, self.actions.space, min(limits))
        self._steps: int | None = None
        self._next_seed: int | None = None
        self._is_seeded = False

    @property
    def spec(self) -> EnvSpec:
        return self._spec

    @property
    def observation_space(self) -> Any:
        return self._flat_space

    @property
    def action_space(self) -> Any:
        return self._spec.action_space

    @property
    def render_modes(self) -> list[str]:
        return [self.task.render_mode] if self.task.render_mode else []

    def seed(self, seed: int) -> None:
        """Seed the next reset."""
        self._next_seed = seed

    def reset(self) -> tuple[np.ndarray, dict[str, Any]]:
        seed, self._next_seed = self._next_seed, None
        if seed is None and not self._is_seeded and get_seed() is not None:
            # garage's samplers never seed an environment, so draw from what `set_seed` seeded.
            seed = int(np.random.randint(2**31))
        self._steps, self._is_seeded = 0, True
        return self._flatten(self.task.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> EnvStep:
        if self._steps is None:
            raise RuntimeError("call reset() before step(), and again after an episode ends")
        observation, reward, terminated, truncated, _ = self.task.step(self.actions.to_task(action))
        reward = float(np.asarray(reward).item())
        self._steps += 1
        at_horizon = self._steps >= self._spec.max_episode_length
        # Before the horizon garage's workers stop only at TERMINAL, so an early cut is one too.
        if terminated or (truncated and not at_horizon):
            kind = StepType.TERMINAL
        else:
            kind = StepType.get_step_type(self._steps, self._spec.max_episode_length, False)
        if kind in (StepType.TERMINAL, StepType.TIMEOUT):
            self._steps = None
        info = {TRUNCATED: bool((truncated or at_horizon) and not terminated)}
        return EnvStep(self._spec, action, reward, self._flatten(observation), info, kind)

    def render(self, mode: str) -> Any:
        """Render in the `render_mode` that the task was made with."""
        self._validate_render_mode(mode)
        return self.task.render()

    def visualize(self) -> None:
        self.render("human")

    def close(self) -> None:
        if hasattr(self, "task"):  # garage closes on deletion, even after a failed __init__.
            self.task.close()

    def _flatten(self, observation: Any) -> np.ndarray:
        if not isinstance(self.task.observation_space, gymnasium.spaces.Box):
            observation = gymnasium.spaces.flatten(self.task.observation_space, observation)
        return np.array(observation, self.observation_space.dtype).ravel()

    def __getstate__(self) -> dict[str, Any]:
        # A copy starts between episodes, with a random stream of its own.
        state = {**self.__dict__, "_steps": None, "_is_seeded": False}
        whole = self._factory or (self.task, settings(self.task))
        state["task"], state["_factory"] = cloudpickle.dumps(whole), None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        with registry.quiet_construction():
            whole = pickle.loads(state["task"])
            task: Any
            carried: Any
            task, carried = (whole(), {}) if callable(whole) else whole
        task = cast(Any, task if isinstance(task, gymnasium.Env) else OldGymEnv(task))
        state = {"_flat_space": state["_spec"].observation_space, **state}
        state["_factory"] = whole if callable(whole) else None
        if "model" in carried:  # In place, because the task's data and renderer point at it.
            _copy_model(carried.pop("model"), task.unwrapped.model)
        vars(task.unwrapped).update(carried)
        self.__dict__.update(state, task=task)


def settings(task: gymnasium.Env) -> dict[str, Any]:
    """What pickling would lose: a MuJoCo task is rebuilt from its constructor's arguments."""
    if not (isinstance(task.unwrapped, EzPickle) and hasattr(task.unwrapped, "mujoco_renderer")):
        return {}
    plain = (bool, int, float, tuple, np.number, np.ndarray)
    return {
        name: value
        for name, value in vars(task.unwrapped).items()
        if name == "model" or (isinstance(value, plain) and name not in NOT_SETTINGS)
    }


def _copy_model(source: Any, target: Any) -> None:
    for part, into in ((source, target), (source.opt, target.opt)):
        for name in dir(part):
            value = None if name.startswith("_") else getattr(part, name)
            if isinstance(value, np.ndarray) and value.flags.writeable:
                getattr(into, name)[...] = value
            elif part is not source and isinstance(value, int | float):
                setattr(into, name, value)


def _time_limits(env: Any) -> list[int | None]:
    limits = [getattr(getattr(env, "spec", None), "max_episode_steps", None)]
    while env is not None:
        limits.append(vars(env).get("_max_episode_steps"))
        env = vars(env).get("env")
    return limits
