"""A method beside its controls: their returns, and the steps that it needs against each."""

import math

import numpy as np

from benchmarks.rl.ablation import STEPS, TASKS, VARIANTS
from shsodm_garage.report.comparisons import REACH_SHARE
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series, row_labels, shown_return, tasks
from shsodm_garage.report.statistics import (
    Results,
    first_crossing,
    mean_over_seeds,
    stratified_bootstrap,
)
from shsodm_garage.report.tables import MISSING, interval_text
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.settings.resolve import resolve

BINS = 20


def controls_table(series: list[Series]) -> Table:
    """The first row is the method. Each ratio is over the tasks that its control has run."""
    if len(ends := {s.end for s in series}) > 1:
        raise ValueError(f"the runs differ in length: {sorted(ends)}")
    envs, labels, rows = tasks(series), row_labels(series), []
    by_label = {label: {s.task: s for s in series if s.label == label} for label in labels}
    for label, row in by_label.items():
        method = [by_label[labels[0]][env] for env in row]
        ratio = MISSING if label == labels[0] else _ratio(method, list(row.values()))
        rows.append([label, *(_cell(row[env]) if env in row else MISSING for env in envs), ratio])
    return Table(_caption(ends.pop(), series), ["Policy step", *envs, "Ratio of steps"], rows)


def ablation_table(everything: list[Series]) -> Table:
    """Each variant against the preset. Longer runs of its settings count too, up to `STEPS`."""
    found = {
        name: [_find(everything, resolve(env=env, preset="tuned", **changes)) for env in TASKS]
        for name, changes in VARIANTS.items()
    }
    rows = [
        [name, *map(_cell, row), _ratio(row, found["None"]) if VARIANTS[name] else MISSING]
        for name, row in found.items()
    ]
    return Table(_caption(STEPS, everything), ["Change", *TASKS, "Ratio of steps"], rows)


def steps_ratio(ours: Results, theirs: Results) -> float:
    """Our steps over theirs to reach one return, as a geometric mean over tasks.

    Each task's curves are (seeds, bins). The return is a share of the climb that both means make.
    """
    logs = []
    for pair in zip(ours, theirs, strict=True):
        a, b = (curves.mean(0) for curves in pair)
        start, top = max(a[0], b[0]), min(a.max(), b.max())
        level, middles = min(start + REACH_SHARE * (top - start), top), np.arange(len(a)) + 0.5
        logs.append(math.log(first_crossing(middles, a, level) / first_crossing(middles, b, level)))
    return math.exp(sum(logs) / len(logs))


def _ratio(*sides: list[Series]) -> str:
    curves = [[s.binned(np.linspace(0, s.end, BINS + 1)) for s in side] for side in sides]
    return interval_text(stratified_bootstrap(steps_ratio, *curves), "{:.2f}".format)


def _cell(series: Series) -> str:
    return f"{interval_text(mean_over_seeds(series.final_returns()))}, n={len(series.curves)}"


def _caption(steps: int, series: list[Series]) -> str:
    shown = shown_return(series)
    return f"Final {shown} at {steps:,} steps, with 95% bootstrap intervals over seeds."


def _find(everything: list[Series], wanted: BaseConfig) -> Series:
    curves = {
        curve.config.seed: curve.until(STEPS)
        for series in everything
        for curve in series.curves
        if curve.config
        and curve.end >= STEPS
        and set(curve.config.changed_from(wanted.learning_settings())) <= {"seed"}
    }
    if not curves:
        raise ValueError(f"no run has these settings: {wanted}")
    return Series([curves[seed] for seed in sorted(curves)], "")
