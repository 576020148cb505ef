"""The environments that episodes run in."""

import random
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from garage import Environment
from garage.envs.multi_env_wrapper import MultiEnvWrapper, round_robin_strategy
from gymnasium import spaces

from shsodm_garage.envs import streams
from shsodm_garage.envs.changes import Assignment, Call, Journal
from shsodm_garage.envs.contract import TaskError, name_of, single_spaces
from shsodm_garage.envs.copying import Frozen
from shsodm_garage.envs.environment import GymnasiumEnv, gymnasium_envs
from shsodm_garage.envs.survey import find, layers
from shsodm_garage.sampling.rollout import Changes


class Copy:
    def __init__(self, env: Environment, inner: list[GymnasiumEnv]) -> None:
        self.env, self.inner, self.seeds = env, inner, random.Random()
        self._generators: list[Any] | None = None
        for each in inner:
            each.become_copy()
        self._in_turn, layer = [], env
        while layer is not None:
            if (
                isinstance(layer, MultiEnvWrapper)
                and layer._sample_strategy is round_robin_strategy
            ):
                self._in_turn.append(layer)
            layer = vars(layer).get("_env")

    def change(self, changes: Changes, seed: str) -> None:
        if any(changes):
            with streams.borrowed(seed):
                for env, its_changes in zip(self.inner, changes, strict=True):
                    for change in its_changes:
                        change(env.task)
                        if isinstance(change, Assignment | Call):
                            self._generators = None

    def seed(self, seed: int, number: int | None) -> None:
        """Make the next episode depend on its seed and number, not on what this copy ran before."""
        self.seeds.seed(seed)
        if self._generators is None:
            self._generators = self._find_generators()
        streams.reseed(self._generators, self.seeds)
        if callable(getattr(self.env, "seed", None)):
            self.env.seed(seed)
        for each in self.inner:  # A MultiEnvWrapper passes the seed to the task that last ran.
            each.seed(seed)
        if number is not None:
            for wrapper in self._in_turn:
                wrapper._active_task_index = (number - 1) % wrapper.num_tasks

    def _find_generators(self) -> list[Any]:
        """Those that the task keeps for itself, which could otherwise be alike in every copy."""
        roots: list[Any] = [] if isinstance(self.env, GymnasiumEnv) else [self.env]
        for env in self.inner:
            core = layers(env.task)[-1]
            if not type(core).__module__.startswith("gymnasium.envs."):
                owners = (env.task.unwrapped, core.observation_space, core.action_space)
                roots += map(_lazy_generators, owners)
            roots.append(env.task)
        found = find(roots, streams.GENERATORS, self.inner)
        return list(filter(streams.is_private, found))


class Copies:
    """Makes each copy when it is first used, as `env` is now and with the changes made since."""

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
        self._journals = [Journal() for _ in inner]
        self._latest: Changes = [[] for _ in inner]  # Those that hold for this round alone.
        self.made: dict[int, Copy] = {}

    def get(self, number: int, seed: int) -> Copy:
        if number not in self.made:
            with streams.borrowed(f"copy {number} of {seed}"):
                copy = self.made[number] = Copy(*self._snapshot.load())
            for env, expected in zip(copy.inner, self._spaces, strict=True):
                if _spaces(env.task) != expected:
                    raise TaskError(f"{name_of(env.task)} has other spaces when it is made again")
            pairs = zip(self._journals, self._latest, strict=True)
            missed = [journal.since(0) + latest for journal, latest in pairs]
            copy.change(missed, f"changes to copy {number} of {seed}")
        return self.made[number]

    def change(self, changes: Changes, seed: int) -> None:
        for index, its_changes in enumerate(changes):
            self._latest[index] = []
            for change in its_changes:
                lasts = isinstance(change, Assignment | Call)
                (self._journals[index].add if lasts else self._latest[index].append)(change)
        for number, copy in self.made.items():
            copy.change(changes, f"changes to copy {number} at {seed}")

    def gather(self, function: Callable[[Any], Any]) -> dict[int, list[Any]]:
        return {i: [function(env.task) for env in copy.inner] for i, copy in self.made.items()}

    def close(self) -> None:
        with ExitStack() as stack:  # So that one failure leaves no other copy open.
            while self.made:
                stack.callback(self.made.popitem()[1].env.close)


def _lazy_generators(owner: Any) -> list[Any]:
    """Gymnasium makes a task's or a space's generator on first use, and so without a seed."""
    parts: Any = owner.values() if isinstance(owner, spaces.Dict) else ()
    parts = owner.spaces if isinstance(owner, spaces.Tuple) else parts
    return [getattr(owner, "np_random", None), *map(_lazy_generators, parts)]


def _spaces(task: Any) -> tuple[int, Any]:
    observed, acted = single_spaces(task)
    return spaces.flatdim(observed), acted
