"""The environments that episodes run in."""

import random
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import gymnasium
import numpy as np
from garage import Environment, StepType
from garage.envs.multi_env_wrapper import MultiEnvWrapper, round_robin_strategy
from gymnasium import spaces

from shsodm_garage.envs import streams
from shsodm_garage.envs.changes import Change
from shsodm_garage.envs.contract import TaskError, name_of, single_spaces
from shsodm_garage.envs.copying import Frozen
from shsodm_garage.envs.environment import TRUNCATED, GymnasiumEnv, gymnasium_envs
from shsodm_garage.envs.infos import Info, flat_copy
from shsodm_garage.envs.survey import find, layers
from shsodm_garage.envs.wrappers import Moments, write_moments


class Update(NamedTuple):
    """What brings the copies of one `GymnasiumEnv` up to date."""

    changes: list[Change]
    moments: list[Moments]


class Copy:
    """One environment, with the `GymnasiumEnv`s inside it and its episode's stream of seeds."""

    def __init__(self, env: Environment, inner: list[GymnasiumEnv]) -> None:
        self.env = env
        self.inner = inner
        self.seeds = random.Random()
        self._generators: list[object] | None = None
        for each in inner:
            each.become_copy()
        self._multi_task = []
        while env is not None:
            if isinstance(env, MultiEnvWrapper) and env._sample_strategy is round_robin_strategy:
                self._multi_task.append(env)
            env = vars(env).get("_env")

    def update(self, updates: list[Update], seed: str) -> None:
        for env, (changes, moments) in zip(self.inner, updates, strict=False):
            if changes:
                self._generators = None
                with streams.borrowed(seed):
                    for change in changes:
                        change(env.task)
            write_moments(env.task, moments)

    def seed(self, seed: int, number: int) -> None:
        """Make the next episode depend on its seed and number, not on what this copy ran before."""
        self.seeds.seed(seed)
        if self._generators is None:
            self._generators = self._find_generators()
        streams.reseed(self._generators, self.seeds)
        # Each inner one too, since a MultiEnvWrapper passes the seed to the task that last ran.
        for each in [self.env, *self.inner]:
            if callable(getattr(each, "seed", None)):
                each.seed(seed)
        for wrapper in self._multi_task:
            wrapper._active_task_index = (number - 1) % wrapper.num_tasks

    def reset(self) -> tuple[np.ndarray, Info]:
        """The first observation, flat, and its info."""
        observation, info = self.env.reset()
        return self._flatten(observation), flat_copy(info or {})

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, StepType | None, Info]:
        """A policy's action, through garage's interface. The step type is None but at the end."""
        step = self.env.step(action)
        info = flat_copy(step.env_info)
        is_cut = info.pop(TRUNCATED, False)
        ending = None if not step.last else StepType.TIMEOUT if is_cut else step.step_type
        return self._flatten(step.observation), np.asarray(step.reward, float).item(), ending, info

    def _flatten(self, observation: object) -> np.ndarray:
        if isinstance(observation, np.ndarray) and observation.ndim == 1:
            return observation.copy()
        return self.env.observation_space.flatten(observation)

    def _find_generators(self) -> list[object]:
        """Those that the task keeps for itself, which could otherwise be alike in every copy."""
        roots: list[object] = [self.env]
        for env in self.inner:
            core = layers(env.task)[-1]
            if not type(core).__module__.startswith("gymnasium.envs."):
                owners = (env.task.unwrapped, core.observation_space, core.action_space)
                roots += map(_lazy_generators, owners)
            roots.append(env.task)
        found = find(roots, streams.GENERATORS, self.inner)
        return list(filter(streams.is_private, found))


class Copies:
    """Makes each copy when it is first used, as `env` is now and with the updates made since."""

    def __init__(self, env: Environment) -> None:
        inner = gymnasium_envs(env)
        try:
            self._snapshot = Frozen((env, inner))
        except TaskError:
            raise
        except Exception as error:
            message = f"this {type(env).__name__} cannot be copied for sampling: {error}"
            raise TaskError(message) from error
        self._spaces = [_spaces(each.task) for each in inner]
        self._updates: list[Update] = []
        self.made: dict[int, Copy] = {}

    def make(self, number: int, seed: int) -> Copy:
        """A new copy, which is the caller's to close."""
        with streams.borrowed(f"copy {number} of {seed}"):
            copy = Copy(*self._snapshot.load())
        for env, expected in zip(copy.inner, self._spaces, strict=True):
            if _spaces(env.task) != expected:
                copy.env.close()
                raise TaskError(f"{name_of(env.task)} has other spaces when it is made again")
        copy.update(self._updates, f"changes to copy {number} of {seed}")
        return copy

    def get(self, number: int, seed: int) -> Copy:
        if number not in self.made:
            self.made[number] = self.make(number, seed)
        return self.made[number]

    def update(self, updates: list[Update], seed: int) -> None:
        """Make these changes to every copy, present or future."""
        earlier = self._updates or [Update([], [])] * len(updates)
        self._updates = [
            Update(old.changes + new.changes, new.moments)
            for old, new in zip(earlier, updates, strict=True)
        ]
        for number, copy in self.made.items():
            copy.update(updates, f"changes to copy {number} at {seed}")

    def gather(self, function: Callable[[gymnasium.Env], object]) -> dict[int, list[object]]:
        return {i: [function(env.task) for env in copy.inner] for i, copy in self.made.items()}

    def close(self) -> None:
        with ExitStack() as stack:  # So that one failure leaves no other copy open.
            while self.made:
                stack.callback(self.made.popitem()[1].env.close)


def _lazy_generators(owner: object) -> list[object]:
    """Gymnasium makes a task's or a space's generator on first use, and so without a seed."""
    parts = owner.spaces if isinstance(owner, spaces.Tuple) else ()
    parts = tuple(owner.values()) if isinstance(owner, spaces.Dict) else parts
    return [getattr(owner, "np_random", None), *map(_lazy_generators, parts)]


def _spaces(task: gymnasium.Env) -> tuple[int, spaces.Space]:
    observed, acted = single_spaces(task)
    return spaces.flatdim(observed), acted
