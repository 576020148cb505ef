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

from shsodm_garage.report.comparisons import Standing
from shsodm_garage.report.data.curve import Axis
from shsodm_garage.report.series import Series, row_labels, shown_return, tasks
from shsodm_garage.report.styles import Styles, line_styles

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
MAX_BANDS = 2  # More would overlap into mud, so the spread is then drawn as bars.
MARKERS = 4  # On each line.
AXES = {"steps": "Environment steps", "seconds": "Wall-clock seconds", "cpu_seconds": "CPU seconds"}


def learning_curves(
    series: list[Series], against: Sequence[Axis] = ("steps",), styles: Styles | None = None
) -> Figure:
    """A panel for each task and axis: the mean over seeds, and one deviation either side."""
    styles, labels = line_styles(series) | (styles or {}), row_labels(series)
    places = [(task, axis) for task in tasks(series) for axis in against]
    columns = len(against) if len(against) > 1 else _columns(len(places))
    figure, panels = _panels(len(places), columns, {1: 3.2, 3: 2.1}.get(columns, 2.4))
    for (task, axis), axes in zip(places, panels, strict=True):
        here = [s for s in series if s.task == task]
        for s in here:
            offset = (labels.index(s.label) + 0.5) / len(labels)
            _draw(axes, *s.profile(axis), styles[s.label]._asdict(), offset, has_bands(series))
        low, high = (pick(len(s.curves) for s in here) for pick in (min, max))
        seeds = f"(n = {low})" if low == high else f"(n = {low} to {high})"
        title = textwrap.fill(f"{task} {seeds.replace(' ', chr(160))}", 84 // max(columns, 2))
        axes.set(title=title, xlabel=AXES[axis])
        _scale(axes, [s.length(axis) for s in here], axis)
    for axes in panels[::columns]:
        axes.set_ylabel(shown_return(series).capitalize())
    _legend(figure, {textwrap.fill(label, 60): styles[label] for label in labels})
    return figure


def has_bands(series: Sequence[Series]) -> bool:
    """Whether the spreads are few enough to be drawn as bands."""
    spread = [s.task for s in series if len(s.curves) > 1]
    return all(spread.count(task) <= MAX_BANDS for task in spread)


def update_costs(series: list[Series], styles: Styles) -> Figure:
    """A panel a task: the time for a policy update, and the Hessian-vector products it took."""
    envs, labels = tasks(series), row_labels(series)
    figure, panels = _named_rows(labels, len(envs))
    times = []
    for s in series:
        seconds, products = s.update_cost()
        times.append(time := 1000 * seconds)
        axes, point = panels[envs.index(s.task)], (time, labels.index(s.label))
        axes.plot(*point, **styles[s.label]._asdict())
        text = f"{time:,.0f}" if time >= 10 else f"{time:.2g}"
        text += "" if math.isnan(products) else f" ({round(products, 1):g} Hv)"
        axes.annotate(text, point, (6, 0), textcoords="offset points", va="center", size=8)
    # Logarithmic, since PPO's many passes over a batch take a hundred times the quickest update.
    low, high = min(times) / 1.5, max(times)
    for env, axes in zip(envs, panels, strict=True):
        axes.set(title=textwrap.fill(env, 24), xscale="log")
        axes.set_xlim(low, max(high * (high / low) ** 0.45, 12 * low))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 8 * low else (1,)))
        axes.xaxis.set(major_formatter="{x:,g}", minor_formatter=NullFormatter())
    figure.supxlabel("Milliseconds for one update (Hessian-vector products)", size="medium")
    return figure


def across_tasks(standings: dict[str, Standing], styles: Styles) -> Figure:
    """The interquartile mean and the probability of improvement, each with its interval."""
    figure, (left, right) = _named_rows(list(standings), 2)
    for place, (label, standing) in enumerate(standings.items()):
        for axes, estimate in ((left, standing.score), (right, standing.beaten)):
            if estimate:
                axes.plot([estimate.low, estimate.high], [place, place], color=styles[label].color)
                axes.plot(estimate.mean, place, **styles[label]._asdict())
    shown = shown_return([s for standing in standings.values() for s in standing.series])
    left.set(title=f"By {shown}", xlabel="IQM of normalised final returns")
    left.locator_params(axis="x", nbins=4)
    right.set(xlabel="P(first row ends above this one)", xlim=(-0.04, 1.04))
    right.axvline(0.5, color="#888888", linewidth=0.8, zorder=1)
    return figure


def _columns(panels: int) -> int:
    return 3 if panels in (3, 5, 6, 9) else min(panels, 2)


def _panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    figure = Figure((7 if count > 1 else 5, rows * height), layout="constrained")
    for i in range(count):
        figure.add_subplot(rows, columns, i + 1).grid()
    return figure, figure.axes


def _named_rows(labels: Sequence[str], count: int) -> tuple[Figure, list[Axes]]:
    """Panels with a line for each label, named on the axis so that they need no legend."""
    names = [textwrap.fill(label, 36) for label in labels]
    line = 0.2 + 0.15 * max(name.count("\n") for name in names)
    figure, panels = _panels(count, _columns(count), line * len(names) + 0.7)
    for i, axes in enumerate(panels):
        axes.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.4, -0.6))
        axes.tick_params(axis="y", length=0, gridOn=False, labelleft=i % _columns(count) == 0)
    return figure, panels


def _draw(
    axes: Axes, x: np.ndarray, values: np.ndarray, style: dict[str, Any], offset: float, band: bool
) -> None:
    """`offset` staggers the markers, so that no line's bars hide another's."""
    mean, color = values.mean(0), style["color"]
    marked = sorted({int((i + offset) * len(x) / MARKERS) for i in range(MARKERS)})
    axes.plot(x, mean, **style, markevery=marked)
    if len(values) == 1:
        return
    std = values.std(0, ddof=1)
    if band and len(x) > 1:
        axes.fill_between(x, mean - std, mean + std, color=color, alpha=0.16, linewidth=0)
    else:
        bars: dict[str, Any] = {"elinewidth": 0.7, "capsize": 1.5, "capthick": 0.7, "zorder": 1.9}
        axes.errorbar(x[marked], mean[marked], std[marked], fmt="none", color=color, **bars)


def _scale(axes: Axes, ends: list[float], axis: Axis) -> None:
    if axis != "steps" and max(ends) > 10 * min(ends):  # The quickest line would be a sliver.
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=LogLocator(numticks=6), minor_formatter=NullFormatter())
    else:
        axes.set_xlim(0, None)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(EngFormatter(sep="") if axis == "steps" else "{x:,g}")


def _legend(figure: Figure, styles: Styles) -> None:
    longest = max(len(line) for label in styles for line in label.split("\n"))
    rows = math.ceil(len(styles) / max(1, int(figure.get_figwidth() / (0.65 + 0.062 * longest))))
    handles = [Line2D([], [], **style._asdict()) for style in styles.values()]
    # Below the figure, where a long legend lengthens the image and leaves the panels alone.
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "handlelength": 3.4}
    figure.legend(handles, list(styles), ncols=math.ceil(len(styles) / rows), **place)
