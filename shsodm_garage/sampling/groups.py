"""Environments stepped together. Slot i is row i of every array."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from garage import Environment, StepType

from shsodm_garage.envs.edits import Changes
from shsodm_garage.envs.environment import TRUNCATED, GymnasiumEnv
from shsodm_garage.envs.infos import Column, columns, flat_copy
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.sampling.mujoco.profiler import profiler_off
from shsodm_garage.sampling.slots import Slots

Transition = tuple[np.ndarray, np.ndarray, dict[int, StepType]]
Info = dict[str, Any]


class Group(Protocol):
    def reset(self, slot: int, seed: int) -> np.ndarray:
        """Start an episode in `slot`, and return its first observation."""

    def step(self, actions: np.ndarray, live: list[int]) -> Transition:
        """Step the `live` slots; the other rows hold finite values of no meaning.

        Returns:
            New arrays of observations (n, O) and rewards (n,), and how each slot ended that did.
        """

    def close(self) -> None: ...


class GeneralGroup:
    """Any garage Environment, through its own `reset` and `step`.

    A round calls `advance` in place of `step`, and `account` once its episodes have ended. That
    lets a subclass put off all that the policy does not wait for.
    """

    MAY_DRAW = True  # From the global generators.

    def __init__(self, env: Environment) -> None:
        self.slots, self._space = Slots(env), env.observation_space
        # Ours can be stepped without garage's types, and with all actions mapped at once.
        self._actions = env.actions if type(env) is GymnasiumEnv else None
        self._streams: GlobalStreams | None = None
        self._seed = 0
        self._infos: dict[int | None, list[Info]] = {}  # By episode: its reset's, then its steps'.
        self._running: dict[int, tuple[Any, Any, list[Info]]] = {}

    @property
    def envs(self) -> dict[int, Any]:
        return {number: slot.env for number, slot in self.slots.made.items()}

    def change(self, changes: Changes, seed: int) -> None:
        self.slots.change(changes, seed)

    @contextmanager
    def round(self, seed: int, streams: GlobalStreams | None) -> Iterator[None]:
        self._seed, self._streams = seed, streams if streams and streams.seeded else None
        try:
            with profiler_off():
                yield
        finally:
            self._streams, self._infos = None, {}

    def reset(self, slot: int, seed: int, number: int | None = None) -> np.ndarray:
        made = self.slots.get(slot, self._seed)
        made.seed(seed, number)
        env, streams = made.env, self._streams
        observation, info = streams.call(made.seeds, env.reset) if streams else env.reset()
        self._infos[number] = infos = [flat_copy(info or {})]
        step = env.advance if self._actions else lambda action: self._garage_step(env, action)
        self._running[slot] = step, made.seeds, infos
        observation = self._flatten(observation)
        self._blank = np.zeros_like(observation)
        return observation

    def advance(self, actions: np.ndarray, live: list[int]) -> Transition:
        """As `step`, but with whatever `account` needs in place of the rewards."""
        ready = self._actions.to_task_n(actions) if self._actions else actions.copy()
        rows, rewards = [self._blank] * len(actions), [0.0] * len(actions)
        ended, streams = {}, self._streams
        for slot in live:
            step, seeds, infos = self._running[slot]
            result = streams.call(seeds, step, ready[slot]) if streams else step(ready[slot])
            rows[slot], rewards[slot], ending, info = result
            infos.append(info)
            if ending is not None:
                ended[slot] = ending
        return np.array(rows), np.array(rewards), ended

    def step(self, actions: np.ndarray, live: list[int]) -> Transition:
        return self.advance(actions, live)

    def account(
        self, numbers: list[int], lengths: np.ndarray, actions: np.ndarray, records: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Column]]:
        """The rewards and infos of some episodes, whose steps are given end to end."""
        return records, columns([info for number in numbers for info in self._infos[number][1:]])

    def reset_infos(self, numbers: list[int]) -> dict[str, Column]:
        return columns([self._infos[number][0] for number in numbers])

    def close(self) -> None:
        self._running.clear()
        self.slots.close()

    def _garage_step(self, env: Environment, action: Any) -> tuple[np.ndarray, float, Any, Info]:
        step = env.step(action)
        info = flat_copy(step.env_info)
        is_cut = info.pop(TRUNCATED, False)
        ending = None if not step.last else StepType.TIMEOUT if is_cut else step.step_type
        return self._flatten(step.observation), np.asarray(step.reward, float).item(), ending, info

    def _flatten(self, observation: np.ndarray) -> np.ndarray:
        is_flat = isinstance(observation, np.ndarray) and observation.ndim == 1
        return observation.copy() if is_flat else self._space.flatten(observation)


class ForeignGroup(GeneralGroup):
    """Any other `Group`, given what a round asks of ours. It has no infos."""

    def __init__(self, group: Group) -> None:
        self._group = group

    def change(self, changes: Changes, seed: int) -> None:
        """It makes its own environments, so nothing follows the user's."""

    def reset(self, slot: int, seed: int, number: int | None = None) -> np.ndarray:
        return self._group.reset(slot, seed)

    def advance(self, actions: np.ndarray, live: list[int]) -> Transition:
        return self._group.step(actions, live)

    def account(self, numbers: Any, lengths: Any, actions: Any, records: np.ndarray) -> Any:
        return records, {}

    def reset_infos(self, numbers: list[int]) -> dict[str, Column]:
        return {}
