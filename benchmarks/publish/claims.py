"""The paper's claims about returns, each judged by Welch's interval over seeds."""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series
from shsodm_garage.report.tables import MISSING, PUBLISHED
from shsodm_garage.settings.resolve import PAPER_ENVS

BINS = 100
Statistic = Callable[[Series], np.ndarray]  # With one value for each seed.


def steadiness(series: Series) -> np.ndarray:
    """How much of its best climb so far each run holds on average, in percent."""
    returns = series.binned(np.linspace(0, series.end, BINS + 1))
    climb = returns - returns.min(1, keepdims=True)
    return 100 * climb.sum(1) / np.maximum.accumulate(climb, 1).sum(1)


# Each says that SHSODM's statistic is the higher.
CLAIMS: dict[str, tuple[Statistic, str]] = {
    "Higher max return than SCRN": (Series.max_returns, "scrn"),
    "Higher max return than TRPO": (Series.max_returns, "trpo"),
    "Higher max return than VPG": (Series.max_returns, "vpg"),
    "Steadier than SCRN": (steadiness, "scrn"),
    "Higher final return than PPO": (Series.final_returns, "ppo"),
}


def variants(everything: list[Series], env: str, algo: str) -> list[Series]:
    found = [s for s in everything if (s.task, s.first.method) == (env, algo)]
    return [s for s in found if not s.first.is_control]


def only(found: list[Series]) -> Series:
    if len(found) > 1:
        raise ValueError(f"one of these must stand for the method: {[s.label for s in found]}")
    return found[0]


def claims_table(everything: list[Series]) -> Table:
    def cell(statistic: Statistic, rival: str, env: str) -> str:
        sides = [variants(everything, env, algo) for algo in ("shsodm", rival)]
        if not all(sides):
            return MISSING
        ours, theirs = only(sides[0]), max(sides[1], key=lambda s: statistic(s).mean())
        return verdict(*lead(statistic, ours, theirs))

    envs = [env for env in PAPER_ENVS if variants(everything, env, "shsodm")]
    rows = [[name, *(cell(*claim, env) for env in envs)] for name, claim in CLAIMS.items()]
    return Table(
        "SHSODM's lead in training return, with its 95% interval over seeds.",
        ["Claim", *envs],
        rows,
    )


def spread_table(everything: list[Series]) -> Table:
    """Where each of our max average returns lies against the paper's Table 2."""

    def cell(algo: str, env: str) -> str:
        if not (found := variants(everything, env, algo)):
            return MISSING
        mean, std = PUBLISHED[env][algo]
        distance = (only(found).max_returns().mean() - mean) / std
        side = "within" if abs(distance) <= 1 else "above" if distance > 0 else "below"
        return f"{side} ({distance:+.1f})"

    algos = PUBLISHED[PAPER_ENVS[0]]
    rows = [[algo.upper(), *(cell(algo, env) for env in PAPER_ENVS)] for algo in algos]
    caption = (
        "Our max training return against the published spread, and its distance in deviations."
    )
    return Table(caption, ["Method", *PAPER_ENVS], rows)


def lead(statistic: Statistic, ours: Series, theirs: Series) -> tuple[float, float]:
    """The difference in means, and the half-width of Welch's interval: NaN with a lone seed."""
    if ours.end != theirs.end:
        raise ValueError(f"{ours.label} and {theirs.label} ran for different numbers of steps")
    a, b = statistic(ours), statistic(theirs)
    if min(len(a), len(b)) == 1:
        return a.mean() - b.mean(), math.nan
    low, high = stats.ttest_ind(a, b, equal_var=False).confidence_interval()
    return a.mean() - b.mean(), (high - low) / 2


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
