"""The critic preset beside the deterministic returns that others have published."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from shsodm_garage.report.data.curve import Axis, Curve, grouped
from shsodm_garage.report.formats import Table
from shsodm_garage.report.labels import steps_text
from shsodm_garage.report.pooling import until
from shsodm_garage.report.series import Series
from shsodm_garage.report.tables import AXES, MISSING, spread_text

OURS = "SHSODM, critic"
CLOCKS: tuple[Axis, ...] = ("steps", "cpu_seconds")
STEPS = (100_000, 300_000, 1_000_000)
# Means at those steps, from the results in github.com/dojeon-ai/SimbaV2 (Apache-2.0).
RETURNS = {
    "SAC": {
        "HalfCheetah-v4": (6156, 8593, 11321),
        "Walker2d-v4": (690, 2470, 4536),
        "Humanoid-v4": (632, 3015, 4826),
        "Hopper-v4": (1103, 2160, 2787),
    },
    "SimbaV2": {
        "HalfCheetah-v4": (7328, 9892, 12022),
        "Walker2d-v4": (3023, 5499, 6938),
        "Humanoid-v4": (1329, 7012, 10546),
        "Hopper-v4": (2821, 3502, 4054),
    },
}
# The highest mean of those two, BRO (from the same results), and three more, from their results on
# GitHub (MIT): Holiday-Robot/FlashSAC, danielpalenicek/xqc and dmksjfl/DR.Q.
BEST = {
    "HalfCheetah-v4": ("9815 (FlashSAC)", "11487 (DR.Q)", "15421 (BRO)"),
    "Walker2d-v4": ("4151 (DR.Q)", "6050 (FlashSAC)", "7346 (FlashSAC)"),
    "Humanoid-v4": ("6138 (FlashSAC)", "10570 (FlashSAC)", "12606 (FlashSAC)"),
    "Hopper-v4": ("2828 (XQC)", "3674 (FlashSAC)", "4064 (FlashSAC)"),
}
# SAC's, SimbaV2's and the best on other tasks, at 300,000 frames.
OTHER_RETURNS = {
    "Ant-v4": (3533, 6200, "6200 (SimbaV2)"),
    "cheetah-run-v0": (413, 860, "860 (SimbaV2)"),
    "quadruped-run-v0": (42, 890, "929 (DR.Q)"),
    "hopper-hop-v0": (117, 177, "253 (DR.Q)"),
    "finger-spin-v0": (754, 854, "913 (DR.Q)"),
    "finger-turn_hard-v0": (357, 815, "829 (DR.Q)"),
}


def suite_table(series: list[Series]) -> Table:
    rows = []
    shares = []
    for s in series:
        task = s.task.rpartition("/")[2]
        returns = s.final_returns()
        published = OTHER_RETURNS[task]
        shares.append(returns.mean() / published[1])
        seeds = ", ".join(f"{each:.0f}" for each in returns)
        rows.append(
            [task, seeds, f"{returns.mean():.0f}", *map(str, published), f"{shares[-1]:.2f}"]
        )
    caption = f"Deterministic return at 300k frames. The mean share is {np.mean(shares):.2f}."
    header = [
        "Task",
        "Our seeds",
        "Mean",
        "SAC, published",
        "SimbaV2, published",
        "The best published",
        "Share of SimbaV2",
    ]
    return Table(caption, header, rows)


def published_table(series: list[Series]) -> Table:
    """A run counts in the row of every length that it reached."""
    runs = grouped((curve for s in series for curve in s.curves), lambda curve: curve.task)
    rows = []
    reached = max(s.end for s in series)
    for place, steps in enumerate(x for x in STEPS if x <= reached):
        cells = {OURS: [_return_at(curves, steps) for curves in runs.values()]}
        for method, returns in RETURNS.items():
            cells[f"{method}, published"] = [str(returns[task][place]) for task in runs]
        cells["The best published"] = [BEST[task][place] for task in runs]
        rows += [[steps_text(steps), name, *row] for name, row in cells.items()]
    caption = "Deterministic return. Ours: the last tenth of the steps, ± std of n seeds."
    return Table(caption, ["Steps", "Method", *runs], rows)


def _return_at(curves: list[Curve], steps: int) -> str:
    if not (cut := until(curves, steps, [])):
        return MISSING
    return f"{spread_text(Series(cut).final_returns())} (n={len(cut)})"


def published_figure(series: list[Series]) -> Figure:
    """Return against steps, with the published points, and against CPU time below.

    Each task shows its longest runs.
    """
    series = [max(here, key=lambda s: s.end) for here in grouped(series, lambda s: s.task).values()]
    figure = Figure((9, 4.4), layout="constrained")
    for s, panels in zip(series, figure.subplots(2, len(series), sharey="col").T, strict=True):
        for axes, axis in zip(panels, CLOCKS, strict=True):
            x, returns = s.profile(axis)
            axes.plot(x, returns.mean(1), label=f"{OURS}: mean and range of seeds")
            axes.fill_between(x, returns.min(1), returns.max(1), alpha=0.2, linewidth=0)
            axes.set(xlabel=AXES[axis], xlim=(0, 1.05 * x[-1]))
            axes.xaxis.set_major_formatter(EngFormatter(sep="") if axis == "steps" else "{x:g}")
            axes.grid()
        for (method, points), marker in zip(RETURNS.items(), "sD", strict=True):
            shown = sum(steps <= s.end for steps in STEPS)
            panels[0].plot(
                STEPS[:shown], points[s.task][:shown], marker, label=f"{method}, published"
            )
        panels[0].set_title(f"{s.task} (n = {len(s.curves)})")
    figure.supylabel("Deterministic return", size="medium")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
