"""The environment that the user holds, and what passes between it and its copies."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
from garage import Environment
from garage.envs.normalized_env import NormalizedEnv

from shsodm_garage.envs import wrappers
from shsodm_garage.envs.changes import Checksums, checksums
from shsodm_garage.envs.environment import gymnasium_envs
from shsodm_garage.envs.infos import InfoTable
from shsodm_garage.envs.survey import checksum, find
from shsodm_garage.sampling.copies import Update
from shsodm_garage.sampling.mujoco.locomotion import family

Gather = Callable[[Callable[[gymnasium.Env], object]], list[list[Any]]]  # By copy, then by task.


class Original:
    """Follows `env` from the moment that copies are made of it."""

    def __init__(self, env: Environment) -> None:
        self._env = env
        self._inner = gymnasium_envs(env)
        for each in self._inner:
            each.history.check_before_copying()
        self._n_sent = [len(each.history.changes) for each in self._inner]
        self._fingerprint = self._read_fingerprint()
        if any(wrapper._normalize_obs for wrapper in find(env, (NormalizedEnv,), self._inner)):
            warnings.warn(
                "garage's normalize(normalize_obs=True) keeps separate statistics in each copy, "
                "and no snapshot holds them: give the policy normalise_observations=True instead",
                stacklevel=1,
            )

    def is_outdated(self) -> bool:
        """Whether the copies must be made anew."""
        return self._read_fingerprint() != self._fingerprint

    def updates(self) -> list[Update]:
        """What the user has applied since the last call. Any other change is refused."""
        for env in self._inner:
            env.history.check()
        updates = [
            Update(env.history.changes[n_sent:], wrappers.read_moments(env.task))
            for env, n_sent in zip(self._inner, self._n_sent, strict=True)
        ]
        self._n_sent = [len(env.history.changes) for env in self._inner]
        return updates

    def absorb(self, infos: list[InfoTable], gather: Gather) -> None:
        """After a rollout, take in what the copies' wrappers have counted."""
        if len(self._inner) == 1:
            wrappers.record_episodes(self._inner[0].task, infos)
        for index, env in enumerate(self._inner):
            env.history.accept_shared(partial(_first_checksums, gather, index))
            start = wrappers.read_moments(env.task)
            if start:
                ends = [row[index] for row in gather(wrappers.read_moments)]
                pooled = map(wrappers.pooled, start, zip(*ends, strict=True))
                wrappers.write_moments(env.task, list(pooled))

    def _read_fingerprint(self) -> tuple[object, ...]:
        """All that lies outside the Gymnasium tasks, and cannot be changed in a copy."""
        inner = gymnasium_envs(self._env)
        outside = checksum([self._env, *(env.own_attributes() for env in inner)], inner)
        return outside, [env.history for env in inner], family(self._env)


def _first_checksums(gather: Gather, index: int) -> Checksums:
    return gather(checksums)[0][index]
