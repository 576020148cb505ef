"""Episodes as garage's EpisodeBatch."""

from functools import cached_property

import numpy as np
from garage import EnvSpec, EpisodeBatch, StepType

from shsodm_garage.envs.infos import merge
from shsodm_garage.sampling.job import EPISODE_NUMBER
from shsodm_garage.sampling.rollout import Episodes, Fragments

BY_STEP = ("observations", "actions", "rewards", "step_types", "env_infos", "agent_infos")
BY_EPISODE = ("last_observations", "lengths", "episode_infos_by_episode")


def to_batch(episodes: Episodes, spec: EnvSpec) -> EpisodeBatch:
    in_order = (episodes[number] for number in sorted(episodes))
    observations, actions, rewards, last_observations, endings = zip(*in_order, strict=True)
    lengths = np.array([len(episode) for episode in rewards])
    step_types = np.array([StepType.MID], dtype=StepType).repeat(lengths.sum())
    step_types[lengths.cumsum() - lengths] = np.array([StepType.FIRST], dtype=StepType)
    step_types[lengths.cumsum() - 1] = np.array(endings, dtype=StepType)
    if isinstance(episodes, Fragments):
        episode_infos = {EPISODE_NUMBER: np.array(sorted(episodes))}
        env_infos = {}
    else:
        episode_infos = merge(episodes.reset_infos)
        env_infos = merge(episodes.step_infos)
    return _Batch(
        env_spec=spec,
        observations=np.concatenate(observations),
        last_observations=np.array(last_observations),
        actions=np.concatenate(actions),
        rewards=np.concatenate(rewards),
        step_types=step_types,
        lengths=lengths,
        episode_infos=episode_infos,
        env_infos=env_infos,
        agent_infos={},
    )


class _Batch(EpisodeBatch):
    @cached_property
    def episode_infos(self) -> dict[str, np.ndarray]:
        """Kept, because garage's `to_list` asks for all of them again at each episode."""
        by_episode = self.episode_infos_by_episode
        return {key: values.repeat(self.lengths, 0) for key, values in by_episode.items()}

    def split(self) -> list[EpisodeBatch]:
        """Without garage's checks of each episode, which take longer than logging it does."""
        parts: list[EpisodeBatch] = []
        for i, (start, stop) in enumerate(self._episode_ranges()):
            part = object.__new__(EpisodeBatch)
            parts.append(part)
            part.__dict__.update(
                {name: _cut(getattr(self, name), start, stop) for name in BY_STEP}
                | {name: _cut(getattr(self, name), i, i + 1) for name in BY_EPISODE},
                env_spec=self.env_spec,
            )
        return parts


def _cut(values: dict | np.ndarray, start: int, stop: int) -> dict | np.ndarray:
    if isinstance(values, dict):
        return {key: _cut(inner, start, stop) for key, inner in values.items()}
    return values[start:stop]
