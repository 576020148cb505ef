"""The environment that the user holds, and what passes between it and its copies."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from garage import Environment
from garage.envs.normalized_env import NormalizedEnv

from shsodm_garage.envs import wrappers
from shsodm_garage.envs.environment import GymnasiumEnv, gymnasium_envs
from shsodm_garage.envs.infos import InfoTable
from shsodm_garage.envs.survey import checksum, find
from shsodm_garage.sampling.mujoco.locomotion import family
from shsodm_garage.sampling.rollout import Changes

Gather = Callable[[Callable[[Any], Any]], list[list[Any]]]  # By copy, and then by task.


class Original:
    """Follows `env` from the moment that copies are made of it."""

    def __init__(self, env: Environment) -> None:
        self._env, self._inner = env, gymnasium_envs(env)
        for each in self._inner:
            each.recorder.check(is_first=True)
        self._counts = [each.recorder.journal.count for each in self._inner]
        self._outline = self._read_outline()
        if any(wrapper._normalize_obs for wrapper in find(env, (NormalizedEnv,), self._inner)):
            warnings.warn(
                "garage's normalize(normalize_obs=True) keeps separate statistics in each copy, "
                "and no snapshot holds them: give the policy normalise_observations=True instead",
                stacklevel=1,
            )

    def changes(self, is_here: bool) -> Changes | None:
        """What the user has done since the last call, or None if the copies must be made anew."""
        if self._read_outline() != self._outline:
            return None
        changes = []
        for index, env in enumerate(self._inner):
            env.recorder.check(is_first=False, is_here=is_here)
            changes.append(env.recorder.journal.since(self._counts[index]))
            if moments := wrappers.read_moments(env.task):
                changes[-1].append(partial(wrappers.write_moments, moments=moments))
        self._counts = [each.recorder.journal.count for each in self._inner]
        return changes

    def settle(self, infos: list[InfoTable], gather: Gather) -> None:
        """After a round, take in what the copies' wrappers have counted."""
        if len(self._inner) == 1:
            wrappers.record_episodes(self._inner[0].task, infos)
        for env in self._inner:  # Copies may have written to objects that it shares.
            env.recorder.accept()
        starts = [wrappers.read_moments(env.task) for env in self._inner]
        if any(starts):
            by_task = zip(*gather(wrappers.read_moments), strict=True)
            for env, start, ends in zip(self._inner, starts, by_task, strict=True):
                pooled = map(wrappers.pooled, start, zip(*ends, strict=True))
                wrappers.write_moments(env.task, list(pooled))

    def _read_outline(self) -> tuple[Any, ...]:
        """All that lies outside the Gymnasium tasks, and cannot be changed in a copy."""
        inner: list[GymnasiumEnv] = gymnasium_envs(self._env)
        outside = checksum([self._env, *(env.own_attributes() for env in inner)], inner)
        return outside, [env.recorder for env in inner], family(self._env)
