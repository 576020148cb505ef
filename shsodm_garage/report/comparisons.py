"""Rows compared across tasks, on a scale that each task's rows share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shsodm_garage.report.data.curve import grouped
from shsodm_garage.report.labels import differences
from shsodm_garage.report.series import Series, row_labels
from shsodm_garage.report.statistics import (
    Estimate,
    bootstrap,
    interquartile_mean,
    probability_of_improvement,
)

REACH_SHARE = 0.75  # Of a climb: short of the plateau, where noise would decide the crossing.


class Comparison(NamedTuple):
    """A row beside the first."""

    series: list[Series]  # On the tasks where the two can be compared.
    iqm: Estimate | None  # The interquartile mean, if those are all of the first row's tasks.
    improvement: Estimate | None  # The probability that the first row improves on it.


def scales(series: Sequence[Series]) -> dict[str, tuple[float, float]]:
    """The returns that score 0 and 1 on each task where something was learnt."""
    found = {}
    for task, here in grouped(series, lambda s: s.task).items():
        low = min(float(np.mean([curve.values[0] for curve in s.curves])) for s in here)
        high = max(s.final_returns().mean() for s in here)
        if high > low and not math.isclose(high, low):
            found[task] = low, high
    return found


def reach_levels(series: Sequence[Series]) -> dict[str, float]:
    """A round return on each task, for when the user names none."""
    return {
        task: round(low + REACH_SHARE * (high - low), 1 - math.floor(math.log10(high - low)))
        for task, (low, high) in scales(series).items()
    }


def compare(series: Sequence[Series]) -> dict[str, Comparison]:
    """Each row beside the first, if any other has its steps and its form of a task."""
    labels = row_labels(series)
    scale = scales(series)
    first = {s.task: s for s in series if s.label == labels[0]}
    comparable = [
        s
        for s in series
        if (other := first.get(s.task)) and s.end == other.end
        if not differences([s.first.task_options, other.first.task_options])
    ]
    found = {}
    for label in row_labels(comparable):
        row = [s for s in comparable if s.label == label]
        iqm = improvement = None
        if len(row) == len(first) and first.keys() <= scale.keys():
            scores = [(s.final_returns() - scale[s.task][0]) / np.ptp(scale[s.task]) for s in row]
            iqm = bootstrap(interquartile_mean, *scores)
        samples = [each.final_returns() for s in row for each in (first[s.task], s)]
        if label != labels[0] and min(map(len, samples)) > 1:
            improvement = bootstrap(probability_of_improvement, *samples)
        found[label] = Comparison(row, iqm, improvement)
    return found if len(found) > 1 else {}
