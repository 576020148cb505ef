"""The paper's claims about returns, each judged by Welch's interval over seeds."""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from shsodm_garage.grids.grid import PAPER_ENVS
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Curve, Series
from shsodm_garage.report.statistics import binned, final_return, max_average_return
from shsodm_garage.report.tables import MISSING

BINS = 100
Statistic = Callable[[Series], tuple[float, ...]]  # The mean, then the standard deviation.


def steadiness(series: Series) -> tuple[float, float]:
    """How much of its best climb so far a run holds on average, in percent."""
    shares = [100 * _share_held(curve, series.end) for curve in series.curves]
    return float(np.mean(shares)), float(np.std(shares, ddof=1)) if len(shares) > 1 else math.nan


def _share_held(curve: Curve, end: int) -> float:
    returns = binned(curve, np.linspace(0, end, BINS + 1))
    climb = returns - returns.min()
    return float(climb.sum() / np.maximum.accumulate(climb).sum())


# Each says that SHSODM's statistic is the higher.
CLAIMS: dict[str, tuple[Statistic, str]] = {
    "Higher max return than SCRN": (max_average_return, "scrn"),
    "Higher max return than TRPO": (max_average_return, "trpo"),
    "Higher max return than VPG": (max_average_return, "vpg"),
    "Steadier than SCRN": (steadiness, "scrn"),
    "Higher final return than PPO": (final_return, "ppo"),
}


def claims_table(everything: list[Series]) -> Table:
    def variants(env: str, algo: str) -> list[Series]:
        found = [s for s in everything if (s.config.env, s.config.algo) == (env, algo)]
        return [s for s in found if getattr(s.config, "hessian", None) != "zero"]

    def cell(statistic: Statistic, rival: str, env: str) -> str:
        sides = [variants(env, "shsodm"), variants(env, rival)]
        if not all(sides):
            return MISSING
        (ours,), theirs = sides[0], max(sides[1], key=lambda s: statistic(s)[0])
        return verdict(*lead(statistic, ours, theirs))

    envs = [env for env in PAPER_ENVS if variants(env, "shsodm")]
    rows = [[name, *(cell(*claim, env) for env in envs)] for name, claim in CLAIMS.items()]
    return Table("SHSODM's lead, with its 95% interval over seeds.", ["Claim", *envs], rows)


def lead(statistic: Statistic, ours: Series, theirs: Series) -> tuple[float, float]:
    """The difference in means, and the half-width of Welch's interval: NaN with a lone seed."""
    if ours.end != theirs.end:
        raise ValueError(f"{ours.label} and {theirs.label} ran for different numbers of probes")
    means, stds = np.array([statistic(side)[:2] for side in (ours, theirs)]).T
    counts = np.array([len(ours.curves), len(theirs.curves)])
    variances = stds**2 / counts
    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    return means[0] - means[1], stats.t.ppf(0.975, freedom) * math.sqrt(variances.sum())


def verdict(difference: float, margin: float) -> str:
    signed = f"{round(difference):+d}"  # An int has no -0.
    if math.isnan(margin):
        return f"{signed}: too few seeds"
    if abs(difference) <= margin:
        return f"{signed} ± {margin:.0f}: too few seeds"
    return f"{signed} ± {margin:.0f}: {'' if difference > 0 else 'not '}reproduced"
