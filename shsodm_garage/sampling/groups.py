"""Environments stepped together. Slot i is row i of every array."""

import copy
from typing import Protocol

import numpy as np
from garage import Environment, StepType

from shsodm_garage.sampling.environment import TRUNCATED

Transition = tuple[np.ndarray, np.ndarray, dict[int, StepType]]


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
    """Copies of any garage Environment, made as slots are first used."""

    def __init__(self, env: Environment) -> None:
        self._template = env
        self._space = env.observation_space
        self.envs: dict[int, Environment] = {}

    def reset(self, slot: int, seed: int) -> np.ndarray:
        if slot not in self.envs:
            self.envs[slot] = copy.deepcopy(self._template)
        env = self.envs[slot]
        if callable(getattr(env, "seed", None)):
            env.seed(seed)
        return self._flatten(env.reset()[0])

    def step(self, actions: np.ndarray, live: list[int]) -> Transition:
        steps = [self.envs[slot].step(actions[slot].copy()) for slot in live]
        rows = np.array([self._flatten(step.observation) for step in steps])
        observations = np.zeros((len(actions), rows.shape[1]), rows.dtype)
        rewards, ended = np.zeros(len(actions)), {}
        observations[live] = rows
        for slot, step in zip(live, steps, strict=True):
            rewards[slot] = step.reward
            if step.last:
                ended[slot] = StepType.TIMEOUT if step.env_info.get(TRUNCATED) else step.step_type
        return observations, rewards, ended

    def close(self) -> None:
        for env in self.envs.values():
            env.close()

    def _flatten(self, observation: np.ndarray) -> np.ndarray:
        is_flat = isinstance(observation, np.ndarray) and observation.ndim == 1
        return observation if is_flat else self._space.flatten(observation)
