"""The report's figures, sized so that their text is legible at the width of a page."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullFormatter

from shsodm_garage.report.committed import BINS, Range
from shsodm_garage.report.comparisons import Comparison
from shsodm_garage.report.data.curve import Axis, grouped
from shsodm_garage.report.series import Series, shown_measure, tasks
from shsodm_garage.report.styles import LineStyle, Styles, line_styles
from shsodm_garage.report.tables import AXES, number_text

STYLE: dict[Any, Any] = {  # matplotlib types its keys as a private list of literals.
    "font.size": 9,
    "axes.titlesize": "medium",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "errorbar.capsize": 1.5,
    "figure.labelsize": "medium",
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.handlelength": 3.4,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 160,
    "savefig.bbox": "tight",
}
MAX_BANDS = 2  # More would overlap into mud, so the spread is then drawn as bars.
MARKERS = 4  # On each line.


def learning_curves(series: list[Series], axis: Axis = "steps") -> Figure:
    """A panel for each task: the mean over seeds, and one deviation either side."""
    styles = line_styles(series)
    by_task = grouped(series, lambda s: s.task)
    figure = _panels(len(by_task), 2.3)
    for (task, here), axes in zip(by_task.items(), figure.axes, strict=True):
        for s in here:
            offset = (list(styles).index(s.label) + 0.5) / len(styles)
            _draw(axes, *s.profile(axis), styles[s.label], offset, len(here) <= MAX_BANDS)
        seeds = ", ".join(map(str, sorted({len(s.curves) for s in here})))
        _frame(axes, f"{task} (n={seeds})", here, axis)
    figure.legend(
        [Line2D([], [], **style._asdict()) for style in styles.values()],
        [textwrap.fill(label, 40) for label in styles],
        ncols=min(3, 80 // min(40, max(map(len, styles)))),
        # Below the figure, where a long legend lengthens the image and leaves the panels alone.
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
    )
    return figure


def over_committed(pairs: list[tuple[Series, Range]]) -> Figure:
    """A panel for each series: its seeds, over the range of the committed runs."""
    styles = line_styles([s for s, _ in pairs])
    figure = _panels(len(pairs), 2.3)
    for (s, band), axes in zip(pairs, figure.axes, strict=True):
        x = (np.arange(BINS) + 0.5) * band.steps / BINS
        is_near = x < s.end + band.steps / BINS
        axes.fill_between(x, band.low, band.high, is_near, color="#d5d5d5")
        axes.plot(*s.profile(), color=styles[s.label].color)
        _frame(axes, f"{s.label} on {s.task}, over {band.seeds} committed seeds", [s], "steps")
    return figure


def update_costs(series: list[Series]) -> Figure:
    """A panel a task: the time for a policy update, and the Hessian-vector products it took."""
    envs = tasks(series)
    styles = line_styles(series)
    figure = _named_rows(styles, envs)
    for s in series:
        time, products = s.update_cost() * [1000, 1]
        text = number_text(time) + ("" if math.isnan(products) else f" ({products:.3g} Hv)")
        axes = figure.axes[envs.index(s.task)]
        bar = axes.barh(list(styles).index(s.label), time, color=styles[s.label].color)
        axes.bar_label(bar, [text], padding=3, size=8)
        axes.set_xmargin(1)  # Room for the text.
    figure.supxlabel("Milliseconds for one update (Hessian-vector products)")
    return figure


def across_tasks(rows: dict[str, Comparison]) -> Figure:
    """The interquartile mean and the probability of improvement, each with its interval."""
    styles = line_styles([row.series[0] for row in rows.values()])
    figure = _named_rows(styles, ["IQM of normalised returns", "P(first row ends above it)"])
    for place, (label, style) in enumerate(styles.items()):
        for axes, estimate in zip(figure.axes, rows[label][1:], strict=True):
            if estimate:
                axes.hlines(place, estimate.low, estimate.high, style.color)
                axes.plot(estimate.value, place, **style._asdict())
    figure.axes[1].set(xlim=(-0.04, 1.04), xticks=[0, 0.5, 1])
    return figure


def _panels(count: int, height: float) -> Figure:
    columns = 3 if count == 3 or count > 4 else min(count, 2)
    rows = math.ceil(count / columns)
    figure = Figure((7 if count > 1 else 5, rows * height + 0.5), layout="constrained")
    for i in range(count):
        figure.add_subplot(rows, columns, i + 1).grid()
    return figure


def _named_rows(styles: Styles, titles: Sequence[str]) -> Figure:
    """Panels with a line for each label, named on the axis so that they need no legend."""
    names = [textwrap.fill(label, 36) for label in styles]
    figure = _panels(len(titles), 0.3 * len(names) + 0.5)
    for title, axes in zip(titles, figure.axes, strict=True):
        axes.set(title=textwrap.fill(title, 26), ylim=(len(names) - 0.4, -0.6))
        axes.set_yticks(range(len(names)), names)
        axes.tick_params(axis="y", gridOn=False, labelleft=_is_first_column(axes))
    return figure


def _is_first_column(axes: Axes) -> bool:
    return bool((place := axes.get_subplotspec()) and place.is_first_col())


def _draw(
    axes: Axes, x: np.ndarray, values: np.ndarray, style: LineStyle, offset: float, band: bool
) -> None:
    """`offset` staggers the markers, so that no line's bars hide another's."""
    mean = values.mean(1)
    marked = sorted({int((i + offset) * len(x) / MARKERS) for i in range(MARKERS)})
    axes.plot(x, mean, **style._asdict(), markevery=marked)
    if values.shape[1] == 1:
        return
    std = values.std(1, ddof=1)
    if band and len(x) > 1:
        axes.fill_between(x, mean - std, mean + std, color=style.color, alpha=0.16, linewidth=0)
    else:
        axes.errorbar(x[marked], mean[marked], std[marked], fmt="none", c=style.color, lw=0.7)


def _frame(axes: Axes, title: str, series: list[Series], axis: Axis) -> None:
    measure = shown_measure(series) if _is_first_column(axes) else ""
    axes.set(
        title=textwrap.fill(title, 30), xlabel=AXES[axis], ylabel=measure[:1].upper() + measure[1:]
    )
    ends = [s.span(axis)[1] for s in series]
    if axis != "steps" and max(ends) > 10 * min(ends):  # The quickest line would be a sliver.
        axes.set_xscale("log")
    else:
        axes.set_xlim(0)
    axes.xaxis.set(major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter())
