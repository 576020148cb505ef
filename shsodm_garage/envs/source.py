"""How to make another task like the user's: a way to build one, and the changes since."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import gymnasium

from shsodm_garage.envs import contract, registry, streams
from shsodm_garage.envs.contract import TaskError, name_of
from shsodm_garage.envs.copying import Shared, Snapshot, can_copy
from shsodm_garage.envs.edits import Call, Change, Edit, Journal, Key, Watch, attributes
from shsodm_garage.envs.old_gym import OldGymEnv
from shsodm_garage.envs.statistics import running_moments
from shsodm_garage.envs.survey import layers

Maker = Callable[[], gymnasium.Env]
# The innermost layer of each live task that a maker has built, by the ids of both.
_BUILT: weakref.WeakValueDictionary[tuple[int, int], Any] = weakref.WeakValueDictionary()


def as_gymnasium(task: Any) -> gymnasium.Env:
    contract.check_kind(task)
    return task if isinstance(task, gymnasium.Env) else OldGymEnv(task)


class _FromKeywords(Shared):
    def __init__(self, kwargs: dict[str, Any]) -> None:
        self._kwargs = {k: Snapshot(v) if can_copy(v, {}) else v for k, v in kwargs.items()}

    def _keywords(self) -> dict[str, Any]:
        """Copies where possible, since a task may write to its arguments."""
        return {k: v.load() if isinstance(v, Snapshot) else v for k, v in self._kwargs.items()}

    def _is_new(self, task: gymnasium.Env) -> bool:
        core = layers(task)[-1]
        key = id(self), id(core)
        is_new, _BUILT[key] = key not in _BUILT, core
        return is_new


class FromId(_FromKeywords):
    """Builds every task from the same global random state, so that one id is one task."""

    def __init__(self, env_id: str, horizon: int | None, kwargs: dict[str, Any]) -> None:
        super().__init__(kwargs)
        self._id: Any = env_id
        self._horizon, self._states = horizon, streams.global_states()

    def first(self, kwargs: dict[str, Any]) -> gymnasium.Env:
        task: Any = registry.make(self._id, self._horizon, kwargs)
        # Another process may lack the script that registered the id.
        self._id = gymnasium.spec(task.unwrapped.spec.id)
        self._is_new(task)
        return as_gymnasium(task)

    def __call__(self) -> gymnasium.Env:
        with streams.borrowed(self._states):
            task = registry.make(self._id, self._horizon, self._keywords())
        return task if self._is_new(task) else FromInstance(task)()


class FromFactory(_FromKeywords):
    def __init__(self, factory: Callable[..., Any], kwargs: dict[str, Any]) -> None:
        super().__init__(kwargs)
        self._factory = factory

    def first(self, kwargs: dict[str, Any]) -> gymnasium.Env:
        with registry.quiet_construction():
            task = as_gymnasium(self._factory(**kwargs))
        if not self._is_new(task):
            raise TaskError(
                f"the factory returned the same {name_of(task)} twice. Each slot needs its own, so "
                f"build it inside the factory: GymnasiumEnv(lambda: {name_of(task)}(...))"
            )
        return task

    def __call__(self) -> gymnasium.Env:
        return self.first(self._keywords())


class FromInstance(Shared):
    def __init__(self, task: gymnasium.Env) -> None:
        self._name = name_of(task)
        try:
            self._snapshot = Snapshot(task)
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
            f"called once for each slot: GymnasiumEnv(lambda: {self._name}(...))"
        )


class Source:
    """Follows one task.

    Attributes:
        maker: Builds the task as it first was. None for an instance, which is copied as it is.
        journal: What has been done to it since.
    """

    def __init__(self, task: gymnasium.Env, maker: Maker | None, changes: list[Change]) -> None:
        self.maker, self.journal = maker, Journal(changes)
        self._task, self._layers, self._watch = task, layers(task), Watch(task)
        self._played: set[str] = set()
        self._own: set[Key] = set()  # What the task changes by itself, as it plays.

    def follows(self, task: gymnasium.Env) -> bool:
        """False once a wrapper has been added or taken away."""
        return list(map(id, layers(task))) == list(map(id, self._layers))

    def note_edits(self) -> None:
        changed = {key: how for key, how in self._watch.look().items() if key not in self._own}
        if changed:
            self.journal.add(Edit(self._task, changed, is_strict=not self._played))

    def pass_over_edits(self) -> None:
        self._watch.look()

    def apply(self, function: Callable[[Any], Any]) -> None:
        try:
            call = Call(function)
        except Exception as error:
            raise TaskError(f"the function cannot be sent to every slot: {error}") from error
        self.note_edits()
        function(self._task)
        self.journal.add(call)
        self.pass_over_edits()

    def playing(self, method: str) -> Any:
        """A context for the user's own call of `reset`, `step` or `render`."""
        return nullcontext() if method in self._played else self._first_play(method)

    @contextmanager
    def _first_play(self, method: str) -> Iterator[None]:
        """What this call changes is state, such as a connection, which no slot must be given."""
        self.note_edits()
        self._played.add(method)
        try:
            yield
        finally:
            shared = running_moments(self._task).keys()
            self._own |= {k for k in self._watch.look() if k not in shared and k[1] != "model"}
