"""python -m benchmarks.publish: rewrite the docs' tables and learning curves from results/.

A table stands between `<!-- KIND NAME -->` and `<!-- end -->`. With the kind `benchmark`, NAME is a
file in results/benchmarks. With a kind from `SUMMARIES`, it is a folder of runs in results/, or
several joined by +. After it, `@1e6` cuts longer runs to that many probes, and each ` | ROW`
chooses a row, as `shsodm report --rows` does.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from benchmarks.ablation import ablation_table
from benchmarks.claims import claims_table, spread_table
from benchmarks.controls import controls_table
from benchmarks.episodes import episodes_table
from benchmarks.record import ROOT, load_table, save_figure
from benchmarks.tuning import tuning_table
from shsodm_garage.report import figures, tables
from shsodm_garage.report.curves import Curve
from shsodm_garage.report.formats import Table, to_markdown
from shsodm_garage.report.selection import choose
from shsodm_garage.report.series import Series, pool, relabelled
from shsodm_garage.report.sources import read_curves

RESULTS = ROOT / "results"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"<!-- ([a-z-]+) (\S[^\n]*?) -->\n.*?<!-- end -->", re.DOTALL)
SUMMARIES: dict[str, Callable[[list[Series]], Table]] = {
    "max-return": tables.max_return_table,
    "final-return": tables.final_return_table,
    "intervals": tables.interval_table,
    "across-tasks": tables.across_tasks_table,
    "reach": tables.reach_table,
    "reach-cpu": lambda series: tables.reach_table(_timed(series), clock="cpu_seconds"),
    "ablation": ablation_table,
    "claims": claims_table,
    "spread": spread_table,
    "controls": controls_table,
    "episodes": episodes_table,
    "tuning": tuning_table,
}
CURVES = {
    "tuned": "tuned",
    "paper": "paper | shsodm hessian=trajectory as SHSODM | scrn | trpo | vpg",
    "headline": (
        "critic+tuned@3e5 | shsodm preset=critic hessian=critic as SHSODM, critic"
        " | shsodm hessian=step as SHSODM, tuned | trpo as TRPO | ppo as PPO"
    ),
}
CRITIC_RIVALS = (
    "critic+critic-rivals | shsodm preset=critic hessian=critic as SHSODM, critic"
    " | shsodm hessian=step as SHSODM, tuned | ppo as PPO | sac as SAC"
)


def runs(name: str) -> list[Series]:
    source, *rows = name.split(" | ")
    folders, _, cut = source.partition("@")
    curves = [curve for folder in folders.split("+") for curve in _curves(RESULTS / folder)]
    if cut:
        curves = [curve.until(int(float(cut))) for curve in curves]
    left_out: list[str] = []
    series = pool(choose(curves, rows, [], []), left_out)
    if left_out:
        raise ValueError("\n".join(left_out))
    return relabelled(series)


@cache
def _curves(folder: Path) -> list[Curve]:
    curves, left_out = read_curves([folder])
    if left_out or not curves:
        raise ValueError("\n".join(left_out) or f"{folder} has no runs")
    # The CSV curves in results/ were timed in CPU seconds.
    return [
        replace(c, cpu_seconds=c.seconds) if c.is_outside and c.cpu_seconds is None else c
        for c in curves
    ]


def _timed(series: list[Series]) -> list[Series]:
    if untimed := [c.name for s in series for c in s.curves if c.cpu_seconds is None]:
        raise ValueError(f"these runs have no CPU time: {', '.join(untimed)}")
    return series


def critic_figure() -> Figure:
    """Return against probes and against CPU time, on each of the critic's tasks."""
    return figures.learning_curves(_timed(runs(CRITIC_RIVALS)), clocks=[None, "cpu_seconds"])


def refreshed(page: Path) -> str:
    def block(match: re.Match[str]) -> str:
        kind, name = match.groups()
        table = load_table(name) if kind == "benchmark" else SUMMARIES[kind](runs(name))
        return f"<!-- {kind} {name} -->\n{to_markdown(table)}\n<!-- end -->"

    return BLOCK.sub(block, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page), encoding="utf-8")
    with matplotlib.rc_context(figures.STYLE):
        for name, rows in CURVES.items():
            save_figure(name, figures.learning_curves(runs(rows)))
        save_figure("critic", critic_figure())
