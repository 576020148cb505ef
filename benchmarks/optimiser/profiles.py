"""The classic problems: totals against trust-krylov, and Dolan and Moré's performance profiles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.optimiser import classic
from benchmarks.optimiser.solvers import LOOKS, SOLVERS, run
from benchmarks.optimiser.tuning import GTOL, chosen
from benchmarks.record import load_table, save_figure, save_table
from shsodm_garage.report.formats import Table

SECONDS = 3.0
WIDEST = 32
HALVES = {"Held out": classic.HELD_OUT, "Tuning": classic.TUNING}
NAMES = list(SOLVERS)


def measure() -> None:
    rows = []
    for problem in classic.PROBLEMS:
        ends = [run(n, problem, SECONDS, GTOL, **chosen("classic", n)).solved for n in NAMES]
        rows.append([problem.name, *(f"{e[0]} / {e[1]:.4f}" if e else "–" for e in ends)])
    caption = f"Work / CPU seconds to ‖g‖ ≤ {GTOL:g}; – is unsolved in {SECONDS:g} s."
    save_table("optimiser-problems", Table(caption, ["Problem", *NAMES], rows))


def costs(half: str) -> np.ndarray:
    """Of shape (problems, solvers, 2): the work and the seconds, infinite if unsolved."""
    names = {problem.name for problem in HALVES[half]}
    rows = [row[1:] for row in load_table("optimiser-problems").rows if row[0] in names]
    return np.array([[c.replace("–", "inf / inf").split(" / ") for c in r] for r in rows], float)


def profile(cost: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """For each factor and solver, the share of problems solved within that factor of the best."""
    within = cost <= factors[:, None, None] * cost.min(1, keepdims=True)
    return (within & np.isfinite(cost)).mean(1)


def summary(half: str) -> list[list[str]]:
    cost = costs(half)
    rows = []
    solved = np.isfinite(cost[..., 0])
    rival = NAMES.index("trust-krylov")
    for k, name in enumerate(NAMES):
        ours, theirs = (cost[solved[:, k] & solved[:, rival], j] for j in (k, rival))
        total = ours.sum(0) / theirs.sum(0)
        typical = np.exp(np.log(ours / theirs).mean(0))
        ratios = [f"{a:.2f}× ({b:.2f}×)" for a, b in zip(total, typical, strict=True)]
        rows.append([half, name, f"{solved[:, k].sum()} of {len(cost)}", *ratios])
    return rows


def draw(axes: Axes, cost: np.ndarray) -> None:
    factors = np.geomspace(1, WIDEST, 400)
    for name, shares in zip(NAMES, profile(cost, factors).T, strict=True):
        axes.step(factors, shares, where="post", label=name, **LOOKS[name])
    ticks = [1, 2, 4, 8, 16, 32]
    axes.set(xscale="log", xlim=(1, WIDEST), ylim=(0, 1.02))
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.minorticks_off()
    axes.grid()


def report() -> None:
    caption = (
        f"To ‖g‖ ≤ {GTOL:g} within {SECONDS:g} s. Ratios are to trust-krylov, over the problems "
        "that both solved: of the totals, and in brackets their geometric mean."
    )
    header = ["Half", "Solver", "Solved", "Gradients and products", "CPU time"]
    save_table("optimiser", Table(caption, header, [r for half in HALVES for r in summary(half)]))
    figure = Figure((9, 5.6), layout="constrained")
    for pair, half in zip(figure.subplots(2, 2, sharex=True, sharey=True), HALVES, strict=True):
        for k, measured in enumerate(["gradients and products", "CPU time"]):
            draw(pair[k], costs(half)[..., k])
            pair[k].set_title(f"{half}: {measured}")
        pair[0].set_ylabel("Share of problems solved")
    for axes in figure.axes[2:]:
        axes.set_xlabel("Within this factor of the best solver")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    save_figure("optimiser-profiles", figure)


def main() -> None:
    measure()
    report()
