"""A method beside its controls: their returns, and the steps that it needs against each."""

import numpy as np

from benchmarks.rl.ablation import STEPS, TASKS, VARIANTS
from shsodm_garage.report.comparisons import REACH_SHARE
from shsodm_garage.report.data.curve import Settings
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series, row_labels, shown_measure, tasks
from shsodm_garage.report.statistics import bootstrap, first_crossing, mean
from shsodm_garage.report.tables import MISSING, interval_text
from shsodm_garage.settings.resolve import resolve

BINS = 20


def controls_table(series: list[Series]) -> Table:
    """The first row is the method. Each ratio is over the tasks that its control has run."""
    if len(ends := {s.end for s in series}) > 1:
        raise ValueError(f"the runs differ in length: {sorted(ends)}")
    envs = tasks(series)
    labels = row_labels(series)
    rows = []
    by_label = {label: {s.task: s for s in series if s.label == label} for label in labels}
    for label, row in by_label.items():
        method = [by_label[labels[0]][env] for env in row]
        ratio = MISSING if label == labels[0] else _ratio(method, list(row.values()))
        rows.append([label, *(_cell(row[env]) if env in row else MISSING for env in envs), ratio])
    return Table(_caption(ends.pop(), series), ["Policy step", *envs, "Ratio of steps"], rows)


def ablation_table(everything: list[Series]) -> Table:
    """Each variant against the preset. Longer runs of its settings count too, up to `STEPS`."""
    found = {
        name: [_find(everything, env, changes) for env in TASKS]
        for name, changes in VARIANTS.items()
    }
    rows = [
        [name, *map(_cell, row), _ratio(row, found["None"]) if VARIANTS[name] else MISSING]
        for name, row in found.items()
    ]
    return Table(_caption(STEPS, everything), ["Change", *TASKS, "Ratio of steps"], rows)


def steps_ratio(*curves: np.ndarray) -> np.ndarray:
    """Our steps over theirs to reach one return, as a geometric mean over tasks.

    The curves are (bins, seeds), ours and then theirs on each task. The return is a share of the
    climb that both means make.
    """
    ratios = []
    for ours, theirs in zip(map(mean, curves[::2]), map(mean, curves[1::2]), strict=True):
        start = np.maximum(ours[0], theirs[0])
        top = np.minimum(ours.max(0), theirs.max(0))
        level = np.minimum(start + REACH_SHARE * (top - start), top)
        middles = np.arange(len(ours)) + 0.5
        ratios.append(first_crossing(middles, ours, level) / first_crossing(middles, theirs, level))
    return np.exp(np.log(ratios).mean(0))


def _ratio(ours: list[Series], theirs: list[Series]) -> str:
    in_turn = [s for pair in zip(ours, theirs, strict=True) for s in pair]
    curves = [s.binned(np.linspace(0, s.end, BINS + 1)) for s in in_turn]
    return interval_text(bootstrap(steps_ratio, *curves), "{:.2f}".format)


def _cell(series: Series) -> str:
    return f"{interval_text(bootstrap(mean, series.final_returns()))}, n={len(series.curves)}"


def _caption(steps: int, series: list[Series]) -> str:
    shown = shown_measure(series)
    return f"Final {shown} at {steps:,} steps, with 95% bootstrap intervals over seeds."


def _find(everything: list[Series], env: str, changes: Settings) -> Series:
    wanted = resolve(None, env=env, preset="tuned", **changes).learning_settings()
    curves = {
        curve.seed: curve.until(STEPS)
        for series in everything
        for curve in series.curves
        if curve.covers(STEPS) and curve.options | {"seed": wanted["seed"]} == wanted
    }
    if not curves:
        raise ValueError(f"no run has these settings: {wanted}")
    return Series(list(curves.values()))
