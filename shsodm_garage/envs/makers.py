"""The three ways to build another task like the user's."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import TimeLimit

from shsodm_garage.envs import contract, registry, streams
from shsodm_garage.envs.contract import TaskError, name_of
from shsodm_garage.envs.copying import Frozen, Shared, can_copy
from shsodm_garage.envs.old_gym import OldGymEnv
from shsodm_garage.envs.survey import attributes, layers
from shsodm_garage.envs.wrappers import Named, wrap

# The innermost layer of each live task that a maker has built, by the ids of both.
_BUILT: weakref.WeakValueDictionary[tuple[int, int], object] = weakref.WeakValueDictionary()


def as_gymnasium(task: Any) -> gymnasium.Env:
    contract.check_kind(task)
    return task if isinstance(task, gymnasium.Env) or contract.is_vector(task) else OldGymEnv(task)


class _FromKeywords(Shared):
    def __init__(self, kwargs: Mapping[str, object], wrappers: Sequence[Named]) -> None:
        self._wrappers = list(wrappers)
        self._kwargs = {k: Frozen(v) if can_copy(v, {}) else v for k, v in kwargs.items()}

    def _keywords(self) -> Mapping[str, object]:
        """Copies where possible, since a task may write to its arguments."""
        return {k: v.load() if isinstance(v, Frozen) else v for k, v in self._kwargs.items()}

    def _is_new(self, task: gymnasium.Env) -> bool:
        core = layers(task)[-1]
        key = id(self), id(core)
        is_new = key not in _BUILT
        _BUILT[key] = core
        return is_new


class FromId(_FromKeywords):
    """Builds every task from the same global random state, so that one id is one task."""

    def __init__(
        self,
        env_id: str,
        horizon: int | None,
        kwargs: Mapping[str, object],
        wrappers: Sequence[Named],
    ) -> None:
        super().__init__(kwargs, wrappers)
        self._id: str | EnvSpec = env_id
        self._horizon = horizon
        self._states = streams.global_states()

    def first(self, kwargs: Mapping[str, object]) -> gymnasium.Env:
        task: Any = self._make(kwargs)
        # Another process may lack the script that registered the id.
        self._id = gymnasium.spec(task.unwrapped.spec.id)
        self._is_new(task)
        return as_gymnasium(task)

    def __call__(self) -> gymnasium.Env:
        with streams.borrowed(self._states):
            task = self._make(self._keywords())
        return task if self._is_new(task) else FromInstance(task)()

    def _make(self, kwargs: Mapping[str, object]) -> gymnasium.Env:
        if not (self._wrappers and self._horizon):
            return wrap(registry.make(self._id, self._horizon, kwargs), self._wrappers)
        # The horizon counts the policy's steps, and a wrapper may repeat each of its actions.
        task = wrap(registry.make(self._id, -1, kwargs), self._wrappers, self._horizon)
        return TimeLimit(task, self._horizon)


class FromFactory(_FromKeywords):
    """Calls the user's function each time."""

    def __init__(
        self,
        factory: Callable[..., object],
        kwargs: Mapping[str, object],
        wrappers: Sequence[Named],
    ) -> None:
        super().__init__(kwargs, wrappers)
        self._factory = factory

    def first(self, kwargs: Mapping[str, object]) -> gymnasium.Env:
        with registry.quiet_construction():
            task = as_gymnasium(self._factory(**kwargs))
        if not self._is_new(task):
            raise TaskError(
                f"the factory returned the same {name_of(task)} twice. Each copy needs its own, so "
                f"build it inside the factory: GymnasiumEnv(lambda: {name_of(task)}(...))"
            )
        return wrap(task, self._wrappers)

    def __call__(self) -> gymnasium.Env:
        return self.first(self._keywords())


class FromInstance(Shared):
    """Copies the task as it is now."""

    def __init__(self, task: gymnasium.Env) -> None:
        self._name = name_of(task)
        try:
            self._snapshot = Frozen(task)
        except Exception as error:
            stops = {id(layer): depth for depth, layer in enumerate(layers(task))}
            names = [name for (_, name), value in attributes(task) if not can_copy(value, stops)]
            raise self._refusal(f"its {names[0]}: {error}" if names else str(error)) from error

    def __call__(self) -> gymnasium.Env:
        try:
            with registry.quiet_construction():
                return self._snapshot.load()
        except Exception as error:
            raise self._refusal(f"{type(error).__name__}: {error}") from error

    def _refusal(self, cause: str) -> TaskError:
        return TaskError(
            f"this {self._name} cannot be copied faithfully ({cause}). Pass a factory, which is "
            f"called once for each copy: GymnasiumEnv(lambda: {self._name}(...))"
        )
