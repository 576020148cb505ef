"""The report's figures, sized so that their text is legible at the width of a page."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from shsodm_garage.report.data.curve import Clock
from shsodm_garage.report.series import Series, shown_return, tasks
from shsodm_garage.report.styles import LineStyle, line_styles

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": "medium",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 160,
    "savefig.bbox": "tight",
}
LINE: dict[str, Any] = {"linewidth": 1.3, "markersize": 4.5}
MAX_BANDS = 2  # More would overlap into mud, so the spread is then drawn as bars.
MARKERS = 4  # On each line.
AXES = {None: "Environment steps", "seconds": "Wall-clock seconds", "cpu_seconds": "CPU seconds"}


def learning_curves(
    series: list[Series],
    *,
    clocks: Sequence[Clock | None] = (None,),
    styles: dict[str, LineStyle] | None = None,
) -> Figure:
    """A panel a task: the mean over seeds, and one standard deviation either side.

    The axis is a `Curve`'s clock, or None for steps. Several give a row of panels for each task.
    """
    own = line_styles(series)
    styles = {label: (styles or own).get(label, own[label]) for label in own}
    places = [(env, clock) for env in tasks(series) for clock in clocks]
    columns = len(clocks) if len(clocks) > 1 else 3 if len(places) in (3, 5, 6, 9) else 2
    columns = min(columns, len(places))
    rows = math.ceil(len(places) / columns)
    size = (5, 3.2) if len(places) == 1 else (7, (2.1 if columns == 3 else 2.4) * rows)
    figure, name = Figure(size, layout="constrained"), shown_return(series).capitalize()
    for i, (env, clock) in enumerate(places):
        axes = figure.add_subplot(rows, columns, i + 1)
        here = [s for s in series if s.task == env]
        for s in here:
            offset = (list(styles).index(s.label) + 0.5) / len(styles)
            _draw(axes, *s.profile(clock), styles[s.label], offset, has_bands(series))
        low, high = (pick(len(s.curves) for s in here) for pick in (min, max))
        seeds = f"(n = {low})" if low == high else f"(n = {low} to {high})"
        title = textwrap.fill(f"{env} {seeds.replace(' ', chr(160))}", 84 // max(columns, 2))
        axes.set(title=title, xlabel=AXES[clock], ylabel="" if i % columns else name)
        _scale(axes, [s.profile(clock)[0][-1] for s in here], clock)
    _legend(figure, styles)
    return figure


def has_bands(series: Sequence[Series]) -> bool:
    """Whether the spreads are few enough to be drawn as bands."""
    spread = [s.task for s in series if len(s.curves) > 1]
    return all(spread.count(env) <= MAX_BANDS for env in spread)


def _draw(
    axes: Axes, x: np.ndarray, values: np.ndarray, style: LineStyle, offset: float, band: bool
) -> None:
    """`offset` staggers the markers, so that no line's bars hide another's."""
    mean = values.mean(0)
    marked = sorted({int((i + offset) * len(x) / MARKERS) for i in range(MARKERS)})
    axes.plot(x, mean, **style._asdict(), **LINE, markevery=marked)
    if len(values) == 1:
        return
    std = values.std(0, ddof=1)
    if band and len(x) > 1:
        axes.fill_between(x, mean - std, mean + std, color=style.color, alpha=0.16, linewidth=0)
    else:
        bars: dict[str, Any] = {"elinewidth": 0.7, "capsize": 1.5, "capthick": 0.7, "zorder": 1.9}
        axes.errorbar(x[marked], mean[marked], std[marked], fmt="none", color=style.color, **bars)


def _scale(axes: Axes, ends: list[float], clock: Clock | None) -> None:
    if clock and max(ends) > 10 * min(ends):  # The quickest line would shrink to a sliver.
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=6))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(0, None)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,g}" if clock else EngFormatter(sep=""))
    axes.grid()


def _legend(figure: Figure, styles: dict[str, LineStyle]) -> None:
    labels = [textwrap.fill(label, 60) for label in styles]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    rows = math.ceil(len(labels) / max(1, int(figure.get_figwidth() / (0.65 + 0.062 * longest))))
    handles = [Line2D([], [], **style._asdict(), **LINE) for style in styles.values()]
    # Below the figure, where a long legend lengthens the image and leaves the panels alone.
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "handlelength": 3.4}
    figure.legend(handles, labels, ncols=math.ceil(len(labels) / rows), **place)
