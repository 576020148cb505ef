"""One Gymnasium task as a garage Environment. Knows no sampler."""

import garage  # noqa: F401  Before akro, because garage hides the notice that akro's gym prints.

from shsodm_garage.envs.contract import TaskError
from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.spaces import BoxActions
from shsodm_garage.envs.statistics import read_moments, running_moments, write_moments

__all__ = [
    "BoxActions",
    "GymnasiumEnv",
    "TaskError",
    "read_moments",
    "running_moments",
    "write_moments",
]
