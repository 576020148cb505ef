"""The report's tables."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from shsodm_garage.report.comparisons import Standing
from shsodm_garage.report.data.curve import Axis, Measure
from shsodm_garage.report.formats import Table
from shsodm_garage.report.labels import steps_text
from shsodm_garage.report.series import Series, row_labels, shown_return, tasks
from shsodm_garage.report.statistics import Estimate, mean_over_seeds, reach
from shsodm_garage.settings.resolve import PAPER_ENVS

# The paper's Table 2: mean and standard deviation over 5 seeds, at 10⁷ steps, on the -v2 tasks.
TABLE_2 = {  # A column for each of `PAPER_ENVS`.
    "shsodm": [(2259, 217), (1630, 224), (498, 20), (1856, 74)],
    "scrn": [(1115, 230), (543, 164), (484, 43), (1473, 318)],
    "trpo": [(1822, 214), (1389, 265), (458, 20), (1752, 86)],
    "vpg": [(1078, 319), (1024, 448), (495, 28), (1779, 67)],
}
PUBLISHED = {env: {a: row[i] for a, row in TABLE_2.items()} for i, env in enumerate(PAPER_ENVS)}
MISSING = "–"
UNITS = {"seconds": "Seconds of wall-clock time", "cpu_seconds": "Seconds of CPU time"}


def spread_table(series: list[Series], name: str, values: Callable[[Series], np.ndarray]) -> Table:
    """A statistic that has one value for each seed, with methods as rows so that sweeps fit."""

    def cell(s: Series) -> str:
        mean, std, *_ = mean_over_seeds(values(s))
        spread = "" if math.isnan(std) else f" ± {_number(std)}"
        return f"{_number(mean)}{spread} (n={len(s.curves)}, {steps_text(s.end)})"

    return _by_task(f"{name} ± standard deviation (seeds, steps)", series, cell)


def max_return_table(series: list[Series], published: bool = True) -> Table:
    """The paper's Table 2, with its own figures if `published`."""
    caption, header, found = spread_table(series, "Max average return", Series.max_returns)
    rows = list(found)
    algos = {s.label: s.first.method for s in series if s.first.config}
    published &= shown_return(series) == Measure.TRAINING.value  # As the paper's figures are.
    for algo in dict.fromkeys(algos.values()) if published else ():
        figures = [PUBLISHED.get(env, {}).get(algo) for env in header[1:]]
        if any(figures):
            cells = [f"{p[0]} ± {p[1]} (n=5, 10M)" if p else MISSING for p in figures]
            last = max(i for i, row in enumerate(rows) if algos.get(row[0]) == algo)
            rows.insert(last + 1, [f"{algo.upper()}, published (-v2)", *cells])
    return Table(caption, header, rows)


def interval_table(series: list[Series]) -> Table:
    """Both statistics of each series, with their intervals."""
    header = ["Task", "Method", "n", "Steps", "Max average return", "Final return"]
    rows = [
        [s.task, s.label, len(s.curves), steps_text(s.end)]
        + [interval_text(mean_over_seeds(x)) for x in (s.max_returns(), s.final_returns())]
        for s in series
    ]
    return Table(_caption("Means, with 95% bootstrap intervals over seeds", series), header, rows)


def across_tasks_table(series: list[Series], found: dict[str, Standing]) -> Table:
    """The series' `standings`."""
    ends = sorted({s.end for row in found.values() for s in row.series})
    rows = [
        [label, len(row), sum(len(s.curves) for s in row)]
        + [interval_text(x, "{:.2f}".format) if x else MISSING for x in (score, beaten)]
        for label, (row, score, beaten) in found.items()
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

    def cell(s: Series) -> str:
        number = steps_text if axis == "steps" else _number
        beyond = f"{number(s.length(axis))}+"
        needed = reach(*s.profile(axis), goals[s.task])
        if math.isinf(needed.mean):
            return beyond
        return interval_text(needed, lambda x: beyond if math.isinf(x) else number(x))

    name = f"{UNITS.get(axis, 'Steps')} until the mean curve reaches the return in brackets"
    table = _by_task(f"{name}, with 95% intervals", [s for s in series if s.task in goals], cell)
    is_short = any("+" in text for row in table.rows for text in row[1:])
    header = ["Method", *(f"{task} ({goals[task]:g})" for task in table.header[1:])]
    return Table(table.caption + is_short * " A + means not within the run.", header, table.rows)


def numbers_table(series: list[Series]) -> Table:
    """The returns of each series, as numbers."""
    header = ["preset", "task", "method", "n", "seeds", "steps"]
    header += [f"{kind}_{field}" for kind in ("max", "final") for field in Estimate._fields]
    rows = []
    for s in series:
        is_like_paper = s.first.config and s.first.measure is Measure.TRAINING
        figures = PUBLISHED.get(s.task, {}) if is_like_paper else {}
        published = figures.get(s.first.method, (math.nan, math.nan))
        about = [s.first.group, s.task, s.label, len(s.curves), s.seeds, s.end]
        best, final = mean_over_seeds(s.max_returns()), mean_over_seeds(s.final_returns())
        rows.append([*about, *best, *final, *published, s.first.measure.value])
    return Table("", [*header, "published_mean", "published_std", "return"], rows)


def direction_table(series: list[Series]) -> Table:
    """What one policy update costs."""
    header = ["Task", "Method", "n", "Batch", "ms an update", "Hessian products an update"]
    rows = []
    for s in series:
        seconds, products = s.update_cost()
        costs = [MISSING if math.isnan(x) else f"{x:.1f}" for x in (1000 * seconds, products)]
        rows.append([s.task, s.label, len(s.curves), s.update_batch, *costs])
    caption = _caption("Cost of a policy update, line search included", series, has_returns=False)
    return Table(caption, header, rows)


def runs_table(series: list[Series]) -> Table:
    """The seeds and folders behind each series."""
    rows = [
        [s.task, s.label, steps_text(s.end), s.seeds, "; ".join(c.name for c in s.curves)]
        for s in series
    ]
    header = ["Task", "Method", "Steps", "Seeds", "Runs"]
    return Table(_caption("The runs pooled in each row", series, has_returns=False), header, rows)


def _by_task(caption: str, series: Sequence[Series], cell: Callable[[Series], str]) -> Table:
    """With a row for each label and a column for each task."""
    envs, cells = tasks(series), {(s.label, s.task): cell(s) for s in series}
    rows = [[name, *(cells.get((name, x), MISSING) for x in envs)] for name in row_labels(series)]
    return Table(_caption(caption, series), ["Method", *envs], rows)


def _caption(text: str, series: Sequence[Series], has_returns: bool = True) -> str:
    text += f", by {shown_return(series)}" if has_returns else ""
    presets = sorted({s.first.group for s in series if s.first.config})
    plural = "s" if len(presets) > 1 else ""
    return f"{text}, preset{plural} {' and '.join(presets)}." if presets else f"{text}."


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:.2g}"


def interval_text(estimate: Estimate, number: Callable[[float], str] = _number) -> str:
    """Resamples that all agree show too few seeds, not certainty, so they give no interval."""
    values = mean, low, high = estimate.mean, estimate.low, estimate.high
    if math.isnan(low) or math.isclose(low, high):
        return number(mean)
    texts = [number(value) for value in values]
    if number is _number and texts[0] in texts[1:]:  # Rounding would put a bound on the mean.
        digits = math.ceil(-math.log10(max(min(mean - low, high - mean), 1e-6)))
        texts = [f"{value:.{max(digits, 1)}f}" for value in values]
    return "{} ({} to {})".format(*texts)
