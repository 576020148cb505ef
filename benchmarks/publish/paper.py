"""The paper's table over all the seeds, and its claims, each judged by Welch's interval."""

import json
import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from shsodm_garage.report.committed import fingerprint, range_of
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series, tasks
from shsodm_garage.report.statistics import bootstrap, interquartile_mean, mean
from shsodm_garage.report.tables import (
    MISSING,
    TABLE_2,
    interval_text,
    on_paper_seeds,
    published,
    spread_text,
)
from shsodm_garage.settings.resolve import PAPER_ENVS

BINS = 100
# A HalfCheetah on its back ends at 800 or less, and an upright one passes this by `GAIT_STEPS`.
POOR_GAIT = 1000
GAIT_STEPS = 2_000_000
NARROW = 0.1  # The most that an interval's half-width may be, as a share of the rival's mean.
Statistic = Callable[[Series], np.ndarray]  # With one value for each seed.


def poor_gaits(task: str, steps: int, final_returns: np.ndarray) -> str:
    if not task.startswith("HalfCheetah") or steps < GAIT_STEPS:
        return MISSING
    return f"{(final_returns < POOR_GAIT).sum()} of {len(final_returns)}"


def seeds_table(everything: list[Series]) -> Table:
    """The paper's statistic on its five seeds, and beside it all the seeds."""
    rows = []
    for s in everything:
        highest = s.max_returns()
        rows.append(
            [
                s.task,
                s.label,
                spread_text(on_paper_seeds(s).max_returns()),
                len(s.curves),
                interval_text(bootstrap(mean, highest)),
                interval_text(bootstrap(interquartile_mean, highest)),
                poor_gaits(s.task, s.end, s.final_returns()),
            ]
        )
    caption = (
        "Max average return: on seeds 0 to 4 with its standard deviation, and on all n seeds with "
        f"95% bootstrap intervals. A poor gait is a final return under {POOR_GAIT:,}."
    )
    header = ["Task", "Method", "Seeds 0 to 4", "n", "Mean", "Interquartile mean", "Poor gaits"]
    return Table(caption, header, rows)


def spread_table(everything: list[Series]) -> Table:
    """Where each of our max average returns lies against the paper's Table 2."""

    def cell(algo: str, env: str) -> str:
        if not (series := _only(everything, env, algo)) or not (figure := published(series)):
            return MISSING
        ours = mean(on_paper_seeds(series).max_returns()), interquartile_mean(series.max_returns())
        return "; ".join(_side(float(value - figure[0]) / figure[1]) for value in ours)

    rows = [[algo.upper(), *(cell(algo, env) for env in PAPER_ENVS)] for algo in TABLE_2]
    caption = (
        "Our max average return against the published spread, with its distance in deviations: "
        "the mean of seeds 0 to 4; the interquartile mean of all seeds."
    )
    return Table(caption, ["Method", *PAPER_ENVS], rows)


def _side(distance: float) -> str:
    side = "within" if abs(distance) <= 1 else "above" if distance > 0 else "below"
    return f"{side} ({distance:+.1f})"


def steadiness(series: Series) -> np.ndarray:
    """How much of its best climb so far each run holds on average, in percent."""
    returns = series.binned(np.linspace(0, series.end, BINS + 1))
    climb = returns - returns.min(0)
    return 100 * climb.sum(0) / np.maximum.accumulate(climb).sum(0)


# Each says that SHSODM's statistic is the higher.
CLAIMS: dict[str, tuple[Statistic, str]] = {
    "Higher max return than SCRN": (Series.max_returns, "scrn"),
    "Higher max return than TRPO": (Series.max_returns, "trpo"),
    "Higher max return than VPG": (Series.max_returns, "vpg"),
    "Steadier than SCRN": (steadiness, "scrn"),
    "Higher final return than PPO": (Series.final_returns, "ppo"),
}


def claims_table(everything: list[Series]) -> Table:
    def cell(statistic: Statistic, rival: str, env: str) -> str:
        ours = _only(everything, env, "shsodm")
        theirs = _only(everything, env, rival)
        if not (ours and theirs):
            return MISSING
        return verdict(*lead(statistic, ours, theirs), statistic(theirs).mean())

    envs = tasks(everything)
    rows = [[name, *(cell(*claim, env) for env in envs)] for name, claim in CLAIMS.items()]
    caption = "SHSODM's lead in training return, with its 95% interval over all seeds."
    return Table(caption, ["Claim", *envs], rows)


def _only(everything: list[Series], env: str, algo: str) -> Series | None:
    found = [s for s in everything if (s.task, s.first.method) == (env, algo)]
    if len(found) > 1:
        raise ValueError(f"one of these must stand for the method: {[s.label for s in found]}")
    return found[0] if found else None


def lead(statistic: Statistic, ours: Series, theirs: Series) -> tuple[float, float]:
    """The difference in means, and the half-width of Welch's interval: NaN with a lone seed."""
    if ours.end != theirs.end:
        raise ValueError(f"{ours.label} and {theirs.label} ran for different numbers of steps")
    a, b = map(statistic, (ours, theirs))
    if min(len(a), len(b)) == 1:
        return a.mean() - b.mean(), math.nan
    low, high = stats.ttest_ind(a, b, equal_var=False).confidence_interval()
    return a.mean() - b.mean(), (high - low) / 2


def verdict(difference: float, margin: float, rival: float) -> str:
    """Of a lead of `difference` ± `margin`, over a method whose own mean is `rival`."""
    # A margin under 1 keeps its first digit, so that it does not read as ± 0.
    decimals = -math.floor(math.log10(margin)) if 0 < margin < 1 else 0
    signed = f"{difference:+z.{decimals}f}"
    if math.isnan(margin):
        return f"{signed}: too few seeds"
    interval = f"{signed} ± {margin:.{decimals}f}"
    if abs(difference) > margin:
        return f"{interval}: {'' if difference > 0 else 'not '}reproduced"
    return f"{interval}: {'level' if margin <= NARROW * abs(rival) else 'too few seeds'}"


def committed_ranges(everything: list[Series]) -> str:
    """The package's committed.json, with a line for each series."""
    ranges = {fingerprint(s.first): range_of(s) for s in everything}
    if len(ranges) < len(everything):
        raise ValueError("runs with the same settings differ in their steps")
    lines = [f'"{key}":{json.dumps(ranges[key], separators=(",", ":"))}' for key in ranges]
    return "{\n" + ",\n".join(lines) + "\n}\n"
