"""What a series' curves say, with the uncertainty over seeds. docs/report.md defines each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shsodm_garage.report.series import Curve, Series

FINAL_SHARE = 0.1
RESAMPLES = 2000
BINS = 50


class Estimate(NamedTuple):
    """A mean over seeds. With one seed the rest is NaN."""

    mean: float
    std: float
    low: float  # The 95% percentile bootstrap interval.
    high: float


def max_average_return(series: Series) -> Estimate:
    """The highest point of the mean curve. Each epoch's return holds over the probes it drew."""
    ends = np.concatenate([curve.steps for curve in series.curves])
    probes = np.unique(np.minimum(ends, series.end))
    values = np.array([c.returns[np.searchsorted(c.steps, probes)] for c in series.curves])
    # Every resample keeps this point. Left to find its own, each would peak higher than the mean.
    return mean_over_seeds(values[:, values.mean(0).argmax()])


def final_return(series: Series) -> Estimate:
    return mean_over_seeds(final_returns(series))


def final_returns(series: Series) -> np.ndarray:
    """Each run's mean over the last tenth of the probes."""
    window = np.array([1 - FINAL_SHARE, 1]) * series.end
    return np.array([binned(curve, window)[0] for curve in series.curves])


def reach(series: Series, level: float, clock: str | None = None) -> Estimate:
    """The probes, or seconds, until the binned mean curve is at `level`. Infinite if never."""
    middles, values = profile(series, clock)

    def needed(mean: np.ndarray) -> float:
        return 2 * middles[0] * first_crossing(mean, level)

    if len(values) == 1:
        return Estimate(needed(values[0]), math.nan, math.nan, math.nan)
    weights, back = np.unique(_resampled_weights(len(values)), axis=0, return_inverse=True)
    draws = np.array([needed(mean) for mean in weights @ values])[back.ravel()]
    low, high = np.percentile(draws, [2.5, 97.5], method="nearest")  # No infinity in a mean.
    return Estimate(needed(values.mean(0)), math.nan, float(low), float(high))


def first_crossing(curve: np.ndarray, level: float) -> float:
    """In bins, with each bin's value at its middle."""
    if not (curve >= level).any():
        return math.inf
    end = int(np.argmax(curve >= level))
    overshoot = (curve[end] - level) / (curve[end] - curve[end - 1]) if end else 0
    return float(end + 0.5 - overshoot)


def profile(
    series: Series, clock: str | None = None, bins: int = BINS
) -> tuple[np.ndarray, np.ndarray]:
    """The middles of equal bins that every run covers, and the returns in them: (seeds, bins)."""
    curves, end = series.curves, float(series.end)
    bins = min(bins, *(int(np.searchsorted(curve.steps, end)) + 1 for curve in curves))
    if clock:
        curves, end = [curve.against(clock) for curve in curves], min(durations(series, clock))
    edges = np.linspace(0, end, bins + 1)
    return (edges[1:] + edges[:-1]) / 2, np.array([binned(curve, edges) for curve in curves])


def durations(series: Series, clock: str) -> list[float]:
    """Each run's seconds for the series' probes."""
    return [
        float(np.interp(series.end, [0, *curve.steps], [0, *getattr(curve, clock)]))
        for curve in series.curves
    ]


def common_clock(series: Sequence[Series]) -> str:
    """CPU time, which a busy machine does not stretch, if every run that has a clock has it."""
    curves = [c for s in series for c in s.curves if c.seconds is not None]
    return "seconds" if any(curve.cpu_seconds is None for curve in curves) else "cpu_seconds"


def with_clock(series: Sequence[Series], clock: str) -> list[Series]:
    kept = [[c for c in s.curves if getattr(c, clock) is not None] for s in series]
    return [Series(curves, s.label) for s, curves in zip(series, kept, strict=True) if curves]


def binned(curve: Curve, edges: np.ndarray) -> np.ndarray:
    """The mean return between each edge and the next, weighted by probes."""
    steps = np.concatenate([[0], curve.steps])
    area = np.concatenate([[0], np.cumsum(curve.returns * np.diff(steps))])
    return np.diff(np.interp(edges, steps, area)) / np.diff(edges)


def direction_cost(series: Series) -> tuple[float, float]:
    """Seconds and Hessian-vector products for one policy update."""
    spans = [(c, slice(np.searchsorted(c.steps, c.end) + 1)) for c in series.curves]
    seconds = np.concatenate([curve.direction_seconds[span] for curve, span in spans])
    products = np.concatenate([curve.products[span] for curve, span in spans])
    return _mean_of_finite(seconds), _mean_of_finite(products)


def _mean_of_finite(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else math.nan


def mean_over_seeds(values: np.ndarray) -> Estimate:
    if len(values) == 1:
        return Estimate(float(values[0]), math.nan, math.nan, math.nan)
    low, high = np.percentile(_resampled_weights(len(values)) @ values, [2.5, 97.5])
    return Estimate(float(values.mean()), float(values.std(ddof=1)), float(low), float(high))


def _resampled_weights(n: int) -> np.ndarray:
    """Each seed's share of each resample: (RESAMPLES, n)."""
    return np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), RESAMPLES) / n
