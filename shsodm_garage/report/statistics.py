"""Statistics on arrays, after Agarwal et al. (2021). docs/reference/reports.md defines each.

A method's `Results` have one array for each task, whose first axis is the seeds.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Results = Sequence[np.ndarray]
RESAMPLES = 2000
MAX_COPIES = 60


class Estimate(NamedTuple):
    """A statistic over seeds. With one seed the rest is NaN."""

    mean: float
    std: float = math.nan
    low: float = math.nan  # The 95% percentile bootstrap interval.
    high: float = math.nan


def mean_over_seeds(values: np.ndarray) -> Estimate:
    """The mean of one value for each seed."""
    if len(values) == 1:
        return Estimate(float(values[0]))
    low, high = np.percentile(_resampled_weights(len(values)) @ values, [2.5, 97.5])
    return Estimate(float(values.mean()), float(values.std(ddof=1)), float(low), float(high))


def binned(steps: np.ndarray, returns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean return between each edge and the next. A return holds over its epoch's steps."""
    steps = np.concatenate([[0], steps])
    area = np.concatenate([[0], np.cumsum(returns * np.diff(steps))])
    return np.diff(np.interp(edges, steps, area)) / np.diff(edges)


def merged(steps: np.ndarray, returns: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The curve with its epochs joined into stretches of at least `least` steps."""
    edges = [0]
    for end in steps[:-1]:
        if min(end - edges[-1], steps[-1] - end) >= least:
            edges.append(end)
    ends = np.append(edges, steps[-1])
    return ends[1:], binned(steps, returns, ends)


def first_crossing(x: np.ndarray, curve: np.ndarray, level: float) -> float:
    """Where the line through the points first gets to `level`. Infinite if it never does."""
    if not (curve >= level).any():
        return math.inf
    end = int(np.argmax(curve >= level))
    span = slice(max(end - 1, 0), end + 1)
    return float(np.interp(level, curve[span], x[span]))


def reach(x: np.ndarray, curves: np.ndarray, level: float) -> Estimate:
    """Where the mean of `curves`, which are (seeds, points), first gets to `level`."""
    mean = first_crossing(x, curves.mean(0), level)
    if len(curves) == 1:
        return Estimate(mean)
    weights, back = np.unique(_resampled_weights(len(curves)), axis=0, return_inverse=True)
    draws = np.array([first_crossing(x, curve, level) for curve in weights @ curves])[back.ravel()]
    low, high = np.percentile(draws, [2.5, 97.5], method="nearest")  # No infinity in a mean.
    return Estimate(mean, math.nan, float(low), float(high))


def stratified_bootstrap(statistic: Callable[..., float], *methods: Results) -> Estimate:
    """Resample the seeds of each method on each task. A lone seed anywhere leaves no interval."""
    value, rng = float(statistic(*methods)), np.random.default_rng(0)
    if any(len(seeds) == 1 for method in methods for seeds in method):
        return Estimate(value)
    draws = [[rng.choice(seeds, (RESAMPLES, len(seeds))) for seeds in m] for m in methods]
    values = [statistic(*([task[i] for task in m] for m in draws)) for i in range(RESAMPLES)]
    low, high = np.percentile(values, [2.5, 97.5])
    return Estimate(value, float(np.std(values)), float(low), float(high))


def interquartile_mean(scores: Results) -> float:
    """The mean of the middle half of the runs, copied so that every task weighs the same."""
    counts = [len(seeds) for seeds in scores]
    size = min(math.lcm(*counts), MAX_COPIES * max(counts))
    pooled = np.sort(np.concatenate([seeds.repeat(round(size / len(seeds))) for seeds in scores]))
    quarter = len(pooled) // 4
    return float(pooled[quarter : len(pooled) - quarter].mean())


def probability_of_improvement(ours: Results, theirs: Results) -> float:
    """That a run of ours beats one of theirs on a task picked at random. A tie counts half."""
    pairs = zip(ours, theirs, strict=True)
    return sum((1 + np.sign(a[:, None] - b).mean()) / 2 for a, b in pairs) / len(ours)


def _resampled_weights(n: int) -> np.ndarray:
    """Each seed's share of each resample: (RESAMPLES, n)."""
    return np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), RESAMPLES) / n
