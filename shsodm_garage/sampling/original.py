"""The environment that the user holds, and what passes between it and the slots."""

import warnings
from collections.abc import Callable
from typing import Any

from garage import Environment
from garage.envs.normalized_env import NormalizedEnv

from shsodm_garage.envs import statistics
from shsodm_garage.envs.edits import Changes
from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.infos import InfoTable
from shsodm_garage.envs.survey import Survey
from shsodm_garage.sampling.mujoco.locomotion import family
from shsodm_garage.sampling.slots import gymnasium_envs

Gather = Callable[[Callable[[Any], Any]], list[list[Any]]]  # By slot, and then by task.


class Original:
    """Follows `env` from the moment that slots are made of it."""

    def __init__(self, env: Environment) -> None:
        self._env, self._inner = env, gymnasium_envs(env)
        self._sources = [each.source for each in self._inner]
        for source in self._sources:
            source.note_edits()
        self._counts = [source.journal.count for source in self._sources]
        self._outline = self._read_outline()
        if any(wrapper._normalize_obs for wrapper in Survey(env, (NormalizedEnv,)).found):
            warnings.warn(
                "garage's normalize(normalize_obs=True) keeps separate statistics in each slot, "
                "and no snapshot holds them: give the policy normalise_observations=True instead",
                stacklevel=1,
            )

    def changes(self) -> Changes | None:
        """What the user has done since the last call, or None if the slots must be made anew."""
        for source in self._sources:
            source.note_edits()
        if self._read_outline() != self._outline:
            return None
        journals = [source.journal for source in self._sources]
        seen, self._counts = self._counts, [journal.count for journal in journals]
        return [journal.since(count) for journal, count in zip(journals, seen, strict=True)]

    def settle(self, infos: list[InfoTable], gather: Gather) -> None:
        """After a round, take in what the slots' wrappers have counted."""
        if len(self._inner) == 1:
            statistics.record_episodes(self._inner[0].task, infos)
        if family(self._env) is None:
            for source in self._sources:  # Slots may have written to objects that it shares.
                source.pass_over_edits()
        starts = [statistics.read_moments(env.task) for env in self._inner]
        if any(starts):  # The pooled statistics go out again as an edit.
            by_task = zip(*gather(statistics.read_moments), strict=True)
            for env, start, ends in zip(self._inner, starts, by_task, strict=True):
                pooled = map(statistics.pooled, start, zip(*ends, strict=True))
                statistics.write_moments(env.task, list(pooled))

    def _read_outline(self) -> tuple[Any, ...]:
        """All that cannot be changed in a slot that is already made."""
        outer = Survey(self._env, (GymnasiumEnv,))
        own = [env.own_attributes() for env in outer.found]
        checksum = Survey(own, (), {id(env) for env in outer.found}).checksum
        return outer.checksum, checksum, [env.source for env in outer.found], family(self._env)
