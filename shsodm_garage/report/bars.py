"""Figures with one line for each row, named on the axis so that they need no legend."""

import math
import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from shsodm_garage.report.comparisons import Standing
from shsodm_garage.report.series import Series, row_labels, shown_return, tasks
from shsodm_garage.report.styles import LineStyle


def direction_bars(series: list[Series], styles: dict[str, LineStyle]) -> Figure:
    """A panel a task: the time for a policy update, and the Hessian-vector products it took."""
    envs, labels = tasks(series), row_labels(series)
    figure, panels = _panels(labels, len(envs), 3 if len(envs) in (3, 5, 6, 9) else 2)
    times = []
    for s in series:
        seconds, products = s.update_cost()
        times.append(time := 1000 * seconds)
        axes, point = panels[envs.index(s.task)], (time, labels.index(s.label))
        axes.plot(*point, **styles[s.label]._asdict(), markersize=5.5)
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
        axes.grid(axis="x")
    figure.supxlabel("Milliseconds for one update (Hessian-vector products)", size="medium")
    return figure


def across_tasks(standings: dict[str, Standing], styles: dict[str, LineStyle]) -> Figure:
    """The interquartile mean and the probability of improvement, each with its interval."""
    figure, (left, right) = _panels(list(standings), 2, 2)
    for place, (label, standing) in enumerate(standings.items()):
        style = styles[label]._replace(linestyle="none")
        for axes, estimate in ((left, standing.score), (right, standing.beaten)):
            if estimate:
                axes.plot([estimate.low, estimate.high], [place, place], color=style.color)
                axes.plot(estimate.mean, place, **style._asdict(), markersize=5.5)
    shown = shown_return([s for standing in standings.values() for s in standing.series])
    left.set(title=f"By {shown}", xlabel="IQM of normalised final returns")
    left.locator_params(axis="x", nbins=4)
    right.set(xlabel="P(first row ends above this one)", xlim=(-0.04, 1.04))
    right.axvline(0.5, color="#888888", linewidth=0.8, zorder=1)
    for axes in (left, right):
        axes.grid()
    return figure


def _panels(labels: Sequence[str], count: int, columns: int) -> tuple[Figure, list[Axes]]:
    names, columns = [textwrap.fill(label, 36) for label in labels], min(columns, count)
    line = 0.05 + 0.15 * max(name.count("\n") + 1 for name in names)
    rows = math.ceil(count / columns)
    size = 7 if count > 1 else 5, rows * (line * len(names) + 0.5) + 0.2
    figure = Figure(size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for i, axes in enumerate(panels):
        axes.set_yticks(range(len(names)), names)
        axes.set_ylim(len(names) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0, labelleft=i % columns == 0)
    return figure, panels
