"""A series is the runs that differ in their seed alone. It gives their returns as arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shsodm_garage.report.data.curve import Axis, Curve, Measure
from shsodm_garage.report.labels import departures, name_rows
from shsodm_garage.report.statistics import binned, merged
from shsodm_garage.settings.config import CONFIGS
from shsodm_garage.settings.resolve import PAPER_ENVS

FINAL_SHARE = 0.1
BINS = 50


@dataclass(frozen=True)
class Series:
    """One cell of a table, and one line in a figure."""

    curves: list[Curve]
    label: str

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
        """The steps that every run has reached."""
        return min(curve.end for curve in self.curves)

    @property
    def seeds(self) -> str:
        """Another library's file may not say which seed it had."""
        return " ".join("?" if curve.seed is None else str(curve.seed) for curve in self.curves)

    @property
    def update_batch(self) -> int:
        """The states behind one policy update."""
        config = self.first.config
        return getattr(config, "step_states", config.batch_size) if config else 0

    def max_returns(self) -> np.ndarray:
        """Each run's return at the highest point of the mean curve."""
        curves = [(curve.steps, curve.returns) for curve in self.curves]
        config = self.first.config
        if config and config.algo.startswith("vr-") and self.first.measure is Measure.TRAINING:
            # Its short epochs are noisier than other methods', and would peak higher by chance.
            curves = [merged(*curve, config.batch_size) for curve in curves]
        ends = np.unique(np.minimum(np.concatenate([steps for steps, _ in curves]), self.end))
        values = np.array([returns[np.searchsorted(steps, ends)] for steps, returns in curves])
        # Every resample keeps this point. Left to find its own, each would peak above the mean.
        return values[:, values.mean(0).argmax()]

    def final_returns(self) -> np.ndarray:
        """Each run's mean over the last tenth of the steps."""
        return self.binned(np.array([1 - FINAL_SHARE, 1]) * self.end)[:, 0]

    def binned(self, edges: np.ndarray, axis: Axis = "steps") -> np.ndarray:
        """The returns between `edges` on the axis: (seeds, bins)."""
        return np.array([binned(c.axes[axis], c.returns, edges) for c in self.curves])

    def profile(self, axis: Axis = "steps") -> tuple[np.ndarray, np.ndarray]:
        """The places of equal bins that every run covers, and the returns in them."""
        epochs = min(int(np.searchsorted(curve.steps, self.end)) + 1 for curve in self.curves)
        edges = np.linspace(0, self.length(axis), min(BINS, epochs) + 1)
        # An evaluation is made at the end of the steps that it stands for.
        delay = edges[-1] / epochs / 2 if self.first.measure is Measure.DETERMINISTIC else 0
        return (edges[1:] + edges[:-1]) / 2 + delay, self.binned(edges, axis)

    def length(self, axis: Axis = "steps") -> float:
        """Its steps, or the seconds that its quickest run took for them."""
        return min(np.interp(self.end, [0, *c.steps], [0, *c.axes[axis]]) for c in self.curves)

    def update_cost(self) -> tuple[float, float]:
        """Seconds and Hessian-vector products for one policy update. NaN where none is logged."""
        costs = [c.costs[: np.searchsorted(c.costs[:, 0], c.end) + 1, 1:] for c in self.curves]
        seconds, products = np.ma.masked_invalid(np.concatenate(costs)).mean(0).filled(math.nan)
        return seconds, products


def relabelled(everyone: Sequence[Series]) -> list[Series]:
    """The series in display order, with labels that tell just these apart."""
    labels = name_rows([series.first for series in everyone])
    named = [Series(s.curves, label) for s, label in zip(everyone, labels, strict=True)]
    envs, rows = tasks(named), row_labels(named)
    return sorted(named, key=lambda s: (envs.index(s.task), rows.index(s.label)))


def tasks(series: Sequence[Series]) -> list[str]:
    """The paper's in its order, and then the others."""
    found = {s.task for s in series}
    return [task for task in PAPER_ENVS if task in found] + sorted(found - set(PAPER_ENVS))


def row_labels(series: Sequence[Series]) -> list[str]:
    """In the order that the user chose, or else by method, with the preset's own settings first."""

    def order(s: Series) -> tuple[int, int, tuple[bool, ...], int, str]:
        curve = s.first
        method = list(CONFIGS).index(curve.method) if curve.config else len(CONFIGS)
        distance = bool(curve.edits), curve.is_control, bool(departures(curve))
        return curve.row[0] if curve.row else 0, method, distance, -curve.budget, s.label

    return list(dict.fromkeys(s.label for s in sorted(series, key=order)))


def common_clock(series: Sequence[Series]) -> Axis:
    """CPU time, which a busy machine does not stretch, if every run that has a clock has it."""
    clocks = [curve.axes.keys() - {"steps"} for s in series for curve in s.curves]
    return "seconds" if {"seconds"} in clocks else "cpu_seconds"


def having(series: Sequence[Series], axis: Axis) -> list[Series]:
    """The series without their runs that lack this axis."""
    kept = [Series([curve for curve in s.curves if axis in curve.axes], s.label) for s in series]
    return [s for s in kept if s.curves]


def shown_return(series: Sequence[Series]) -> str:
    """The kind of return of every row whose label names no other."""
    kinds = {s.first.measure for s in series if not s.first.is_substitute}
    kinds = kinds or {s.first.measure for s in series}
    return kinds.pop().value if len(kinds) == 1 else "the return that each row names"
