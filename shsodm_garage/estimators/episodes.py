"""What both estimators read from garage's EpisodeBatch."""

import numpy as np
from garage import EpisodeBatch, StepType


def flat_observations(episodes: EpisodeBatch) -> np.ndarray:
    """The episodes' observations as rows (N, O)."""
    return _flat(episodes.observations, episodes)


def flat_last_observations(episodes: EpisodeBatch) -> np.ndarray:
    """The observation that each episode ended on, as rows."""
    return _flat(episodes.last_observations, episodes)


def terminations(episodes: EpisodeBatch) -> np.ndarray:
    """For each episode, whether the task ended it, and not a time limit."""
    last_steps = episodes.lengths.cumsum() - 1
    timed_out = episodes.step_types[last_steps] == StepType.TIMEOUT
    # Under garage's own samplers, a task's truncation before the horizon shows in its info alone.
    if (truncated := episodes.env_infos.get("TimeLimit.truncated")) is not None:
        timed_out |= truncated[last_steps].astype(bool)
    return ~timed_out


def _flat(observations: np.ndarray, episodes: EpisodeBatch) -> np.ndarray:
    if observations.ndim == 2:
        return observations
    if observations.ndim > 2 and observations.dtype != object:  # Images: a view will do.
        return observations.reshape(len(observations), -1)
    return episodes.env_spec.observation_space.flatten_n(observations)
