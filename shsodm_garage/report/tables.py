"""The report's tables."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from shsodm_garage.report.comparisons import Comparison
from shsodm_garage.report.data.curve import RETURNS, Axis, grouped
from shsodm_garage.report.formats import Table
from shsodm_garage.report.labels import assignments, departures, steps_text
from shsodm_garage.report.series import Series, row_labels, shown_measure, tasks
from shsodm_garage.report.statistics import (
    Estimate,
    bootstrap,
    deviation,
    interquartile_mean,
    mean,
    reach,
)
from shsodm_garage.settings.resolve import PAPER_ENVS

# The paper's Table 2: mean and standard deviation over 5 seeds, at 10⁷ steps, on the -v2 tasks.
TABLE_2 = {  # A column for each of `PAPER_ENVS`.
    "shsodm": [(2259, 217), (1630, 224), (498, 20), (1856, 74)],
    "scrn": [(1115, 230), (543, 164), (484, 43), (1473, 318)],
    "trpo": [(1822, 214), (1389, 265), (458, 20), (1752, 86)],
    "vpg": [(1078, 319), (1024, 448), (495, 28), (1779, 67)],
}
PAPER_SEEDS = range(5)
MISSING = "–"
AXES = {"steps": "Environment steps", "seconds": "Wall-clock seconds", "cpu_seconds": "CPU seconds"}


def published(series: Series) -> tuple[int, int] | None:
    """The paper's figure for this method and task, if this is a training return as that is."""
    is_alike = series.first.is_batch_mean and not series.first.is_substitute
    figures = TABLE_2.get(series.first.method, []) if is_alike else []
    return dict(zip(PAPER_ENVS, figures, strict=False)).get(series.task)


def on_paper_seeds(series: Series) -> Series:
    """Seeds 0 to 4 alone if it has them all, since a maximum depends on the number of seeds."""
    curves = [curve for curve in series.curves if curve.seed in PAPER_SEEDS]
    return Series(curves, series.label) if len(curves) == len(PAPER_SEEDS) else series


def spread_table(series: list[Series], name: str, values: Callable[[Series], np.ndarray]) -> Table:
    """A statistic that has one value for each seed, with methods as rows so that sweeps fit."""

    def cell(s: Series) -> str:
        return f"{spread_text(values(s))} (n={len(s.curves)}, {steps_text(s.end)})"

    return _by_task(f"{name} ± standard deviation (seeds, steps)", series, cell)


def max_return_table(series: list[Series], beside_published: bool = True) -> Table:
    """The paper's Table 2. Beside its own figures, ours have its seeds and give their set-up."""
    shown = [s for s in series if beside_published and published(s)]
    series = [*map(on_paper_seeds, series)] if shown else series
    table = spread_table(series, "Max average return", Series.max_returns)
    if not shown:
        return table
    rows = [
        [*row, "; ".join(sorted({_setup(s) for s in series if s.label == row[0]}))]
        for row in table.rows
    ]
    for algo, ours in grouped(shown, lambda s: s.first.method).items():
        cells = {s.task: "{} ± {} (n=5, 10M)".format(*published(s) or ()) for s in ours}
        figures = [cells.get(task, MISSING) for task in tasks(series)]
        setup = "trajectory, unstated" if "hessian" in ours[0].first.options else "none, unstated"
        below = [row[0] for row in rows].index(row_labels(ours)[-1]) + 1
        rows.insert(below, [f"{algo.upper()}, published (-v2)", *figures, setup])
    caption = f"{table.caption} As in the paper, a row has seeds 0 to 4 alone if it has them all."
    return Table(caption, [*table.header, "Hessian estimator, horizon"], rows)


def _setup(series: Series) -> str:
    options = series.first.options or {"hessian": "unknown", "horizon": "unknown"}
    return f"{options.get('hessian', 'none')}, {options['horizon'] or 'the task’s own'}"


def interval_table(series: list[Series]) -> Table:
    """The statistics of all the seeds of each series, with their intervals."""
    names = ["Max average return", "Its IQM", "Final return"]
    if series[0].first.measure not in RETURNS:
        names = ["Highest", "Its IQM", "Last tenth"]
    rows = []
    for s in series:
        highest = s.max_returns()
        estimates = [
            bootstrap(mean, highest),
            bootstrap(interquartile_mean, highest),
            bootstrap(mean, s.final_returns()),
        ]
        cells = map(interval_text, estimates)
        rows.append([s.task, s.label, len(s.curves), steps_text(s.end), *cells])
    caption = "Means and interquartile means (IQM) of all seeds, with 95% bootstrap intervals"
    return Table(_caption(caption, series), ["Task", "Method", "n", "Steps", *names], rows)


