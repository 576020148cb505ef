"""The report's tables."""

import math
from collections.abc import Callable, Mapping, Sequence

from shsodm_garage.report.comparisons import Standing, reach_levels, standings
from shsodm_garage.report.formats import Table
from shsodm_garage.report.labels import probes_text
from shsodm_garage.report.series import Series, relabelled, row_labels, tasks
from shsodm_garage.report.statistics import (
    Estimate,
    direction_cost,
    durations,
    final_return,
    max_average_return,
    reach,
)

# The paper's Table 2: mean and standard deviation over 5 seeds, at 10⁷ probes, on the -v2 tasks.
PUBLISHED = {
    "HalfCheetah-v4": {
        "shsodm": (2259, 217),
        "scrn": (1115, 230),
        "trpo": (1822, 214),
        "vpg": (1078, 319),
    },
    "Walker2d-v4": {
        "shsodm": (1630, 224),
        "scrn": (543, 164),
        "trpo": (1389, 265),
        "vpg": (1024, 448),
    },
    "Humanoid-v4": {"shsodm": (498, 20), "scrn": (484, 43), "trpo": (458, 20), "vpg": (495, 28)},
    "Hopper-v4": {"shsodm": (1856, 74), "scrn": (1473, 318), "trpo": (1752, 86), "vpg": (1779, 67)},
}
MISSING = "–"
CLOCKS = {"seconds": "wall-clock", "cpu_seconds": "CPU"}


def max_return_table(series: list[Series], published: bool = True) -> Table:
    """The paper's Table 2, with methods as rows so that sweeps fit."""
    header, rows = _by_task(series, lambda s: _spread(s, max_average_return(s)))
    algos = {s.label: s.config.algo for s in series if not s.is_outside}
    for algo in dict.fromkeys(algos.values()) if published else ():
        figures = [PUBLISHED.get(env, {}).get(algo) for env in header[1:]]
        if any(figures):
            cells = [f"{p[0]} ± {p[1]} (n=5, 10M)" if p else MISSING for p in figures]
            last = max(i for i, row in enumerate(rows) if algos.get(row[0]) == algo)
            rows.insert(last + 1, [f"{algo.upper()}, published (-v2)", *cells])
    caption = "Max average return ± standard deviation (seeds, probes)"
    return Table(_caption(caption, series), header, rows)


def final_return_table(series: list[Series]) -> Table:
    caption = _caption("Final return ± standard deviation (seeds, probes)", series)
    return Table(caption, *_by_task(series, lambda s: _spread(s, final_return(s))))


def interval_table(series: list[Series]) -> Table:
    header = ["Task", "Method", "n", "Probes", "Max average return", "Final return"]
    rows = [
        [s.config.env, s.label, len(s.curves), probes_text(s.end)]
        + [interval_text(statistic(s)) for statistic in (max_average_return, final_return)]
        for s in series
    ]
    return Table(_caption("Means, with 95% bootstrap intervals over seeds", series), header, rows)


def across_tasks_table(series: list[Series], found: dict[str, Standing] | None = None) -> Table:
    """`found` saves working out the `standings` again."""
    found = found or standings(series)
    ends = sorted({s.end for row in found.values() for s in row.series})
    rows = [
        [label, len(row), sum(len(s.curves) for s in row)]
        + [interval_text(x, "{:.2f}".format) if x else MISSING for x in (score, beaten)]
        for label, (row, score, beaten) in found.items()
    ]
    caption = (
        f"Across tasks, at {' or '.join(map(probes_text, ends))} probes: the interquartile mean "
        f"(IQM) of normalised final returns, and the probability that a run of {rows[0][0]} ends "
        "above one of the row, with 95% stratified bootstrap intervals"
    )
    header = ["Method", "Tasks", "Runs", "IQM", "Probability of improvement"]
    return Table(_caption(caption, series), header, rows)


def reach_table(
    series: list[Series], levels: Mapping[str, float] | None = None, clock: str | None = None
) -> Table:
    goals = {**reach_levels(series), **(levels or {})}

    def cell(s: Series) -> str:
        number = _number if clock else probes_text
        beyond = f"{number(min(durations(s, clock)) if clock else s.end)}+"
        needed = reach(s, goals[s.config.env], clock)
        if math.isinf(needed.mean):
            return beyond
        return interval_text(needed, lambda x: beyond if math.isinf(x) else number(x))

    header, rows = _by_task([s for s in series if s.config.env in goals], cell)
    header[1:] = [f"{task} ({goals[task]:g})" for task in header[1:]]
    unit = f"Seconds of {CLOCKS[clock]} time" if clock else "Probes"
    caption = f"{unit} until the mean curve reaches the return in brackets, with 95% intervals"
    caption += " (+: not within the run)" if "+" in "".join(c for r in rows for c in r[1:]) else ""
    return Table(_caption(caption, series), header, rows)


def numbers_table(series: list[Series]) -> Table:
    """The returns of each series, as numbers."""
    header = ["preset", "task", "method", "n", "seeds", "probes"]
    header += [f"{kind}_{field}" for kind in ("max", "final") for field in Estimate._fields]
    rows = []
    for s in series:
        figures = {} if s.is_outside else PUBLISHED.get(s.config.env, {})
        published = figures.get(s.config.algo, (math.nan, math.nan))
        about = [s.config.preset, s.config.env, s.label, len(s.curves), s.seeds, s.end]
        rows.append([*about, *max_average_return(s), *final_return(s), *published])
    return Table("", [*header, "published_mean", "published_std"], rows)


def direction_table(series: list[Series]) -> Table:
    header = ["Task", "Method", "n", "Batch", "ms an update", "Hessian products an update"]
    rows = []
    for s in series:
        seconds, products = direction_cost(s)
        costs = [MISSING if math.isnan(x) else f"{x:.1f}" for x in (1000 * seconds, products)]
        rows.append([s.config.env, s.label, len(s.curves), s.curves[0].update_batch, *costs])
    return Table(_caption("Cost of a policy update, line search included", series), header, rows)


def runs_table(series: list[Series]) -> Table:
    rows = [
        [s.config.env, s.label, probes_text(s.end), s.seeds, "; ".join(c.name for c in s.curves)]
        for s in series
    ]
    header = ["Task", "Method", "Probes", "Seeds", "Runs"]
    return Table(_caption("The runs pooled in each row", series), header, rows)


def _by_task(
    series: Sequence[Series], cell: Callable[[Series], str]
) -> tuple[list[str], list[list[str]]]:
    """A header and rows, with a row for each label and a column for each task."""
    if len({(s.label, s.config.env) for s in series}) < len(series):  # As when presets are mixed.
        series = relabelled(series)
    envs, cells = tasks(series), {(s.label, s.config.env): cell(s) for s in series}
    rows = [
        [label, *(cells.get((label, env), MISSING) for env in envs)] for label in row_labels(series)
    ]
    return ["Method", *envs], rows


def _caption(text: str, series: Sequence[Series]) -> str:
    presets = sorted({s.config.preset for s in series if not s.is_outside})
    plural = "s" if len(presets) > 1 else ""
    return f"{text}, preset{plural} {' and '.join(presets)}." if presets else f"{text}."


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:.2g}"


def _spread(series: Series, estimate: Estimate) -> str:
    spread = "" if math.isnan(estimate.std) else f" ± {_number(estimate.std)}"
    return f"{_number(estimate.mean)}{spread} (n={len(series.curves)}, {probes_text(series.end)})"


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
