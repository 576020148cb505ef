"""What both estimators read from garage's EpisodeBatch."""

import numpy as np
from garage import EpisodeBatch, StepType


def flat_observations(episodes: EpisodeBatch) -> np.ndarray:
    """The episodes' observations as rows (N, O)."""
    return _flat(episodes.observations, episodes)


def flat_last_observations(episodes: EpisodeBatch) -> np.ndarray:
    """The observation that each episode ended on, as rows."""
    return _flat(episodes.last_observations, episodes)


def was_cut_short(episodes: EpisodeBatch, step: int) -> bool:
    """Whether a time limit, and not the task, ended the episode whose last step this is."""
    # Under garage's own samplers, a task's truncation before the horizon shows in its info alone.
    truncated = episodes.env_infos.get("TimeLimit.truncated")
    return episodes.step_types[step] == StepType.TIMEOUT or (
        truncated is not None and truncated[step]
    )


def _flat(observations: np.ndarray, episodes: EpisodeBatch) -> np.ndarray:
    if observations.ndim == 2:
        return observations
    if observations.ndim > 2 and observations.dtype != object:  # Images: a view will do.
        return observations.reshape(len(observations), -1)
    return episodes.env_spec.observation_space.flatten_n(observations)
