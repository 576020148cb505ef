"""garage's columns about a batch's episodes: returns, successes, and both for each task."""

import copy

import numpy as np
from garage import EpisodeBatch, log_multitask_performance, log_performance


def log_episodes(iteration: int, episodes: EpisodeBatch, discount: float) -> list[float]:
    """Record `Evaluation/*`, and return each episode's return.

    The info `success`, or Gymnasium's `is_success`, adds `SuccessRate`. The info `task_name` or
    `task_id` adds the same columns under each task's name, and under `Average`.
    """
    given, infos = episodes.env_infos, {}
    if (success := given.get("success", given.get("is_success"))) is not None:
        infos["success"] = np.nan_to_num(np.asarray(success, float))  # garage takes NaN for true.
    # garage finds no tasks by their ids unless it has a map to their names.
    if "task_name" in given:
        infos["task_name"] = np.asarray(given["task_name"]).astype(str)
    elif "task_id" in given:
        ids, places = np.unique(given["task_id"], return_inverse=True)
        infos["task_name"] = np.array([f"Task #{_whole(number)}" for number in ids])[places]
    episodes = copy.copy(episodes)
    object.__setattr__(episodes, "env_infos", infos)  # It is frozen.
    if "task_name" in infos:
        log_multitask_performance(iteration, episodes, discount)
    return log_performance(iteration, episodes, discount)


def _whole(number: object) -> object:
    return int(number) if isinstance(number, np.floating) and number.is_integer() else number
