"""The paper's claims about returns, each judged by Welch's interval over seeds."""

import math
from collections.abc import Callable

import numpy as np

from shsodm_garage.report.comparisons import welch_interval
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Curve, Series
from shsodm_garage.report.statistics import (
    Estimate,
    binned,
    final_return,
    max_average_return,
    mean_over_seeds,
)
from shsodm_garage.report.tables import MISSING, PUBLISHED
from shsodm_garage.settings.resolve import PAPER_ENVS

BINS = 100
Statistic = Callable[[Series], Estimate]


def steadiness(series: Series) -> Estimate:
    """How much of its best climb so far a run holds on average, in percent."""
    return mean_over_seeds(np.array([100 * _share_held(c, series.end) for c in series.curves]))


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


def variants(everything: list[Series], env: str, algo: str) -> list[Series]:
    found = [s for s in everything if (s.config.env, s.config.algo) == (env, algo)]
    return [s for s in found if not s.curves[0].is_control]


def only(found: list[Series]) -> Series:
    if len(found) > 1:
        raise ValueError(f"one of these must stand for the method: {[s.label for s in found]}")
    return found[0]


def claims_table(everything: list[Series]) -> Table:
    def cell(statistic: Statistic, rival: str, env: str) -> str:
        sides = [variants(everything, env, algo) for algo in ("shsodm", rival)]
        if not all(sides):
            return MISSING
        ours, theirs = only(sides[0]), max(sides[1], key=lambda s: statistic(s).mean)
        return verdict(*lead(statistic, ours, theirs))

    envs = [env for env in PAPER_ENVS if variants(everything, env, "shsodm")]
    rows = [[name, *(cell(*claim, env) for env in envs)] for name, claim in CLAIMS.items()]
    return Table("SHSODM's lead, with its 95% interval over seeds.", ["Claim", *envs], rows)


def spread_table(everything: list[Series]) -> Table:
    """Where each of our max average returns lies against the paper's Table 2."""

    def cell(algo: str, env: str) -> str:
        if not (found := variants(everything, env, algo)):
            return MISSING
        mean, std = PUBLISHED[env][algo]
        distance = (max_average_return(only(found)).mean - mean) / std
        side = "within" if abs(distance) <= 1 else "above" if distance > 0 else "below"
        return f"{side} ({distance:+.1f})"

    algos = PUBLISHED[PAPER_ENVS[0]]
    rows = [[algo.upper(), *(cell(algo, env) for env in PAPER_ENVS)] for algo in algos]
    caption = "Our mean against the published spread, and its distance in published deviations."
    return Table(caption, ["Method", *PAPER_ENVS], rows)


def lead(statistic: Statistic, ours: Series, theirs: Series) -> tuple[float, float]:
    """The difference in means, and the half-width of Welch's interval: NaN with a lone seed."""
    if ours.end != theirs.end:
        raise ValueError(f"{ours.label} and {theirs.label} ran for different numbers of probes")
    return welch_interval(statistic(ours), len(ours.curves), statistic(theirs), len(theirs.curves))


def verdict(difference: float, margin: float) -> str:
    # A margin under 1 keeps its first digit, so that it does not read as ± 0.
    decimals = -math.floor(math.log10(margin)) if 0 < margin < 1 else 0
    signed = f"{difference:+z.{decimals}f}"
    if math.isnan(margin):
        return f"{signed}: too few seeds"
    interval = f"{signed} ± {margin:.{decimals}f}"
    if abs(difference) <= margin:
        return f"{interval}: too few seeds"
    return f"{interval}: {'' if difference > 0 else 'not '}reproduced"
