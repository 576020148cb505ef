"""garage's columns about a batch's episodes: returns, successes, and both for each task."""

import copy

import numpy as np
from garage import EpisodeBatch, log_multitask_performance, log_performance

from shsodm_garage.envs import task_rewards


def log_episodes(iteration: int, episodes: EpisodeBatch, discount: float) -> float:
    """Record `Evaluation/*`, of the task's own rewards, and return the mean return.

    The info `success`, or Gymnasium's `is_success`, adds `SuccessRate`. The info `task_name` or
    `task_id` adds the same columns under each task's name, and under `Average`.
    """
    given = episodes.env_infos
    infos = {}
    rewards = task_rewards(episodes)
    if (flags := successes(episodes)) is not None:
        infos["success"] = flags
    # garage finds no tasks by their ids unless it has a map to their names.
    if "task_name" in given:
        infos["task_name"] = np.asarray(given["task_name"]).astype(str)
    elif "task_id" in given:
        ids, places = np.unique(given["task_id"], return_inverse=True)
        infos["task_name"] = np.array([f"Task #{_whole(number)}" for number in ids])[places]
    episodes = copy.copy(episodes)
    object.__setattr__(episodes, "env_infos", infos)  # It is frozen.
    object.__setattr__(episodes, "rewards", rewards)
    if "task_name" in infos:
        log_multitask_performance(iteration, episodes, discount)
    return float(np.mean(log_performance(iteration, episodes, discount)))


def successes(episodes: EpisodeBatch) -> np.ndarray | None:
    """Whether each step's info reports a success, if the task has such an info."""
    given = episodes.env_infos.get("success", episodes.env_infos.get("is_success"))
    if given is None:
        return None
    return np.nan_to_num(np.asarray(given, float)).reshape(len(given), -1).any(1)


def _whole(number: object) -> object:
    return int(number) if isinstance(number, np.floating) and number.is_integer() else number
