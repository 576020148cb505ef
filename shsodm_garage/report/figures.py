"""The report's figures."""

import math
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from shsodm_garage.report.series import Series, method_order
from shsodm_garage.report.statistics import binned, direction_cost, max_average_return

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 160,
    "savefig.bbox": "tight",
}
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "shsodm": "#d55e00",
    "vr-shsodm": "#e69f00",
    "scrn": "#0072b2",
    "vr-scrn": "#56b4e9",
    "trpo": "#009e73",
    "vpg": "#888888",
    "ppo": "#cc79a7",
}
MAX_POINTS = 100


def learning_curves(series: list[Series], labels: list[str] | None = None) -> Figure:
    """A panel a task: the mean over seeds, and a band of one standard deviation."""
    labels = labels or [s.label for s in series]
    envs, colours = list(dict.fromkeys(s.config.env for s in series)), _colours(series, labels)
    columns = 3 if len(envs) in (3, 5, 6) else min(len(envs), 2)
    rows = math.ceil(len(envs) / columns)
    figure = Figure((max(3.6 * columns, 5), 2.6 * rows + 0.4), layout="constrained")
    panels = {env: figure.add_subplot(rows, columns, i + 1) for i, env in enumerate(envs)}
    lines = {}
    for s, label in zip(series, labels, strict=True):
        edges = np.linspace(0, s.end, min(MAX_POINTS, *(len(c.steps) for c in s.curves)) + 1)
        values, probes = (
            np.array([binned(c, edges) for c in s.curves]),
            (edges[1:] + edges[:-1]) / 2,
        )
        axes, mean, colour = panels[s.config.env], values.mean(0), colours[label]
        marker = "o" if len(probes) == 1 else None
        lines[label] = axes.plot(probes, mean, color=colour, linewidth=1.4, marker=marker)[0]
        if len(values) > 1:
            std = values.std(0, ddof=1)
            axes.fill_between(probes, mean - std, mean + std, color=colour, alpha=0.17, linewidth=0)
    for env, axes in panels.items():
        counts = sorted({len(s.curves) for s in series if s.config.env == env})
        seeds = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        axes.set(
            title=f"{env} (n = {seeds})", xlabel="Probes", ylabel="Average return", xlim=(0, None)
        )
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid()
    _legend(figure, {label: lines[label] for label in colours})
    return figure


def ppo_comparison(series: list[Series]) -> Figure:
    """SHSODM and TRPO beside each task's best PPO, chosen as the paper's appendix does."""
    shown = [s for s in series if s.config.algo in ("shsodm", "trpo")]
    labels = [s.label for s in shown]
    for env in dict.fromkeys(s.config.env for s in series):
        variants = [s for s in series if s.config.algo == "ppo" and s.config.env == env]
        if variants:
            shown.append(max(variants, key=lambda s: max_average_return(s).mean))
            labels.append("PPO" if shown[-1].label == "PPO" else "PPO (best setting for each task)")
    return learning_curves(shown, labels)


def direction_bars(series: list[Series]) -> Figure:
    """The time for 10³ policy updates, with the Hessian-vector products that each took."""
    envs = list(dict.fromkeys(s.config.env for s in series))
    colours = _colours(series, [s.label for s in series])
    figure = Figure((max(5, 0.42 * len(envs) * (len(colours) + 1)), 3.2), layout="constrained")
    axes, width, bars = figure.add_subplot(), 0.8 / len(colours), {}
    for s in series:
        seconds, products = direction_cost(s)
        place = envs.index(s.config.env) - 0.4 + width * (list(colours).index(s.label) + 0.5)
        bars[s.label] = axes.bar(place, 1000 * seconds, 0.92 * width, color=colours[s.label])
        axes.bar_label(
            bars[s.label], ["" if math.isnan(products) else f"{products:.0f} Hv"], size=7
        )
    batches = ", ".join(f"{size:,}" for size in sorted({s.config.batch_size for s in series}))
    axes.set_xticks(range(len(envs)), envs)
    axes.set(ylabel="Seconds for 1,000 updates", title=f"Finding the direction (batch {batches})")
    axes.grid(axis="y")
    _legend(figure, {label: bars[label] for label in colours})
    return figure


def _colours(series: list[Series], labels: list[str]) -> dict[str, Any]:
    """Each algorithm's own colour, and black for one more variant. A sweep needs a palette."""
    pairs = sorted(zip(series, labels, strict=True), key=lambda pair: method_order(pair[0]))
    colours: dict[str, Any] = {}
    for s, label in pairs:
        own = COLOURS[s.config.algo]
        colours.setdefault(label, "black" if own in colours.values() else own)
    if len(set(colours.values())) == len(colours):
        return colours
    palette = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
    return dict(zip(colours, cycle(palette), strict=False))


def _legend(figure: Figure, handles: dict[str, Any]) -> None:
    fits = int(figure.get_figwidth() / (0.55 + 0.065 * max(map(len, handles))))
    rows = math.ceil(len(handles) / max(1, fits))
    # Below the figure, where a long legend lengthens the image and leaves the panels alone.
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "ncols": math.ceil(len(handles) / rows),
    }
    figure.legend(list(handles.values()), list(handles), **place)
