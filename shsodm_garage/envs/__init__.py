"""One Gymnasium task as a garage Environment. Knows no sampler."""

import garage  # noqa: F401  Before akro, because garage hides the notice that akro's gym prints.

from shsodm_garage.envs.contract import NoTimeLimit, TaskError
from shsodm_garage.envs.description import describe_task
from shsodm_garage.envs.environment import GymnasiumEnv, evaluation_copy
from shsodm_garage.envs.spaces import BoxActions
from shsodm_garage.envs.wrappers import read_moments, running_moments, task_rewards, write_moments

__all__ = [
    "BoxActions",
    "GymnasiumEnv",
    "NoTimeLimit",
    "TaskError",
    "describe_task",
    "evaluation_copy",
    "read_moments",
    "running_moments",
    "task_rewards",
    "write_moments",
]
