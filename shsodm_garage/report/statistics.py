"""What a series' curves say, with the uncertainty over seeds. docs/results.md defines each."""

import math
from typing import NamedTuple

import numpy as np

from shsodm_garage.report.series import Curve, Series

FINAL_SHARE = 0.1
RESAMPLES = 2000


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
    return _best_column(
        np.array([c.returns[np.searchsorted(c.steps, probes)] for c in series.curves])
    )


def final_return(series: Series) -> Estimate:
    """The mean over the last tenth of the probes."""
    window = np.array([1 - FINAL_SHARE, 1]) * series.end
    return _best_column(np.array([binned(curve, window) for curve in series.curves]))


def binned(curve: Curve, edges: np.ndarray) -> np.ndarray:
    """The mean return between each edge and the next, weighted by probes."""
    steps = np.concatenate([[0], curve.steps])
    area = np.concatenate([[0], np.cumsum(curve.returns * np.diff(steps))])
    return np.diff(np.interp(edges, steps, area)) / np.diff(edges)


def direction_cost(series: Series) -> tuple[float, float]:
    """Seconds and Hessian-vector products for one policy update."""
    seconds = np.concatenate([curve.direction_seconds for curve in series.curves])
    products = np.concatenate([curve.products for curve in series.curves])
    return _mean_of_finite(seconds), _mean_of_finite(products)


def _mean_of_finite(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else math.nan


def _best_column(values: np.ndarray) -> Estimate:
    """For `values` (seeds, points), the highest mean. Each resample finds its own highest."""
    n, best = len(values), values[:, values.mean(0).argmax()]
    if n == 1:
        return Estimate(float(best[0]), math.nan, math.nan, math.nan)
    draws = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), RESAMPLES)
    low, high = np.percentile([(draw @ values).max() / n for draw in draws], [2.5, 97.5])
    return Estimate(float(best.mean()), float(best.std(ddof=1)), float(low), float(high))
