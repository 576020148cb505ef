"""One method against another, and methods across tasks, after Agarwal et al. (2021).

A method's results are a list with one array for each task, whose first axis is the seeds.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from shsodm_garage.report.series import Series, row_labels, tasks
from shsodm_garage.report.statistics import RESAMPLES, Estimate, final_returns, first_crossing

Results = Sequence[np.ndarray]
REACH_SHARE = 0.75  # Of a climb: short of the plateau, where noise would decide the crossing.
MAX_COPIES = 60


def stratified_bootstrap(statistic: Callable[..., float], *methods: Results) -> Estimate:
    """Resample the seeds of each method on each task. A lone seed anywhere leaves no interval."""
    value, rng = float(statistic(*methods)), np.random.default_rng(0)
    if any(len(seeds) == 1 for method in methods for seeds in method):
        return Estimate(value, math.nan, math.nan, math.nan)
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


def probe_ratio(ours: Results, theirs: Results) -> float:
    """Our probes over theirs to reach one return, as a geometric mean over tasks.

    Each task's curves are (seeds, bins). The return is a share of the climb that both means make.
    """
    logs = []
    for pair in zip(ours, theirs, strict=True):
        a, b = (curves.mean(0) for curves in pair)
        start, top = max(a[0], b[0]), min(a.max(), b.max())
        level = min(start + REACH_SHARE * (top - start), top)
        logs.append(math.log(first_crossing(a, level) / first_crossing(b, level)))
    return math.exp(sum(logs) / len(logs))


def welch_interval(ours: Estimate, m: int, theirs: Estimate, n: int) -> tuple[float, float]:
    """The difference of means over m and n seeds, and its 95% half-width: NaN with a lone seed."""
    from scipy.special import stdtrit  # Slow to import, and the report's own tables do without.

    a, b = ours.std**2 / m, theirs.std**2 / n
    if not a + b > 0:
        return ours.mean - theirs.mean, a + b
    freedom = (a + b) ** 2 / (a**2 / (m - 1) + b**2 / (n - 1))
    return ours.mean - theirs.mean, float(stdtrit(freedom, 0.975)) * math.sqrt(a + b)


def scales(series: Sequence[Series]) -> dict[str, tuple[float, float]]:
    """On each task, the returns that score 0 and 1: the lowest first mean and the best final one.

    A task on which nothing was learnt has no scale.
    """
    found = {}
    for task in tasks(series):
        here = [s for s in series if s.config.env == task]
        low = min(float(np.mean([curve.returns[0] for curve in s.curves])) for s in here)
        high = max(float(final_returns(s).mean()) for s in here)
        if high > low and not math.isclose(high, low):
            found[task] = low, high
    return found


def reach_levels(series: Sequence[Series]) -> dict[str, float]:
    """A round return on each task, for when the user names none."""
    levels = {}
    for task, (low, high) in scales(series).items():
        digits = 1 - math.floor(math.log10(high - low))
        levels[task] = round(low + REACH_SHARE * (high - low), digits)
    return levels


class Standing(NamedTuple):
    series: list[Series]  # On the tasks where it has the first row's probes.
    score: Estimate | None  # The interquartile mean, if those are all of the first row's tasks.
    beaten: Estimate | None  # The probability that the first row improves on it.


def standings(series: Sequence[Series]) -> dict[str, Standing]:
    """Each row beside the first. Runs of different lengths are never compared."""
    labels, scale = row_labels(series), scales(series)
    first = {s.config.env: s for s in series if s.label == labels[0]}
    found = {}
    for label in labels:
        row = [s for s in series if s.label == label and s.config.env in first]
        if not (row := [s for s in row if s.end == first[s.config.env].end]):
            continue
        returns = {s.config.env: final_returns(s) for s in row}
        score = beaten = None
        if len(row) == len(first) and first.keys() <= scale.keys():
            scores = [(returns[task] - scale[task][0]) / np.ptp(scale[task]) for task in first]
            score = stratified_bootstrap(interquartile_mean, scores)
        if label != labels[0]:
            firsts = [final_returns(first[task]) for task in returns]
            beaten = stratified_bootstrap(probability_of_improvement, firsts, [*returns.values()])
        found[label] = Standing(row, score, beaten)
    return found
