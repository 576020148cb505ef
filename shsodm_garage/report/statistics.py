"""Statistics on arrays, after Agarwal et al. (2021). docs/reference/reports.md defines each.

The seeds are an array's last axis, so that a statistic takes all the resamples at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

RESAMPLES = 2000
MAX_COPIES = 60
NEVER = 1e30  # Beyond any run, but finite, since a percentile interpolates.


class Estimate(NamedTuple):
    """A statistic over seeds, and its 95% percentile bootstrap interval. One seed gives none."""

    value: float
    low: float = math.nan
    high: float = math.nan


def bootstrap(statistic: Callable[..., np.ndarray], *samples: np.ndarray) -> Estimate:
    """Resample each sample's seeds on their own: a stratified bootstrap, if each is a task's."""

    def resampled(*seeds: np.ndarray, axis: int) -> np.ndarray:
        return statistic(*(x[..., i.astype(int)] for x, i in zip(samples, seeds, strict=True)))

    value = float(statistic(*samples))
    seeds = [np.arange(sample.shape[-1]) for sample in samples]
    if min(map(len, seeds)) == 1:
        return Estimate(value)
    result = stats.bootstrap(
        seeds, resampled, n_resamples=RESAMPLES, method="percentile", random_state=0
    )
    return Estimate(value, *result.confidence_interval)


def mean(values: np.ndarray) -> np.ndarray:
    """Over the seeds."""
    return values.mean(-1)


def deviation(values: np.ndarray) -> float:
    """The seeds' sample standard deviation, or NaN for one seed."""
    return values.std(ddof=1) if len(values) > 1 else math.nan


def interquartile_mean(*tasks: np.ndarray) -> np.ndarray:
    """The mean of the middle half of the runs, copied so that every task weighs the same."""
    counts = [seeds.shape[-1] for seeds in tasks]
    size = min(math.lcm(*counts), MAX_COPIES * max(counts))
    copies = [seeds.repeat(round(size / seeds.shape[-1]), -1) for seeds in tasks]
    return stats.trim_mean(np.concatenate(copies, -1), 0.25, axis=-1)


def probability_of_improvement(*samples: np.ndarray) -> np.ndarray:
    """That our run beats theirs on a random task, from ours and then theirs on each. Ties halve."""
    pairs = zip(samples[::2], samples[1::2], strict=True)
    signs = [np.sign(a[..., None] - b[..., None, :]).mean((-2, -1)) for a, b in pairs]
    return (1 + np.mean(signs, 0)) / 2


def binned(steps: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean between each edge and the next. A value holds over its epoch's steps."""
    area = np.cumsum(values * np.diff(steps, prepend=0))
    return np.diff(np.interp(edges, np.append(0, steps), np.append(0, area))) / np.diff(edges)


def merged(steps: np.ndarray, values: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The curve with its epochs joined into stretches of at least `least` steps."""
    edges = [0]
    for end in steps[:-1]:
        if min(end - edges[-1], steps[-1] - end) >= least:
            edges.append(end)
    ends = np.append(edges, steps[-1])
    return ends[1:], binned(steps, values, ends)


def first_crossing(x: np.ndarray, curves: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """Where each line through `curves`, whose first axis is `x`, gets to `level`, or `NEVER`."""
    after = (curves >= level).argmax(0)
    before = np.maximum(after - 1, 0)
    low, high = np.take_along_axis(curves, np.array([before, after]), 0)
    share = (high - level) / np.where(after, high - low, np.inf)
    return np.where(high >= level, x[after] - share * (x[after] - x[before]), NEVER)


def reach(x: np.ndarray, curves: np.ndarray, level: float) -> Estimate:
    """Where the mean of `curves`, which are (points, seeds), first gets to `level`."""
    return bootstrap(lambda drawn: first_crossing(x, mean(drawn), level), curves)
