"""Brings what the slots' wrappers have counted back to the user's own wrappers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.wrappers import RecordEpisodeStatistics

from shsodm_garage.envs.edits import Key, attributes
from shsodm_garage.envs.infos import InfoTable, merge
from shsodm_garage.envs.survey import layers

Moments = tuple[Any, Any, float]  # A mean, a variance and a count.


def running_moments(task: Any) -> dict[Key, Any]:
    """Each `RunningMeanStd`, such as those of `NormalizeObservation` and `NormalizeReward`."""
    return {
        key: value
        for key, value in attributes(task)
        if {"mean", "var", "count"} <= getattr(value, "__dict__", {}).keys()
    }


def read_moments(task: Any) -> list[Moments]:
    return [(each.mean, each.var, each.count) for each in running_moments(task).values()]


def write_moments(task: Any, moments: list[Moments]) -> None:
    for each, (mean, var, count) in zip(running_moments(task).values(), moments, strict=True):
        dtype = np.asarray(each.mean).dtype
        each.mean, each.var, each.count = np.array(mean, dtype), np.array(var, dtype), count


def pooled(start: Moments, ends: Sequence[Moments]) -> Moments:
    """The moments of all the data, where each slot added some of its own to `start`."""
    mean, var, count = np.float64(start[0]), np.float64(start[1]), start[2]
    total = count + sum(n - count for *_, n in ends)
    if total == count:
        return start
    shift = sum(n * (m - mean) for m, _, n in ends) / total
    square = count * var + sum(
        n * (np.float64(v) + (m - mean) ** 2) - count * var for m, v, n in ends
    )
    return mean + shift, np.maximum(square / total - shift**2, 0), total


def record_episodes(task: Any, tables: list[InfoTable]) -> None:
    """Fill the queues of `RecordEpisodeStatistics` from the infos that its copies gave."""
    for layer in layers(task):
        infos = merge(tables) if isinstance(layer, RecordEpisodeStatistics) else {}
        if infos and f"{layer._stats_key}/l" in infos:
            returns, lengths, times = (infos[f"{layer._stats_key}/{name}"] for name in "rlt")
            ends = ~np.isnan(lengths)
            layer.return_queue.extend(returns[ends].tolist())
            layer.length_queue.extend(lengths[ends].astype(int).tolist())
            layer.time_queue.extend(times[ends].tolist())
            layer.episode_count += int(ends.sum())
