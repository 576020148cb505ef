"""Gymnasium's wrappers: those that a config names, and those that keep statistics."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from garage import EpisodeBatch
from gymnasium.wrappers import RecordEpisodeStatistics

from shsodm_garage.envs.infos import InfoTable, merge
from shsodm_garage.envs.survey import Key, attributes, layers
from shsodm_garage.errors import unknown

Named = str | Mapping[str, Mapping[str, Any] | None]  # A wrapper, alone or with its arguments.
Moments = tuple[Any, Any, float]  # A mean, a variance and a count.

TASK_REWARD = "reward_before_normalising"  # An info.
# Where a task puts what it has drawn or counted, for the user to take away.
OUTPUTS = ("mujoco_renderer", "return_queue", "length_queue", "time_queue")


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


def has_moments(value: Any) -> bool:
    """Whether it is a `RunningMeanStd`, of which many libraries have their own."""
    return {"mean", "var", "count"} <= getattr(value, "__dict__", {}).keys()


def running_moments(task: Any) -> dict[Key, Any]:
    """Such as those of `NormalizeObservation` and `NormalizeReward`."""
    return {key: value for key, value in attributes(task) if has_moments(value)}


def read_moments(task: Any) -> list[Moments]:
    """The values of the task's `running_moments`."""
    return [(each.mean, each.var, each.count) for each in running_moments(task).values()]


def write_moments(task: Any, moments: list[Moments]) -> None:
    """Undo `read_moments`."""
    for each, (mean, var, count) in zip(running_moments(task).values(), moments, strict=True):
        each.mean, each.var, each.count = np.array(mean, float), np.array(var, float), count


def freeze_moments(task: Any) -> None:
    """From now on they take in nothing."""
    for each in running_moments(task).values():
        each.update = _ignore


def forget_return(task: Any) -> None:
    """`NormalizeReward` carries its return past a time limit, and so into another episode."""
    for layer in layers(task):
        if isinstance(layer, gymnasium.wrappers.NormalizeReward):
            layer.discounted_reward = np.zeros(1)


def _ignore(*batch: Any) -> None:
    pass


def pooled(start: Moments, ends: Sequence[Moments]) -> Moments:
    """The moments of all the data, where each copy added some of its own to `start`."""
    mean, var, count = np.float64(start[0]), np.float64(start[1]), start[2]
    total = count + sum(n - count for *_, n in ends)
    if total == count:
        return start
    shift = sum(n * (m - mean) for m, _, n in ends) / total
    square = count * var + sum(
        n * (np.float64(v) + (m - mean) ** 2) - count * var for m, v, n in ends
    )
    return mean + shift, np.maximum(square / total - shift**2, 0), total


def under_reward_normaliser(task: Any) -> Any:
    """The layer inside the innermost wrapper that has moments of rewards or returns, or None."""
    chain = layers(task)
    depths = [depth for depth, name in running_moments(task) if re.search("ret|rew", name)]
    return next((chain[depth + 1] for depth in depths[::-1] if depth + 1 < len(chain)), None)


@contextmanager
def rewards_of(layer: Any) -> Iterator[list[Any]]:
    """Collects what `layer` pays, which is more than once under a wrapper that repeats actions."""
    paid, held = [], vars(layer)
    own = held.get("step")
    step = own or partial(layer.__class__.step, layer)

    def tapped(action: Any) -> Any:
        paid.append(np.array((result := step(action))[1], float))
        return result

    held["step"] = tapped
    try:
        yield paid
    finally:
        del held["step"]
        held |= {"step": own} if own else {}


def task_rewards(episodes: EpisodeBatch) -> np.ndarray:
    """The rewards that the task gave, before any wrapper normalised them."""
    own = episodes.env_infos.get(TASK_REWARD)
    return episodes.rewards if own is None else np.where(np.isnan(own), episodes.rewards, own)


def task_returns(episodes: EpisodeBatch) -> np.ndarray:
    """Each episode's sum of its `task_rewards`."""
    return np.add.reduceat(task_rewards(episodes), episodes.lengths.cumsum() - episodes.lengths)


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
            vars(layer)["episode_count"] += int(ends.sum())
