"""The pages that hold tables, and the runs behind each table and figure.

A table stands between `<!-- KIND NAME -->` and `<!-- end -->`. With the kind `benchmark`, NAME is a
file in results/benchmarks, and with `search` it is a search's CSV in results/. With a kind from
`SUMMARIES`, it is a folder in results/ with runs as TASK/METHOD/SEED, or several joined by +.
After it, `@1e6` cuts longer runs to that many steps, and each ` | ROW` chooses a row, as
`shsodm report --rows` does. ` | y=deterministic` shows the evaluations.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from benchmarks.publish.controls import ablation_table, controls_table
from benchmarks.publish.episodes import episodes_table
from benchmarks.publish.paper import claims_table, seeds_table, spread_table
from benchmarks.publish.published import published_table, suite_table
from benchmarks.publish.searches import search_table
from benchmarks.record import ROOT, load_table
from shsodm_garage.report import tables
from shsodm_garage.report.comparisons import compare, reach_levels
from shsodm_garage.report.data.curve import DETERMINISTIC, TRAINING, Curve
from shsodm_garage.report.data.sources import TASK_ID, read_curves
from shsodm_garage.report.formats import Table, to_markdown
from shsodm_garage.report.pooling import choose, pool
from shsodm_garage.report.series import Series

RESULTS = ROOT / "results"
PAGES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/**/*.md"), *RESULTS.glob("*.md")])]
BLOCK = re.compile(r"<!-- ([a-z-]+) (\S[^\n]*?) -->\n.*?<!-- end -->", re.DOTALL)
SUMMARIES: dict[str, Callable[[list[Series]], Table]] = {
    "max-return": tables.max_return_table,
    "final-return": lambda found: tables.spread_table(found, "Final return", Series.final_returns),
    "intervals": tables.interval_table,
    "across-tasks": lambda series: tables.across_tasks_table(series, compare(series)),
    "reach": lambda series: tables.reach_table(series, reach_levels(series)),
    "reach-cpu": lambda series: tables.reach_table(
        _timed(series), reach_levels(series), "cpu_seconds"
    ),
    "ablation": ablation_table,
    "claims": claims_table,
    "spread": spread_table,
    "controls": controls_table,
    "episodes": episodes_table,
    "published": published_table,
    "suite": suite_table,
    "seeds": seeds_table,
}
FILES: dict[str, Callable[[str], Table]] = {
    "benchmark": load_table,
    "search": lambda name: search_table(RESULTS / name),
}
CURVES = {
    "tuned": "tuned",
    "paper": (
        "paper | shsodm hessian=step as SHSODM"
        " | shsodm hessian=trajectory as SHSODM, printed | scrn | trpo | vpg"
    ),
}
HEADLINE = "critic | shsodm | y=deterministic"


def runs(name: str) -> list[Series]:
    """The series that a table's NAME stands for."""
    source, *choices = name.split(" | ")
    rows = [row for row in choices if row != "y=deterministic"]
    wanted = TRAINING if rows == choices else DETERMINISTIC
    folders, _, cut = source.partition("@")
    curves = [curve for folder in folders.split("+") for curve in _curves(RESULTS / folder, wanted)]
    if cut:
        steps = int(float(cut))
        curves = [replace(c.until(steps), budget=steps) if c.end >= steps else c for c in curves]
    left_out: list[str] = []
    series = pool(choose(curves, rows, [], []), left_out)
    if left_out:
        raise ValueError("\n".join(left_out))
    return series


@cache
def _curves(folder: Path, wanted: str) -> list[Curve]:
    """Without the sets of runs that are nested in the folder."""
    tasks = [path for path in sorted(folder.iterdir()) if re.fullmatch(TASK_ID, path.name)]
    curves, left_out = read_curves(tasks, wanted=wanted)
    if left_out or not curves:
        raise ValueError("\n".join(left_out) or f"{folder} has no runs")
    if lacking := [curve.name for curve in curves if curve.measure != wanted]:
        raise ValueError(f"these runs have no {wanted}: {', '.join(lacking)}")
    return curves


def _timed(series: list[Series]) -> list[Series]:
    if untimed := [c.name for s in series for c in s.curves if "cpu_seconds" not in c.axes]:
        raise ValueError(f"these runs have no CPU time: {', '.join(untimed)}")
    return series


def refreshed(page: Path) -> str:
    """The page's text with every table made anew."""

    def block(match: re.Match[str]) -> str:
        kind, name = match.groups()
        table = FILES[kind](name) if kind in FILES else SUMMARIES[kind](runs(name))
        return f"<!-- {kind} {name} -->\n{to_markdown(table)}\n<!-- end -->"

    return BLOCK.sub(block, page.read_text(encoding="utf-8"))
