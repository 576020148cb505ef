"""Gymnasium's wrappers: those that a config names, and those that keep statistics."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import gymnasium
import numpy as np
from garage import EpisodeBatch
from gymnasium.wrappers import RecordEpisodeStatistics

from shsodm_garage.envs.infos import InfoTable, merge
from shsodm_garage.envs.survey import Key, attributes, layers
from shsodm_garage.errors import unknown

Named = str | Mapping[str, Mapping[str, Any] | None]  # A wrapper, alone or with its arguments.
Moments = tuple[np.ndarray | float, np.ndarray | float, float]  # A mean, a variance and a count.

TASK_REWARD = "reward_before_normalising"  # An info.


def wrap(
    task: gymnasium.Env, wrappers: Sequence[Named], horizon: int | None = None
) -> gymnasium.Env:
    """Apply these, innermost first. A config may be a stranger's, so none of them writes a file."""
    usable = {
        name: kind
        for name, kind in vars(gymnasium.wrappers).items()
        if isinstance(kind, type) and not kind.__module__.endswith("rendering")
    }
    for entry in wrappers:
        for name, arguments in ({entry: None} if isinstance(entry, str) else entry).items():
            if name not in usable:
                raise unknown("wrapper", name, usable)
            if horizon and name == "TimeAwareObservation":
                task = gymnasium.wrappers.TimeLimit(task, horizon)
            try:
                task = usable[name](task, **arguments or {})
            except Exception as error:
                raise ValueError(f"cannot apply the wrapper {name}: {error}") from error
    return task


def has_moments(value: object) -> bool:
    """Whether it is a `RunningMeanStd`, of which many libraries have their own."""
    return {"mean", "var", "count"} <= getattr(value, "__dict__", {}).keys()


def running_moments(task: gymnasium.Env) -> dict[Key, Any]:
    """Such as those of `NormalizeObservation` and `NormalizeReward`."""
    return {key: value for key, value in attributes(task) if has_moments(value)}


def read_moments(task: gymnasium.Env) -> list[Moments]:
    """The values of the task's `running_moments`."""
    return [(each.mean, each.var, each.count) for each in running_moments(task).values()]


def write_moments(task: gymnasium.Env, moments: list[Moments]) -> None:
    """Undo `read_moments`."""
    for each, (mean, var, count) in zip(running_moments(task).values(), moments, strict=True):
        each.mean = np.array(mean, float)
        each.var = np.array(var, float)
        each.count = count


def freeze_moments(task: gymnasium.Env) -> None:
    """From now on they take in nothing."""
    for each in running_moments(task).values():
        each.update = _ignore


def forget_return(task: gymnasium.Env) -> None:
    """`NormalizeReward` carries its return past a time limit, and so into another episode."""
    for layer in layers(task):
        if isinstance(layer, gymnasium.wrappers.NormalizeReward):
            layer.discounted_reward = np.zeros(1)


def _ignore(*batch: object) -> None:
    pass


def pooled(start: Moments, ends: Sequence[Moments]) -> Moments:
    """The moments of all the data, where each copy added its own to `start` (Chan's formula)."""
    mean, var = map(np.float64, start[:2])
    count = start[2]
    total = count + sum(n - count for *_, n in ends)
    if total == count:
        return start
    shift = sum(n * (m - mean) for m, _, n in ends) / total
    square = count * var + sum(
        n * (np.float64(v) + (m - mean) ** 2) - count * var for m, v, n in ends
    )
    return mean + shift, np.maximum(square / total - shift**2, 0), total


def is_of_rewards(key: Key) -> bool:
    """Whether these `running_moments` are named for rewards or returns."""
    return bool(re.search("ret|rew", key[1]))


def under_reward_normaliser(task: gymnasium.Env) -> gymnasium.Env | None:
    """The layer inside the innermost wrapper that has moments of rewards or returns, or None."""
    inner = layers(task)[1:]
    depths = [key[0] for key in running_moments(task) if is_of_rewards(key) and key[0] < len(inner)]
    return inner[depths[-1]] if depths else None


@contextmanager
def spy(layer: gymnasium.Env, method: str, index: int) -> Iterator[list[np.ndarray]]:
    """Collects one entry of each result of a layer's method, before a wrapper can alter it."""
    seen = []
    original = getattr(layer, method)
    own = vars(layer).pop(method, None)

    def call(*arguments: object, **keywords: object) -> object:
        result = original(*arguments, **keywords)
        seen.append(deepcopy(result[index]))
        return result

    vars(layer)[method] = call
    try:
        yield seen
    finally:
        del vars(layer)[method]
        if own:
            vars(layer)[method] = own


def task_rewards(episodes: EpisodeBatch) -> np.ndarray:
    """The rewards that the task gave, before any wrapper normalised them."""
    own = episodes.env_infos.get(TASK_REWARD)
    return episodes.rewards if own is None else np.where(np.isnan(own), episodes.rewards, own)


def task_returns(episodes: EpisodeBatch) -> np.ndarray:
    """Each episode's sum of its `task_rewards`."""
    return np.add.reduceat(task_rewards(episodes), episodes.lengths.cumsum() - episodes.lengths)


def record_episodes(task: gymnasium.Env, tables: list[InfoTable]) -> None:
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
