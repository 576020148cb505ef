"""Gymnasium as a garage Environment."""

import pickle
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from garage import Environment, EnvSpec, EnvStep, StepType
from garage.experiment.deterministic import get_seed
from gymnasium.utils import EzPickle

from shsodm_garage.checks import check_count
from shsodm_garage.envs import contract, registry, spaces
from shsodm_garage.envs.copying import copy_model
from shsodm_garage.envs.infos import SteadyInfo, flat_copy
from shsodm_garage.envs.source import FromFactory, FromId, FromInstance, Source, as_gymnasium

TRUNCATED = "TimeLimit.truncated"
NOT_SETTINGS = ("_ezpickle_args", "_np_random_seed")


class GymnasiumEnv(Environment):
    """A Gymnasium task, or an old-API gym one, with flat observations and bounded actions.

    Args:
        env: An id, such as "Hopper-v5" or "my_module:MyTask-v0", or a factory, such as
            `lambda: MyTask(mass=2)`. Either is made afresh for each slot. An instance is copied.
        max_episode_length: The horizon. By default, the task's own time limit.
        rescale_actions: Show the policy [−1, 1] for each finite action interval, as garage's
            `normalize` does. Actions are clipped to their bounds either way.
        **kwargs: For `gymnasium.make`, or for the factory.

    Attributes:
        task: The Gymnasium environment. Edits to it reach every slot before the next batch.
        task_id: Its id, if it was made from one with no keyword arguments.
        actions: The map from a policy's actions to the task's.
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
        maker: FromId | FromFactory | None = None
        if isinstance(env, str):
            maker = FromId(env, max_episode_length, kwargs)
            task = maker.first(kwargs)
        elif isinstance(env, type) or (callable(env) and not hasattr(env, "step")):
            maker = FromFactory(env, kwargs)
            task = maker.first(kwargs)
        elif kwargs:
            raise TypeError(f"keyword arguments ({', '.join(kwargs)}) need an id or a factory")
        else:
            task = as_gymnasium(env)
        self._begin(task, Source(task, maker, []))
        self.actions = spaces.action_map(task.action_space, rescale_actions)
        self._flat_space = spaces.flat_observation_space(task.observation_space)
        seen = spaces.policy_observation_space(task.observation_space, self._flat_space)
        horizon = contract.horizon(task, max_episode_length, self.task_id)
        self._spec = EnvSpec(seen, self.actions.space, horizon)
        self._next_seed: int | None = None

    def _begin(self, task: gymnasium.Env, source: Source) -> None:
        """Start between episodes, with a random stream of our own."""
        self.task, self._source, space = task, source, task.observation_space
        is_flat = isinstance(space, gymnasium.spaces.Box) and len(space.shape) == 1
        self._flat_shape = space.shape if is_flat else None  # Such an array needs only a copy.
        self._steps: int | None = None
        self._is_seeded = self._is_closed = self.is_slot = False
        self._reset_info, self._step_info = SteadyInfo(), SteadyInfo()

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

    @property
    def source(self) -> Source:
        if not self._source.follows(self.task):  # Wrapped anew, so only a copy can match it.
            self._source = Source(self.task, None, [])
        return self._source

    def apply(self, function: Callable[[gymnasium.Env], Any]) -> None:
        """Call `function` on `task` now, and on each slot's task before its next episode."""
        self.source.apply(function)

    def own_attributes(self) -> dict[str, Any]:
        """The public ones but the task, and so any that a subclass adds."""
        return {k: v for k, v in vars(self).items() if k != "task" and not k.startswith("_")}

    def seed(self, seed: int) -> None:
        """Seed the next reset."""
        self._next_seed = seed

    def reset(self) -> tuple[np.ndarray, dict[str, Any]]:
        seed, self._next_seed = self._next_seed, None
        if seed is None and not self._is_seeded and get_seed() is not None:
            # garage's samplers never seed an environment, so draw from what `set_seed` seeded.
            seed = int(np.random.randint(2**31))
        self._steps, self._is_seeded, self._is_closed = 0, True, False
        with self._source.playing("reset"):
            observation, info = contract.reset(self.task, seed)
        info = flat_copy(info)
        return self._flatten(observation), info if self.is_slot else self._reset_info(info)

    def step(self, action: Any) -> EnvStep:
        if self._steps is None:
            raise RuntimeError("call reset() before step(), and again after an episode ends")
        with self._source.playing("step"):
            observation, reward, ending, info = self.advance(self.actions.to_task(action))
        self._steps += 1
        at_horizon = self._steps >= self._spec.max_episode_length
        is_cut = ending is StepType.TIMEOUT or (at_horizon and ending is None)
        # Before the horizon garage's workers stop only at TERMINAL, so an early cut is one too.
        if ending is StepType.TERMINAL or (is_cut and not at_horizon):
            kind = StepType.TERMINAL
        else:
            kind = StepType.get_step_type(self._steps, self._spec.max_episode_length, False)
        if kind in (StepType.TERMINAL, StepType.TIMEOUT):
            self._steps = None
        info = (info if self.is_slot else self._step_info(info)) | {TRUNCATED: is_cut}
        return EnvStep(self._spec, action, reward, observation, info, kind)

    def advance(self, action: Any) -> tuple[np.ndarray, float, StepType | None, dict[str, Any]]:
        """One step in the task's own units, with no horizon but the task's."""
        observation, reward, terminated, truncated, info = contract.step(self.task, action)
        ending = StepType.TERMINAL if terminated else StepType.TIMEOUT if truncated else None
        return self._flatten(observation), reward, ending, flat_copy(info)

    def render(self, mode: str) -> Any:
        """Render in the `render_mode` that the task was made with."""
        self._validate_render_mode(mode)
        with self._source.playing("render"):
            return self.task.render()

    def visualize(self) -> None:
        self.render("human")

    def close(self) -> None:
        # garage closes again on deletion, even after a failed __init__.
        if not getattr(self, "_is_closed", True):
            self._is_closed = True
            self.task.close()

    def _flatten(self, observation: Any) -> np.ndarray:
        if type(observation) is np.ndarray and observation.shape == self._flat_shape:
            return observation.astype(self._flat_space.dtype)
        try:
            return contract.flatten(
                observation, self.task.observation_space, self._flat_space.dtype
            )
        except (ValueError, TypeError, LookupError) as error:
            raise contract.TaskError(
                f"{contract.name_of(self.task)} gave an observation that does not fit its "
                f"observation_space: {error if isinstance(error, ValueError) else repr(error)}"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        source = self.source
        source.note_edits()
        changes = source.journal.since(0) if source.maker else []
        state = {k: v for k, v in vars(self).items() if k != "_source"}
        return state | {"task": (source.maker or FromInstance(self.task), changes)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["task"], bytes):
            task, maker, changes = _load_old(state["task"]), None, []
        else:
            maker, changes = state["task"]
            task = maker()
        for change in changes:
            change(task)
        self.__dict__.update({"_flat_space": state["_spec"].observation_space} | state)
        self._begin(task, Source(task, None if isinstance(maker, FromInstance) else maker, changes))


def settings(task: gymnasium.Env) -> dict[str, Any]:
    """What plain pickling loses of a MuJoCo task, which it rebuilds from its arguments."""
    if not (isinstance(task.unwrapped, EzPickle) and hasattr(task.unwrapped, "mujoco_renderer")):
        return {}
    plain = (bool, int, float, tuple, np.number, np.ndarray)
    return {
        name: value
        for name, value in vars(task.unwrapped).items()
        if name == "model" or (isinstance(value, plain) and name not in NOT_SETTINGS)
    }


def _load_old(pickled: bytes) -> gymnasium.Env:
    """Version 0.1 pickled a task beside its `settings`."""
    with registry.quiet_construction():
        task, carried = pickle.loads(pickled)
    if "model" in carried:
        copy_model(carried.pop("model"), task.unwrapped.model)
    vars(task.unwrapped).update(carried)
    return task
