"""A series is the runs that differ in their seed alone. It gives their values as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from shsodm_garage.report.data.curve import Axis, Curve
from shsodm_garage.report.labels import departures, name_rows
from shsodm_garage.report.statistics import binned, mean, merged
from shsodm_garage.settings.config import CONFIGS
from shsodm_garage.settings.resolve import PAPER_ENVS

FINAL_SHARE = 0.1
POINTS = 50


@dataclass(frozen=True)
class Series:
    """One cell of a table, and one line in a figure. Its curves all end at the same step."""

    curves: list[Curve]
    label: str = ""

    @property
    def first(self) -> Curve:
        """For what the runs share."""
        return self.curves[0]

    @property
    def task(self) -> str:
        """Its id, or the name of what a factory made."""
        return self.first.task

    @property
    def end(self) -> int:
        """Its steps."""
        return self.first.end

    @property
    def seeds(self) -> str:
        """Another library's file may not say which seed it had."""
        return " ".join("?" if curve.seed is None else str(curve.seed) for curve in self.curves)

    def max_returns(self) -> np.ndarray:
        """Each run's value at the highest point of the mean curve."""
        curves = [(curve.steps, curve.values) for curve in self.curves]
        if self.first.is_batch_mean and self.first.method.startswith("vr-"):
            # Its short epochs are noisier than other methods', and would peak higher by chance.
            curves = [merged(*c, cast(int, self.first.options["batch_size"])) for c in curves]
        x = np.unique(np.concatenate([steps for steps, _ in curves]))
        x = x[x >= self.span()[0]]
        values = np.transpose(
            [
                np.interp(x, *c) if self.first.is_evaluation else c[1][c[0].searchsorted(x)]
                for c in curves
            ]
        )
        # Every resample keeps this point. Left to find its own, each would peak above the mean.
        return values[mean(values).argmax()]

    def final_returns(self) -> np.ndarray:
        """Each run's mean over the last tenth of the steps."""
        return self.binned(np.array([1 - FINAL_SHARE, 1]) * self.end)[0]

    def means(self) -> np.ndarray:
        """Each run's mean over all the steps that they were measured on."""
        return self.profile()[1].mean(0)

    def binned(self, edges: np.ndarray, axis: Axis = "steps") -> np.ndarray:
        """The values between `edges` on the axis: (bins, seeds)."""
        return np.transpose([binned(c.axes[axis], c.values, edges) for c in self.curves])

    def profile(self, axis: Axis = "steps") -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced places that every run covers, and the values there: (points, seeds)."""
        count = min(POINTS, *(len(curve.steps) for curve in self.curves))
        start, end = self.span(axis)
        if self.first.is_evaluation:
            x = np.linspace(end, min(start, end), count)[::-1]
            return x, np.transpose([np.interp(x, c.axes[axis], c.values) for c in self.curves])
        edges = np.linspace(start, end, count + 1)
        return (edges[1:] + edges[:-1]) / 2, self.binned(edges, axis)

    def span(self, axis: Axis = "steps") -> tuple[float, float]:
        """The stretch of the axis that every run covers."""
        starts = [np.interp(c.start, [0, *c.steps], [0, *c.axes[axis]]) for c in self.curves]
        return max(starts), min(curve.axes[axis][-1] for curve in self.curves)

    def update_cost(self) -> np.ndarray:
        """Seconds and Hessian-vector products for one policy update. NaN where none is logged."""
        return np.ma.masked_invalid([curve.cost for curve in self.curves]).mean(0).filled(np.nan)


def relabelled(everyone: Sequence[Series]) -> list[Series]:
    """The series in display order, with labels that tell just these apart."""
    named = list(map(Series, [s.curves for s in everyone], name_rows([s.first for s in everyone])))
    envs = tasks(named)
    rows = row_labels(named)
    return sorted(named, key=lambda s: (envs.index(s.task), rows.index(s.label)))


def tasks(series: Sequence[Series]) -> list[str]:
    """The paper's in its order, and then the others."""
    found = {s.task for s in series}
    return [task for task in PAPER_ENVS if task in found] + sorted(found - set(PAPER_ENVS))


def row_labels(series: Sequence[Series]) -> list[str]:
    """In the order that the user chose, or else by method, with the preset's own settings first."""

    def order(s: Series) -> tuple[object, ...]:
        curve = s.first
        method = not curve.is_ours, [*CONFIGS, curve.method].index(curve.method)
        distance = bool(curve.edits), curve.is_control, bool(departures(curve))
        return curve.row, method, distance, -curve.budget, s.label

    return list(dict.fromkeys(s.label for s in sorted(series, key=order)))


def common_clock(series: Sequence[Series]) -> Axis:
    """CPU time, which a busy machine does not stretch, if every run that has a clock has it."""
    clocks = [curve.axes.keys() - {"steps"} for s in series for curve in s.curves]
    return "seconds" if {"seconds"} in clocks else "cpu_seconds"


def having(series: Sequence[Series], axis: Axis) -> list[Series]:
    """The series without their runs that lack this axis."""
    kept = [Series([curve for curve in s.curves if axis in curve.axes], s.label) for s in series]
    return [s for s in kept if s.curves]


def shown_measure(series: Sequence[Series]) -> str:
    """The kind of return, or the column, of every row whose label names no other."""
    kinds = {s.first.measure for s in series if not s.first.is_substitute}
    kinds = kinds or {s.first.measure for s in series}
    return kinds.pop() if len(kinds) == 1 else "the return that each row names"