def across_tasks_table(series: list[Series], found: dict[str, Comparison]) -> Table:
    """What `compare` found of the series."""
    ends = sorted({s.end for row in found.values() for s in row.series})
    rows = [
        [label, len(row), sum(len(s.curves) for s in row)]
        + [interval_text(x, "{:.2f}".format) if x else MISSING for x in estimates]
        for label, (row, *estimates) in found.items()
    ]
    caption = (
        f"Across tasks, at {' or '.join(map(steps_text, ends))} steps: the interquartile mean "
        f"(IQM) of normalised final returns, and the probability that a run of {rows[0][0]} ends "
        "above one of the row, with 95% stratified bootstrap intervals"
    )
    header = ["Method", "Tasks", "Runs", "IQM", "Probability of improvement"]
    return Table(_caption(caption, series), header, rows)


def reach_table(series: list[Series], goals: Mapping[str, float], axis: Axis = "steps") -> Table:
    """The steps or the seconds until each series gets to its task's goal."""
    number = steps_text if axis == "steps" else number_text

    def cell(s: Series) -> str:
        end = s.span(axis)[1]
        needed = reach(*s.profile(axis), goals[s.task])
        shown = needed if needed.value <= end else Estimate(needed.value)
        return interval_text(shown, lambda x: number(x) if x <= end else f"{number(end)}+")

    caption = (
        f"{AXES[axis]} until the mean curve reaches the value in brackets (+ means not within the "
        "run), with 95% intervals"
    )
    table = _by_task(caption, [s for s in series if s.task in goals], cell)
    return table._replace(header=["Method", *(f"{x} ({goals[x]:g})" for x in table.header[1:])])


def numbers_table(series: list[Series]) -> Table:
    """The statistics of each series, as numbers."""
    header = (
        "preset task method n seeds steps max_mean max_std max_low max_high final_mean final_std "
        "final_low final_high published_mean published_std return hessian horizon"
    )
    rows = []
    for s in series:
        row: list[object] = [s.first.group, s.task, s.label, len(s.curves), s.seeds, s.end]
        for values in s.max_returns(), s.final_returns():
            value, *interval = bootstrap(mean, values)
            row += [value, deviation(values), *interval]
        setup = map(s.first.options.get, ["hessian", "horizon"])
        rows.append([*row, *(published(s) or ("", "")), s.first.measure, *setup])
    return Table("", header.split(), rows)


def cost_table(series: list[Series]) -> Table:
    """What one policy update costs."""
    header = ["Task", "Method", "n", "Batch", "ms an update", "Hessian products an update"]
    rows = []
    for s in series:
        costs = [MISSING if math.isnan(x) else f"{x:.1f}" for x in s.update_cost() * [1000, 1]]
        rows.append([s.task, s.label, len(s.curves), update_batch(s), *costs])
    return Table("Cost of a policy update, line search included.", header, rows)


def update_batch(series: Series) -> str:
    """The states behind one policy update."""
    options = series.first.options
    return f"{options.get('step_states', options['batch_size']):,}"


def runs_table(series: list[Series]) -> Table:
    """The settings, seeds and folders behind each series."""
    rows = []
    for s in series:
        departed = ", ".join(assignments(s.first, departures(s.first)))
        names = "; ".join(curve.name for curve in s.curves)
        rows.append([s.task, s.label, departed, steps_text(s.end), s.seeds, names])
    header = ["Task", "Method", "Departures from the preset", "Steps", "Seeds", "Runs"]
    return Table("The runs pooled in each row.", header, rows)


def _by_task(caption: str, series: Sequence[Series], cell: Callable[[Series], str]) -> Table:
    """With a row for each label and a column for each task."""
    envs = tasks(series)
    cells = {(s.label, s.task): cell(s) for s in series}
    rows = [[name, *(cells.get((name, x), MISSING) for x in envs)] for name in row_labels(series)]
    return Table(_caption(caption, series), ["Method", *envs], rows)


def _caption(text: str, series: Sequence[Series]) -> str:
    presets = sorted({f", preset {s.first.group}" for s in series if s.first.is_ours})
    return f"{text}, by {shown_measure(series)}{''.join(presets)}."


def number_text(value: float) -> str:
    """Whole, or with two significant digits if it is small."""
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:.2g}"


def spread_text(values: np.ndarray) -> str:
    """The seeds' mean ± their standard deviation."""
    spread = f" ± {number_text(deviation(values))}" if len(values) > 1 else ""
    return number_text(values.mean()) + spread


def interval_text(estimate: Estimate, number: Callable[[float], str] | None = None) -> str:
    """By default, with the decimals that show two digits of the interval's width."""
    value, low, high = estimate
    # Resamples that all agree show too few seeds, not certainty, so they give no interval.
    if math.isnan(low) or math.isclose(low, high):
        return (number or number_text)(value)
    decimals = max(0, 1 - math.floor(math.log10(high - low)))
    return "{} ({} to {})".format(*map(number or f"{{:.{decimals}f}}".format, estimate))
